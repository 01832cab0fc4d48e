"""The best design of a search as plain data, which a file stores and `info` returns."""

from typing import TypedDict


class LimitAtDesign(TypedDict):
    """How the design meets one `limit`, which `binds` if it stands in the way of a better one.

    `value` is the limited quantity. With uncertain inputs it is the quantile that must keep to the limit, and the
    `confidence` that it does has a standard error.
    """

    limit: str
    name: str
    bound: float
    value: float
    holds: bool
    binds: bool
    confidence: float | None
    confidence_error: float | None


class BestDesign(TypedDict):
    """`outputs` are means, with the standard `errors`, if inputs are uncertain or the model `is_noisy`.

    `confirmations` counts the runs at the design, and `doubts` say why the search has not converged.
    """

    objective: str
    maximize: bool
    value: float
    design: dict[str, float | str]
    x: list[float]
    outputs: dict[str, float]
    errors: dict[str, float] | None
    limits: list[LimitAtDesign]
    wanted_confidence: float | None
    feasible: bool
    converged: bool
    doubts: list[str]
    is_noisy: bool
    confirmations: int
