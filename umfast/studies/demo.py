"""The whole product in one run: serve, sample over HTTP, fit, republish, answer a question, and speed up a sampler."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import umbridge

from umfast_surrogate.common import Array
from umfast_surrogate.designs import validation_points
from umfast_surrogate.fitting.pipeline import fit_runs
from umfast_surrogate.fitting.problem import Problem
from umfast_surrogate.surrogate import Surrogate

from ..api.accelerate import accelerate
from ..api.fit import fit
from ..api.infer import infer
from ..plots.canvas import make_folder, save_figure
from ..plots.posterior import corner_figure
from ..sources.launch import launched
from .demo_figures import darcy_figure, donut_figure

T = TypeVar("T")

_CELLS = 160  # On this mesh, a million runs take hours and the demo's own take seconds.
_DARCY, _WELLS = {"terms": 8, "cells": _CELLS}, {"terms": 3, "cells": _CELLS}
_NODES, _FRESH_POINTS, _EVALUATIONS = 256, 20, 1_000_000
_LIMIT = 0.002  # The question is how often the head is above this many metres.
_TRUE_TERMS, _NOISE = [0.8, -0.5, 0.3], 1e-4  # The wells' readings come from this field, with this noise in metres.
_STEPS, _STEP_LENGTH = 10_000, 0.04


def _say(text: str) -> None:
    print(text, flush=True)


def _timed(work: Callable[[], T]) -> tuple[T, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def _fitted(url: str, name: str, file: Path, **settings: Any) -> Surrogate:
    """Sample and fit, and then fit the same runs again, to show the time without the model and the compiler."""
    surrogate, seconds = _timed(lambda: fit(url, model=name, n=_NODES, validate=32, **settings))
    problem = Problem(surrogate.inputs, surrogate.options, surrogate.origin)
    _, fitting = _timed(lambda: fit_runs(problem, surrogate.design, surrogate.runs))
    _say(
        f"   {name}: {surrogate.total_runs} runs over HTTP and their fit took {seconds:.0f} s. The fit by FFT alone "
        f"takes {fitting:.1f} s, and its error is {surrogate.error:.2g}."
    )
    surrogate.save(file)
    return surrogate


def _asked(url: str, name: str, points: Array, config: dict[str, Any]) -> tuple[Array, float]:
    """Return the stock client's answers, and the median seconds of one, which leaves out the solver's setting up."""
    model = umbridge.HTTPModel(url, name)
    values, seconds = zip(*(_timed(partial(model, [point], config)) for point in points.tolist()))
    return np.array(values)[:, 0], float(np.median(seconds))


def _use_in_the_solvers_place(darcy: Surrogate, solver_url: str, surrogate_url: str, folder: Path) -> None:
    points = validation_points(darcy.inputs, _FRESH_POINTS, seed=1)
    solved, per_run = _asked(solver_url, "darcy", points, _DARCY)
    emulated, per_request = _asked(surrogate_url, "darcy", points, _DARCY)
    error = np.sqrt(np.mean((emulated - solved) ** 2)) / solved.std()
    _say(
        f"   A request takes {1e3 * per_run:.0f} ms on the solver and {1e3 * per_request:.1f} ms on the surrogate. "
        f"The error at {_FRESH_POINTS} fresh points is {error:.2g}."
    )
    _say(f"4. How often is the head above {1e3 * _LIMIT:g} mm? Monte Carlo takes {_EVALUATIONS:,} evaluations.")
    x = darcy.inputs.quantile(np.random.default_rng(0).random((_EVALUATIONS, len(darcy.inputs))))
    heads, seconds = _timed(lambda: darcy.mean(x)[:, 0])
    _say(
        f"   In {np.mean(heads > _LIMIT):.2%} of them. The surrogate took {seconds:.1f} s in process. The solver would "
        f"take {_EVALUATIONS * per_run / 3600:.0f} hours, extrapolated from those {_FRESH_POINTS} requests."
    )
    save_figure(darcy_figure(darcy.total_runs, solved, emulated, heads, _LIMIT), folder / "darcy.png")


def _infer_the_donut(url: str, folder: Path) -> None:
    posterior = infer(url, "uniform(-3.5,3.5)*2", 120, model="donut", gradients=False)
    _say(f"   It took {posterior.total_runs} runs without gradients, and its error is {posterior.error:.2g} nats.")
    posterior.save(folder / "posterior.npz")
    save_figure(corner_figure(posterior), folder / "posterior.png")


def _metropolis(model: umbridge.Model, observed: Array) -> Array:
    """Return the second half of a random walk on the field's terms. It knows nothing of umfast."""

    def log_posterior(terms: Array) -> float:
        misfit = (model([terms.tolist()], _WELLS)[0] - observed) / _NOISE
        return -(misfit @ misfit + terms @ terms) / 2

    rng, chain = np.random.default_rng(0), [np.zeros(len(_TRUE_TERMS))]
    height = log_posterior(chain[0])
    for _ in range(_STEPS - 1):
        proposal = chain[-1] + _STEP_LENGTH * rng.standard_normal(len(_TRUE_TERMS))
        if is_accepted := (proposed := log_posterior(proposal)) > height - rng.exponential():
            height = proposed
        chain.append(proposal if is_accepted else chain[-1])
    return np.array(chain[_STEPS // 2 :])


def _accelerate_a_sampler(url: str) -> None:
    fields = np.outer(np.linspace(0, 1, _FRESH_POINTS), _TRUE_TERMS)  # The last is the true one.
    (*_, heads), per_run = _asked(url, "darcy-heads", fields, _WELLS)
    observed = heads + _NOISE * np.random.default_rng(1).standard_normal(len(heads))
    with accelerate(url, model="darcy-heads", config=_WELLS, atol=_NOISE / 10, wait=True) as fast:
        chain, seconds = _timed(lambda: _metropolis(fast, observed))
        runs = fast.info()["runs"]
    _say(
        f"   Its {_STEPS:,} queries took {runs} runs and {seconds:.0f} s. The solver alone would take "
        f"{_STEPS * per_run / 60:.0f} minutes, extrapolated from {_FRESH_POINTS} requests."
    )
    found = ", ".join(f"{mean:.2f} ± {sd:.2f}" for mean, sd in zip(chain.mean(axis=0), chain.std(axis=0)))
    _say(f"   It finds the field's terms at {found}. The truth is {', '.join(map(str, _TRUE_TERMS))}.")


def run_demo(folder: Path) -> None:
    make_folder(folder)
    files = folder / "darcy.npz", folder / "donut.npz"
    with launched("darcy", "darcy-heads", "donut") as original:
        _say(f"1. Darcy flow on {_CELLS} by {_CELLS} cells, and the donut, are served at {original.url}.")
        _say(f"2. Each is run at {_NODES} lattice nodes with gradients, and a fast Gaussian process is fitted.")
        darcy = _fitted(original.url, "darcy", files[0], method="polar", config=_DARCY)
        donut = _fitted(original.url, "donut", files[1], method="chebyshev")
        save_figure(donut_figure(donut), folder / "donut.png")
        with launched(*files) as republished:
            _say(f"3. The surrogates are republished at {republished.url}. The stock UM-Bridge client asks for darcy.")
            _use_in_the_solvers_place(darcy, original.url, republished.url, folder)
        _say("5. `infer` finds the posterior whose log-density is the donut.")
        _infer_the_donut(original.url, folder)
        _say("6. A plain Metropolis sampler calibrates the flow against nine wells, through `accelerate`.")
        _accelerate_a_sampler(original.url)
    _say(f"The surrogates, the posterior and their pictures are in {folder}.")
