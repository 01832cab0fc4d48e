"""A first job compiles its loops on a spare core, while the model runs.

A second process rehearses the fit on a few made-up runs. Numba writes each loop to its cache, where the job finds it.
Whatever is not there in time, the job compiles itself.
"""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import numpy as np

from umfast_surrogate.designs import validation_points
from umfast_surrogate.fitting.designing import layout_of, method_design
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.pipeline import fit_runs
from umfast_surrogate.fitting.problem import Problem, task_of
from umfast_surrogate.fitting.regressors.lattice import LatticeProcess
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.gp.kernels import dense_loops, polar_loops, products
from umfast_surrogate.gp.kernels.dense import PROFILES, DenseKernel
from umfast_surrogate.gp.linalg.resources import THREADS
from umfast_surrogate.gp.linalg.threads import awaits_caching
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.methods import DENSE, POLAR
from umfast_surrogate.runs import Runs, first_orders
from umfast_surrogate.series.terms import Terms, chebyshev_tables

_PROGRAM = (
    f"import json, sys; sys.path[:], job = json.loads(sys.argv[1]); from {__name__} import rehearse; rehearse(*job)"
)
_INPUTS, _NODES = 3, 64  # A rehearsal is this small, and still uses every loop of a real fit.
_FREQUENCY = 8.0  # No series resolves such a wave from so few runs, so the fit does not end early.


def _is_first_use(method: str) -> bool:
    """Judge by a loop that every fit of the method uses."""
    loops = {DENSE.name: dense_loops.gram_reverse, POLAR.name: polar_loops.covariances_reverse}
    return awaits_caching(loops.get(method, products.multiply_reverse))


@contextmanager
def compiling_ahead(method: str | None, gradients: bool) -> Iterator[None]:
    """Rehearse a fit by the `method` meanwhile, unless its loops are in the cache or there is no core to spare."""
    with ExitStack() as stack:
        if method is not None and THREADS > 1 and _is_first_use(method):
            job = json.dumps([[os.path.abspath(path) for path in sys.path], [method, gradients]])
            one_thread = os.environ | {"NUMBA_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
            with suppress(OSError):
                helper = subprocess.Popen(
                    [sys.executable, "-c", _PROGRAM, job],
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                    env=one_thread,
                )
                stack.enter_context(helper)
                stack.callback(helper.kill)
        yield


def _rehearse_lattice(method: str, gradients: bool) -> None:
    inputs = parse_spec(f"{'normal' if method == POLAR.name else 'uniform'}(0,1)*{_INPUTS}")
    options = Options(method=method)
    design = method_design(inputs, options, _NODES)
    points = np.vstack([design.points(inputs), validation_points(inputs, _NODES // 2, options.seed)])
    phase, orders = _FREQUENCY * points.sum(axis=1, keepdims=True), first_orders(_INPUTS, gradients)
    data = np.where(orders.any(axis=1), _FREQUENCY * np.cos(phase), np.sin(phase))[:, :, None]
    problem = Problem(inputs, options, Origin("rehearsal", [_INPUTS], [1]))
    runs = Runs(points, data, orders)
    layout = layout_of(design, inputs, options, orders)
    LatticeProcess(task_of(problem, design, runs), layout).rough_squared_error()
    if layout.method.has_series:
        _rehearse_terms()
    _rehearse_dense()
    fit_runs(problem, design, runs)  # This adds a border's loops, which the job needs only if the process can win.


def _rehearse_terms() -> None:
    """Take a series' loops from the last that a fit needs, since the job begins with the first."""
    terms, coefficients = Terms(np.eye(_INPUTS, dtype=int)), np.ones(_INPUTS)
    tables = chebyshev_tables(np.eye(_INPUTS), top=2, derivatives=True)
    terms.correlations(terms.values(coefficients, tables[0])[None], tables)


def _rehearse_dense() -> None:
    """Begin with the loops that a fit needs last, since the job begins with the others."""
    kernel = DenseKernel(points := np.eye(_INPUTS), 0, PROFILES["se"])
    theta = kernel.starts[0]
    expansion = kernel.expansion(theta, np.ones((1, _INPUTS)))
    expansion.values(points)
    expansion.slopes(points)
    kernel.pullback(theta, np.eye(_INPUTS)[None])
    kernel.factorise(theta, np.ones(1))


def rehearse(method: str, gradients: bool) -> None:
    """A lattice goes first, because the job's survey and rivals compile the dense loops."""
    if method == DENSE.name:
        _rehearse_dense()
    else:
        _rehearse_lattice(method, gradients)
