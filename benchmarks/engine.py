"""The Gaussian process engine against fastgps, on borehole's 8 inputs, and at a million nodes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from umfast_surrogate.designs.base import Design
from umfast_surrogate.fitting.designing import layout_of, method_design
from umfast_surrogate.fitting.holdout import Holdout
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.problem import Problem, task_of
from umfast_surrogate.fitting.regressors.lattice import LatticeProcess
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.gp.likelihood import Likelihood
from umfast_surrogate.gp.linalg.threads import serial_blas
from umfast_surrogate.methods.placement import place
from umfast_surrogate.runs import Runs, first_orders

from .measure import RACE, duration, header, in_fresh_process, race, row, seconds, timed
from .problems import BOREHOLE, DARCY_8, PISTON


def _sampled(method: str, nodes: int, gradients: bool) -> tuple[Problem, Design, Runs]:
    problem = Problem(BOREHOLE.inputs, Options(method=method, transform="none"), Origin("borehole", [8], [1]))
    design, orders = method_design(problem.inputs, problem.options, nodes), first_orders(8, gradients)
    points = design.points(problem.inputs)
    batches = [BOREHOLE.run(piece, True) for piece in np.array_split(points, 1 + nodes // 4096)]
    data = np.vstack([np.hstack([batch.values, batch.jacobians[:, 0]]) for batch in batches])
    return problem, design, Runs(points, data[:, : len(orders), None], orders)


def _likelihood_seconds(method: str, nodes: int, gradients: bool, repeats: int) -> float:
    problem, design, runs = _sampled(method, nodes, gradients)
    task = task_of(problem, design, runs)
    placement = place(layout_of(design, problem.inputs, problem.options, runs.orders), task.runs, task.node)
    likelihood = Likelihood(placement.sites, np.zeros(len(runs.orders)), has_values=True)
    observations = placement.observations(task.runs).for_many_solves()
    with serial_blas():  # as in a fit
        return seconds(partial(likelihood.slopes, likelihood.starts(1.0)[0], observations), repeats)


def _whole_fit(nodes: int) -> Callable[[], Any]:
    """Tuning and solving, without transforms or a measured error, as fastgps has neither."""
    problem, design, runs = _sampled("chebyshev", nodes, True)
    task = replace(task_of(problem, design, runs), holdout=Holdout(()))
    layout = layout_of(design, problem.inputs, problem.options, runs.orders)
    return lambda: LatticeProcess(task, layout).candidate()


def _large_fit() -> tuple[float, float]:
    time, surrogate = timed(partial(BOREHOLE.fit, n=2**20, method="chebyshev"))
    return time, BOREHOLE.error(surrogate.mean(BOREHOLE.fresh[0]))


def _large_likelihoods() -> list[float]:
    return [_likelihood_seconds("chebyshev", 2**power, True, 7) for power in (16, 20)]


def _against_scikit_learn() -> None:
    """Its plainest and quickest kernel, whose time does not depend on the length scales."""
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import RBF

    for problem in (BOREHOLE, PISTON, DARCY_8):
        surrogate, x = problem.fit(runs=400, gradients=False), np.tile(problem.fresh[0], (5, 1))
        runs, t = surrogate.runs, problem.inputs.to_standard(x)
        peer = GaussianProcessRegressor(RBF(np.ones(x.shape[1])), alpha=1e-6, optimizer=None)
        peer.fit(problem.inputs.to_standard(runs.points), runs.values)
        work = f"{len(x):,} means from 400 runs of {problem}, over scikit-learn"
        race(work, seconds(partial(surrogate.mean, x)), seconds(partial(peer.predict, t)), 1)


def run() -> None:
    from .fastgps_peer import FastGP

    header(*RACE)
    peer, x = FastGP(BOREHOLE, 4096, gradients=True), BOREHOLE.fresh[0]
    peer.fit(2)
    their_fit = timed(partial(peer.fit, 60))[0]
    for method in ("periodic", "chebyshev"):
        work = f"4096 nodes with gradients, {method}"
        race(f"likelihood and gradient; {work}", _likelihood_seconds(method, 4096, True, 301), their_fit / 60.5, 30)
    fit = _whole_fit(4096)
    race("the whole fit (fastgps: 60 steps)", seconds(fit), their_fit, 10)
    values_only = FastGP(BOREHOLE, 2**16, gradients=False)
    theirs, ours = (seconds(partial(values_only.fit, 20), 3) / 20.5, _likelihood_seconds("periodic", 2**16, False, 301))
    race("likelihood and gradient; 65,536 nodes, values only, same kernel", ours, theirs, 3)
    surrogate = BOREHOLE.fit(n=4096, method="chebyshev", validate=0)  # the peer has no validation runs either
    for name, ours_at, theirs_at, target in (
        ("mean", surrogate.mean, peer.mean, 1500),
        ("variance", surrogate.std, peer.variance, 100),
    ):
        ours, theirs = seconds(partial(ours_at, x), 21) / len(x), seconds(partial(theirs_at, x[:32]), 3) / 32
        race(f"posterior {name} per point; 4096 nodes with gradients", ours, theirs, target)
    _against_scikit_learn()
    header("2^20 nodes, 8 inputs, gradients", "measured", "target")
    (time, error), peak = in_fresh_process(_large_fit)
    measured = f"{duration(time)}, {peak:.2f} GB, error {error:.1e}"
    row("sampling and fitting", measured, "60 s, 2 GB", met=time <= 60 and peak <= 2)
    small, large = in_fresh_process(_large_likelihoods)[0]
    ratio = f"{large / small:.1f} ({duration(large)} and {duration(small)})"
    row("a likelihood's cost over that at 2^16", ratio, "32", met=large / small <= 32)
