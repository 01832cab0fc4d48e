"""An input's distribution from its name and parameters, or from SciPy."""

import math
from typing import Any

import numpy as np

from ..common import UmfastError
from .discrete import Discrete, Integer, ScipyCount
from .marginals import SCIPY_PREFIX, Marginal, ScipyMarginal

_BUILT_IN: dict[str, type[Marginal]] = {
    "uniform": Marginal,
    "loguniform": Marginal,
    "normal": Marginal,
    "lognormal": Marginal,
    "integer": Integer,
    "discrete": Discrete,
}


def is_family(kind: str) -> bool:
    return kind in _BUILT_IN or kind.startswith(SCIPY_PREFIX)


def _scipy_marginal(kind: str, numbers: tuple[float, ...]) -> Marginal:
    """As in SciPy, loc and scale may be left out."""
    import scipy.stats

    family = getattr(scipy.stats, kind.removeprefix(SCIPY_PREFIX), None)
    if not isinstance(family, scipy.stats.rv_continuous | scipy.stats.rv_discrete):
        raise UmfastError(f"{kind} is not a distribution of one variable in scipy.stats.")
    continuous = isinstance(family, scipy.stats.rv_continuous)
    defaults = (0.0, 1.0) if continuous else (0.0,)
    if not 0 <= (given := len(numbers) - family.numargs) <= len(defaults):
        raise UmfastError(
            f"{kind} needs {family.numargs} shape parameters, which {'loc and scale' if continuous else 'loc'} may "
            f"follow, not {len(numbers)} numbers."
        )
    return (ScipyMarginal if continuous else ScipyCount)(kind, numbers + defaults[given:])


def marginal(kind: str, parameters: Any) -> Marginal:
    numbers = tuple(float(p) for p in parameters)
    if not is_family(kind):
        raise UmfastError(f"Unknown distribution '{kind}'. Use {', '.join(_BUILT_IN)}, choice, fixed or scipy.NAME.")
    return _BUILT_IN[kind](kind, numbers) if kind in _BUILT_IN else _scipy_marginal(kind, numbers)


def from_scipy(frozen: Any) -> Marginal:
    """Return the marginal of a frozen distribution such as `scipy.stats.uniform(-3, 6)`."""
    family: Any = getattr(frozen, "dist", None)
    if not hasattr(family, "cdf"):
        raise UmfastError(f"An input must be a frozen distribution, like scipy.stats.norm(0, 1), not {frozen!r}.")
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0.0, "scale": 1.0, **dict(zip(names, frozen.args)), **frozen.kwds}
    if any(np.ndim(value) for value in given.values()):
        raise UmfastError("Give one distribution for each input, not one with arrays for parameters.")
    *shapes, loc, scale = (float(given[name]) for name in names)
    if family.name == "randint":
        return marginal("integer", (loc + shapes[0], loc + shapes[1] - 1))
    if hasattr(family, "pmf"):
        return marginal(SCIPY_PREFIX + family.name, (*shapes, loc))
    if family.name == "uniform":
        return marginal("uniform", (loc, loc + scale))
    if family.name == "norm":
        return marginal("normal", (loc, scale))
    if family.name == "lognorm" and loc == 0 and scale > 0:
        return marginal("lognormal", (math.log(scale), shapes[0]))
    if family.name in ("loguniform", "reciprocal") and loc == 0:
        return marginal("loguniform", (shapes[0] * scale, shapes[1] * scale))
    return marginal(SCIPY_PREFIX + family.name, (*shapes, loc, scale))
