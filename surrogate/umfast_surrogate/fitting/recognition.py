"""Finding one of our designs among points that were reordered, rounded or partly lost."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy.spatial import KDTree

from ..common import Array
from ..designs import Padded, random_stream
from ..designs.any_size import sized_within, sizes_below
from ..designs.base import MAX_NODES, Design
from ..designs.lattice import Lattice
from ..inputs.joint import Inputs
from ..inputs.spec import parse_spec
from ..methods import METHODS
from .designing import filling_design, method_design
from .options import Options

_SEEDS_TRIED = 100
_ROUNDING = 6e-3  # Rounding to three digits may move a node this far, in standard coordinates.
_MOST_LOST = 0.1  # This share of a design's nodes may be absent.
_FIRST = 16  # So many nodes are looked up to rule a design out.
_FIRST_FOUND = 0.7  # This share of them must be present, since lost rows may fall among them by chance.


@lru_cache(maxsize=64)
def _first_nodes(method: str, bounded: tuple[bool, ...], count: int) -> Array:
    """Return the first nodes of each seed's design, (seeds, count, inputs), in standard coordinates."""
    inputs = parse_spec(", ".join("uniform(-1,1)" if is_bounded else "normal(0,1)" for is_bounded in bounded))
    make = METHODS[method].design
    designs = (make(count, inputs.bounded, random_stream(seed, "design")) for seed in range(_SEEDS_TRIED))
    return np.array([inputs.to_standard(design.points(inputs)) for design in designs])


def _likely_seeds(maker: Options, inputs: Inputs, size: int, is_near: Callable[[Array], Array]) -> list[int]:
    """Return the seeds whose first nodes lie near the points, or all if a window, warp or reduction moves the nodes."""
    design = method_design(inputs, maker, size)
    if isinstance(design, Padded) or design.window is not None or (isinstance(design, Lattice) and design.warp):
        return list(range(_SEEDS_TRIED))
    nodes = _first_nodes(design.method, tuple(inputs.bounded.tolist()), min(_FIRST, size))
    return np.flatnonzero(is_near(nodes).mean(axis=1) >= _FIRST_FOUND).tolist()


def _candidates(
    options: Options, inputs: Inputs, size: int, is_near: Callable[[Array], Array]
) -> Iterator[tuple[Options, Design]]:
    """Yield each design of this size that a table might hold, with the options that make it."""
    fast = [name for name, method in METHODS.items() if not method.any_points]  # `dense` has `digital`'s nodes
    makers = [replace(options, method=method) for method in ([options.method] if options.named else fast)]
    likely = [{options.seed, *_likely_seeds(maker, inputs, size, is_near)} for maker in makers]
    for seed in dict.fromkeys([options.seed, *range(_SEEDS_TRIED)]):
        for maker, seeds in zip(makers, likely):
            if seed in seeds:
                yield (seeded := replace(maker, seed=seed)), (design := method_design(inputs, seeded, size))
                if design.window is not None:
                    yield seeded, method_design(inputs, seeded, size, windowed=False)


def _match(tree: KDTree, nodes: Array, reach: float) -> Array:
    """Return the row of each node, or -1. A row serves one node only."""
    distances, rows = tree.query(nodes, k=[1, 2], p=np.inf, distance_upper_bound=reach)
    matched, taken = np.full(len(nodes), -1), np.zeros(tree.n + 1, bool)
    taken[-1] = True  # the tree's answer for "none"
    for choice in range(2):  # rounding can make two rows equal
        for node in np.argsort(distances[:, choice]):
            if matched[node] < 0 and not taken[rows[node, choice]]:
                matched[node], taken[rows[node, choice]] = rows[node, choice], True
    return matched


def _rounding(points: Array, inputs: Inputs) -> float:
    """Return half a unit in the last digit that the points show, in standard coordinates, within limits."""
    sample = points[:256]
    unit = np.zeros(points.shape)
    for j, column in enumerate(sample.T):
        texts = [np.format_float_scientific(value, trim="-").split("e") for value in column if value]
        digits = [len(mantissa.lstrip("-").replace(".", "")) for mantissa, _ in texts]
        finest = min((int(exponent) + 1 - count for (_, exponent), count in zip(texts, digits)), default=0)
        by_digits = 10.0 ** (np.floor(np.log10(np.maximum(abs(points[:, j]), 1e-300))) + 1 - max(digits, default=1))
        unit[:, j] = np.maximum(by_digits, 10.0**finest)
    moved = np.nanmax(0.51 * unit * abs(inputs.slopes(points)[0]) * ~inputs.discrete)
    return float(np.clip(moved, 1e-6, _ROUNDING))


def recognise(
    points: Array, inputs: Inputs, options: Options, loosely: bool = False
) -> tuple[Options, Design, Array] | None:
    """Return the options that make the design, the design, and each node's row in `points` (-1 if absent).

    `loosely` allows for inputs whose ranges are only roughly known.
    """
    if inputs.discrete_inputs or inputs.samples:
        return None
    tree, reach = KDTree(inputs.to_standard(points)), _ROUNDING if loosely else _rounding(points, inputs)
    largest = min(1 << int(len(points) / (1 - _MOST_LOST)).bit_length() - 1, MAX_NODES)
    best: tuple[Options, Design, Array] | None = None

    def is_near(nodes: Array) -> Array:
        return np.isfinite(tree.query(nodes, p=np.inf, distance_upper_bound=reach)[0])

    for candidate, design in _candidates(options, inputs, largest, is_near):
        size = min(_FIRST, largest)
        while size <= largest:
            rows = _match(tree, inputs.to_standard(design.resized(size).points(inputs)), reach)
            found = np.mean(rows >= 0)
            if found < (_FIRST_FOUND if size == _FIRST else 1 - _MOST_LOST):
                break
            # Dense scattered points match any few nodes by chance, so a design must be a fair part of the table.
            if (
                found >= 1 - _MOST_LOST
                and (4 * size + 40 >= len(points) or reach <= 1e-4 and len(inputs) > 1)
                and (not best or size > best[1].size)
            ):
                best = candidate, design.resized(size), rows
            size *= 2
        if best and (2 * best[1].size > len(points) or reach <= 1e-4):
            break
    return best and _with_odd_size(tree, inputs, reach, best)


def _with_odd_size(
    tree: KDTree, inputs: Inputs, reach: float, found: tuple[Options, Design, Array]
) -> tuple[Options, Design, Array]:
    """A design for a total of runs may go on from a power of two by an odd factor."""
    options, design, _ = found
    for size in sizes_below(int(tree.n / (1 - _MOST_LOST)), design.size):
        larger = sized_within(design, size)
        if larger.size > design.size:
            rows = _match(tree, inputs.to_standard(larger.points(inputs)), reach)
            if np.mean(rows >= 0) >= 1 - _MOST_LOST:
                return options, larger, rows
    return found


def recognise_filling(points: Array, inputs: Inputs, options: Options) -> tuple[Design, Array] | None:
    """Return this seed's space-filling design and each node's row, if most of the points are its nodes."""
    if inputs.discrete.all() or inputs.samples:  # Any rows would match its nodes.
        return None
    tree, reach = KDTree(inputs.to_standard(points)), _rounding(points, inputs)
    for size in (min(_FIRST, len(points)), int(len(points) / (1 - _MOST_LOST))):
        design = filling_design(inputs, options, size)
        rows = _match(tree, inputs.to_standard(design.points(inputs)), reach)
        if np.mean(rows >= 0) < _FIRST_FOUND:
            return None
    size = int(np.flatnonzero(rows >= 0)[-1]) + 1
    return design.resized(size), rows[:size]
