"""Which terms lie next to which: the candidates around a set of terms, and the terms just below each one."""

from functools import cache

import numpy as np

from ..common import Array
from .terms import Terms

TOP_DEGREE = 512  # Enough for a pole a thousandth of the range away from a bound.
BEYOND_CHANCE = 30.0  # An estimate whose square is this many error variances is that of a real term.
_CLEAR = 4.0  # With this many it is probably real.
_MOST_FACTORS = 10  # A term in s inputs costs 2^(s-1) waves.
_SLOW_DECAY = 6  # From this degree on, a term's successors along that input are proposed several at a time.
_FEW_INPUTS = 24  # With more, the pairs of inputs are too many to try around every large term.
_CHEAP_PROPOSALS = 10_000  # This many take no time worth saving.


@cache
def _key_weights(inputs: int) -> Array:
    """A term's key is its degrees times these. Keys of different terms agree with a chance of about 2^-62."""
    return np.random.default_rng(0).integers(1, 2**62, inputs)


class TermIndex:
    """Finds terms by their degrees."""

    def __init__(self, degrees: Array) -> None:
        self.weights = _key_weights(degrees.shape[1])
        self.keys = degrees @ self.weights
        self._order = np.argsort(self.keys)
        self._sorted = self.keys[self._order]

    def find(self, keys: Array) -> Array:
        """Return the row of the term with each key, or -1."""
        places = np.minimum(np.searchsorted(self._sorted, keys), len(self._sorted) - 1)
        return np.where(self._sorted[places] == keys, self._order[places], -1)

    def below(self, terms: Terms, step: int) -> Array:
        """Return the row of the term with each factor's degree lower by `step`, as (factors, indexed terms).

        Where there is no such term, it is the term's own row plus the number of terms.
        """
        count, width = terms.factors[0].shape
        rows = np.tile(np.arange(count, 2 * count, dtype=np.int32), (width, 1))
        factor = np.zeros(count, np.int16)
        for weight, degrees in zip(self.weights, terms.degrees[self._order].T):
            own = np.flatnonzero(degrees >= step)
            found = self.find(self._sorted[own] - step * weight)  # Keys that are in order are found much sooner.
            own, found = own[found >= 0], found[found >= 0]
            rows[factor[own], self._order[own]] = found
            factor += degrees > 0
        return rows


def first_terms(inputs: int) -> Array:
    """Return the degrees of the constant, the linear terms and the squares."""
    identity = np.eye(inputs, dtype=np.int16)
    return np.vstack([np.zeros((1, inputs), np.int16), identity, 2 * identity])


def _moved(parents: Array, moves: Array, index: TermIndex) -> Array:
    """Return the terms that these moves reach from the parents, less those that are in the index."""
    keys = ((parents @ index.weights)[:, None] + moves @ index.weights).ravel()
    keys, first = np.unique(keys, return_index=True)
    parent, move = np.divmod(first[index.find(keys) < 0], len(moves))
    return parents[parent] + moves[move]


def _leaps(parents: Array, index: TermIndex) -> Array:
    """Extend each line of terms that ends in a parent of high degree by half its length."""
    along, top = parents.argmax(axis=1), parents.max(axis=1)
    ends = np.flatnonzero((top >= _SLOW_DECAY) & (index.find(parents @ index.weights + index.weights[along]) < 0))
    end, step = np.nonzero(np.arange(TOP_DEGREE // 2) < top[ends, None] // 2)
    leaps = parents[ends[end]]
    leaps[np.arange(len(leaps)), along[ends[end]]] += (step + 1).astype(np.int16)
    return leaps


def candidates(known: Array, clearness: Array, rng: np.random.Generator) -> Array:
    """Return new terms around the first `known` ones, whose squares over their error variances are `clearness`.

    The clearer half propose the terms one degree up. A symmetry of the model can make all those vanish, so terms that
    are beyond doubt also step up by two, and as many as can be afforded step up in two inputs at once, or down.
    """
    inputs, index = known.shape[1], TermIndex(known)
    count = max(2 * inputs + 1, len(clearness) // 2, int((clearness > _CLEAR).sum()))
    parents = known[np.argsort(-clearness)[:count]]
    certain = parents[: max(2 * inputs + 1, int((clearness > BEYOND_CHANCE).sum()))]
    single = np.eye(inputs, dtype=np.int16)
    first, second = np.triu_indices(inputs if inputs <= _FEW_INPUTS else 0, 1)
    further = np.vstack([single[first] + single[second], -single])
    affordable = max(len(certain) * inputs, _CHEAP_PROPOSALS) // len(further)
    explorers = parents[np.argsort(np.sqrt(np.arange(len(parents))) * rng.exponential(size=len(parents)))[:affordable]]
    moves = (parents, single), (certain, 2 * single), (explorers, further)
    new = np.vstack([*(_moved(terms, steps, index) for terms, steps in moves), _leaps(certain, index)])
    new = new[(new.min(axis=1) >= 0) & (new.max(axis=1) <= TOP_DEGREE) & (np.count_nonzero(new, 1) <= _MOST_FACTORS)]
    keys, first_seen = np.unique(new @ index.weights, return_index=True)
    return new[first_seen[index.find(keys) < 0]]
