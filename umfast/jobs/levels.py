"""What `fit` and `grow` do with a list of levels."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from umfast_client.sources.levels import at_levels
from umfast_surrogate.common import UmfastError
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.planning import FEWEST_RUNS, Size, checked_budget
from umfast_surrogate.fitting.problem import Problem
from umfast_surrogate.protocol.calls import Config
from umfast_surrogate.strategies.fitting import FitRequest
from umfast_surrogate.strategies.levels import Levels
from umfast_surrogate.surrogate import Surrogate

from ..sources.opening import checked_config
from .frame import OpenJob
from .requests import gradients_at_nodes, require_same_model

_LEAST_BUDGET = 2 * FEWEST_RUNS


def level_configs(levels: Any, config: Any, least: int = 2) -> list[Config]:
    """Return each level's config on top of the common one."""
    if (
        not isinstance(levels, list | tuple)
        or len(levels) < least
        or not all(isinstance(one, Mapping) for one in levels)
    ):
        raise UmfastError(
            f'The levels must be a list of {least} or more configs, from coarse to fine, like [{{"cells": 16}}, ...].'
        )
    return [checked_config(config) | checked_config(dict(level)) for level in levels]


def level_runs(runs: Any, levels: int) -> list[int]:
    """Return the runs as a list: one budget, or a total for each level."""
    counts = list(runs) if isinstance(runs, Sequence | np.ndarray) else [runs]
    if len(counts) not in (1, levels) or not all(isinstance(count, Integral) for count in counts):
        raise UmfastError(
            f"With {levels} levels, --runs takes {levels} whole numbers, one for each, or one budget in runs of the "
            f"finest, not {runs}."
        )
    if len(counts) == 1 and counts[0] < _LEAST_BUDGET:
        raise UmfastError(f"A budget for several levels must be worth at least {_LEAST_BUDGET} runs of the finest.")
    if (np.diff(counts) > 0).any():
        raise UmfastError("A level is run wherever a finer one is, so the runs must not rise from coarse to fine.")
    return [checked_budget(count) for count in counts]


def level_costs(costs: Any, runs: list[int], levels: int) -> list[float] | None:
    """Return each level's cost divided by the finest level's."""
    if costs is None:
        return None
    try:
        prices = np.array(costs, dtype=float)
    except (TypeError, ValueError):
        prices = np.zeros(0)
    if prices.shape != (levels,) or not (np.isfinite(prices) & (prices > 0)).all():
        raise UmfastError(f"The costs must be {levels} numbers above 0, one for each level, not {costs}.")
    prices /= prices[-1]
    if len(runs) == 1 and (least := (FEWEST_RUNS + 1) * prices.sum()) > runs[0]:
        raise UmfastError(f"At these costs, a first batch at every level takes a budget of {np.ceil(least):.0f}.")
    return prices.tolist()


def require_plain(options: Options, nodes: int | None) -> None:
    """Raise if an option was given that does not go with levels."""
    given = {"-n": nodes, "--tolerance": options.tolerance, "--validate": options.validate}
    given |= {"--components": options.components, "--leading": options.leading}
    given |= {"--interactions": options.interactions or None}
    if clashing := [name for name, value in given.items() if value is not None] + ["--method"] * bool(options.named):
        raise UmfastError(f"--levels cannot go with {', '.join(clashing)}.")


def fit_with_levels(
    job: OpenJob,
    request: FitRequest,
    configs: list[Config],
    runs: list[int],
    costs: list[float] | None,
) -> Surrogate:
    """Fit from all levels what the `request` asks of the finest. Gradients are used only if every level has them."""
    sources, problem = at_levels(job.source, configs), request.problem
    gradients = all(gradients_at_nodes(problem, Size(runs[0], total=True), source.signature) for source in sources)
    if problem.drops_inputs(runs[0]) and not gradients:
        raise UmfastError("Levels of more than 100 inputs need gradients, and at most 16 outputs.")
    return job.run(Levels(replace(request, gradients=gradients), configs, runs, costs), sources)


def grow_with_levels(job: OpenJob, previous: Surrogate, runs: Any) -> Surrogate:
    finest = job.source
    counts, gradients = level_runs(runs, len(previous.levels) + 1), previous.runs.has_derivatives
    costs = [level.cost for level in previous.levels if level.cost is not None]
    if len(counts) == 1 and not costs:
        raise UmfastError("This surrogate's levels have no known costs. Give --runs for each level, like 4096,64.")
    require_same_model(finest, previous.origin, gradients)
    configs = [*(level.config for level in previous.levels), finest.description.config]
    problem, variance = (
        Problem(previous.inputs, previous.options, previous.origin),
        previous.record.discretisation_variance,
    )
    request = FitRequest(problem, counts[-1], gradients, discretisation_variance=variance, previous=previous)
    return job.run(Levels(request, configs, counts, [*costs, 1.0] if costs else None), at_levels(finest, configs))
