"""The contenders of the part `optimization`. Each searches the unit cube until its model raises `Finished`."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import minimize

import umfast
from umfast_surrogate.common import Array

from .design_problems import DesignProblem


class Finished(KeyboardInterrupt):
    """The problem is solved, or the runs are spent. No contender takes this for a run that has failed."""


@dataclass
class Counted:
    """A run counts once, however often it is asked for. A crash gives a peer a bad objective and broken limits."""

    problem: DesignProblem
    budget: int
    results: dict[bytes, Array] = field(default_factory=dict)
    solved_at: int | None = None

    def __call__(self, u: Array) -> Array:
        u = np.clip(np.asarray(u, float), 0, 1)
        if (key := u.tobytes()) not in self.results:
            if self.solved_at or len(self.results) >= self.budget:
                raise Finished
            self.results[key] = self.problem(u)
            if self.problem.is_solved_by(self.results[key]):
                self.solved_at = len(self.results)
        return self.results[key]

    def penalised(self, u: Array) -> Array:
        y = self(u)
        return y if np.isfinite(y).all() else np.append(5 * self.problem.optimum, np.ones(len(y) - 1))


def _with_restarts(model: Counted, seed: int, method: str, **options: object) -> None:
    """Start from the centre, and then from random points. The objective is scaled by its first value."""
    size, rng = len(model.problem.bounds), np.random.default_rng(seed)
    start = rng.uniform(0.3, 0.7, size)
    unit = abs(model.penalised(start)[0])

    def slopes(u: Array) -> Array:
        model(u)
        return np.nan_to_num(model.problem.jacobian(np.clip(u, 0, 1)))

    limits = {"type": "ineq", "fun": lambda u: -model.penalised(u)[1:]}
    derivatives = {}
    if method == "SLSQP":
        limits["jac"] = lambda u: -slopes(u)[1:]
        derivatives = {"jac": lambda u: slopes(u)[0] / unit}
    while True:
        minimize(
            lambda u: model.penalised(u)[0] / unit,
            start,
            method=method,
            bounds=[(0, 1)] * size,
            constraints=limits,
            options=options,
            **derivatives,
        )
        start = rng.random(size)


def cobyqa(model: Counted, seed: int) -> None:
    _with_restarts(model, seed, "COBYQA", initial_tr_radius=0.25, final_tr_radius=1e-5)


def slsqp(model: Counted, seed: int) -> None:
    _with_restarts(model, seed, "SLSQP", ftol=1e-7)


def ours(model: Counted, seed: int, gradients: bool = False) -> None:
    """The run that checks the gradient counts too."""
    problem = model.problem
    size = len(problem.bounds)
    names = [f"y{k}" for k in range(len(problem(np.full(size, 0.5))))]
    source = umfast.model(model, f"uniform(0,1)*{size}", problem.jacobian if gradients else None, outputs=names)
    limits = [f"{name}<=0" for name in names[1:]]
    best = umfast.optimize(source, runs=model.budget, minimize="y0", subject_to=limits, seed=seed)
    assert not best.feasible or (problem(best.x)[1:] <= 0).all()


def egobox(model: Counted, seed: int) -> None:
    """It has its defaults, and is asked for one point at a time."""
    import egobox as egx

    size = len(model.problem.bounds)
    x = egx.lhs([[0.0, 1.0]] * size, max(size + 1, 5), seed=seed)
    y = np.array([model.penalised(u) for u in x])
    search = egx.Egor([[0.0, 1.0]] * size, n_cstr=y.shape[1] - 1)
    for step in range(model.budget):
        new = search.suggest(x, y, seed=seed + step)
        x, y = np.vstack([x, new]), np.vstack([y, *map(model.penalised, new)])


def runs_to_solve(search: Callable[[Counted, int], None], problem: DesignProblem, budget: int, seed: int) -> int | None:
    model = Counted(problem, budget)
    with suppress(Finished):
        search(model, seed)
    return model.solved_at
