"""The methods by name. Each is one record: its design, its kernel, its cost and its limits."""

from ..common import Array, UmfastError
from .dense import DENSE
from .fast import CHEBYSHEV, DIGITAL, PERIODIC, POLAR, TENT
from .record import Method

AUTO = "auto"
METHODS = {method.name: method for method in (CHEBYSHEV, POLAR, PERIODIC, TENT, DIGITAL, DENSE)}


def fast_method(bounded: Array) -> Method:
    """The first that suits these inputs."""
    return next(method for method in METHODS.values() if method.suits(bounded))


def named_method(name: str) -> Method | None:
    """None leaves the choice to umfast."""
    if name != AUTO and name not in METHODS:
        raise UmfastError(f"Unknown method '{name}'. Choose from {', '.join([AUTO, *METHODS])}.")
    return METHODS.get(name)
