"""A failure probability as plain data, which a file stores and `info` returns."""

from typing import NotRequired, TypedDict


class Branch(TypedDict):
    """One way to fail: its `output`, its `share` of the probability, and its design `point` at a `distance`."""

    output: str
    share: float
    distance: float
    point: dict[str, float]


class FailureProbability(TypedDict):
    """`doubts` say why it has not converged. `history` has the runs, the estimate and its limits after each round.

    `notes` say under which inputs a saved surrogate was sampled, if that is not plain.
    """

    probability: float
    is_bound: bool
    interval: list[float]
    reliability_index: float
    converged: bool
    doubts: list[str]
    below: bool
    thresholds: dict[str, float]
    branches: list[Branch]
    importance: dict[str, float]
    near_failed_runs: float
    history: list[list[float]]
    notes: NotRequired[list[str]]
