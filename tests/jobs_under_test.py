"""A job for every strategy, on a model that fails, is interrupted, and keeps a log that outlives its process."""

import json
import os
import signal
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

import umfast
from helpers import OfTwoInputs

SQUARE = "uniform(-1,1)*2"


class Unreliable(OfTwoInputs):
    """One point in thirty always fails, and one in ten fails once in every job.

    `stop_at` is the number of a call, or a call itself. There the model gets Ctrl-C, or sends itself signal `number`.
    """

    def __init__(self, folder, seed, stop_at=None, number=None):
        super().__init__("unreliable")
        self.folder, self.seed, self.stop_at, self.number, self.calls = Path(folder), seed, stop_at, number, []

    def supports_gradient(self):
        return True

    def _log(self, name, call):
        with (self.folder / name).open("a") as log:
            print(json.dumps(call), file=log)

    def _logged(self, name):
        path = self.folder / name
        return [tuple(json.loads(line)) for line in path.read_text().splitlines()] if path.exists() else []

    def tried(self):
        return set(self._logged("tried"))

    def last_tried(self):
        return self._logged("tried")[-1]

    def answered(self):
        return set(self._logged("answered"))

    def __call__(self, parameters, config):
        (x,), level = parameters, config.get("level", 0)
        self.calls.append(call := (level, *x))
        self._log("tried", call)
        if self.stop_at in (len(self.calls), call):
            if self.number is None:
                raise KeyboardInterrupt
            signal.signal(signal.SIGSEGV, signal.SIG_DFL)
            os.kill(os.getpid(), self.number)
        luck = (1e6 * x[0] + 0.37 * self.seed) % 1
        if luck < 1 / 30 or (luck > 0.9 and self.calls.count(call) == 1):
            raise RuntimeError("no convergence")
        self._log("answered", call)
        return [[np.sin(3 * x[0]) * x[1] - 6 * (x[0] ** 2 + x[1] ** 2) + 0.1 * level * x[0]]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        ((a, b),), level = parameters, config.get("level", 0)
        return [sens[0] * (3 * np.cos(3 * a) * b - 12 * a + 0.1 * level), sens[0] * (np.sin(3 * a) - 12 * b)]


@dataclass
class Job:
    """`start` takes the model and a budget between `budgets`, which allows `most_runs` at all `levels` together."""

    start: Callable
    budgets: tuple[int, int]
    most_runs: Callable = int
    levels: int = 1


_fit = partial(umfast.fit, inputs=SQUARE, kernel="se", transform="none", max_failures=0.5)
_LEVELS = [{"level": 1}, {"level": 0}]
STRATEGIES = {
    "nodes": Job(lambda m, n, **files: _fit(m, n=n, **files), (32, 127), lambda n: 2 ** (n.bit_length() - 1) + 40 + 3),
    "total": Job(lambda m, n, **files: _fit(m, runs=n, **files), (20, 60)),
    "survey": Job(lambda m, n, **files: _fit(m, runs=n, **files), (201, 500)),
    "lattice": Job(lambda m, n, **files: _fit(m, runs=n, method="chebyshev", **files), (60, 300)),
    "tolerance": Job(lambda m, n, **files: _fit(m, runs=n, tolerance=1e-30, gradients=False, **files), (64, 140)),
    "levels": Job(
        lambda m, n, **files: _fit(m, runs=[2 * n, n], levels=_LEVELS, **files), (12, 30), lambda n: 3 * n, 2
    ),
    "reliability": Job(lambda m, n, **files: umfast.reliability(m, SQUARE, n, below=-10, **files).surrogate, (16, 30)),
    "optimum": Job(lambda m, n, **files: umfast.optimize(m, SQUARE, n, maximize="y", **files).surrogate, (10, 24)),
    "posterior": Job(lambda m, n, **files: umfast.infer(m, SQUARE, n, **files), (20, 50)),
}


def run(name, model, budget):
    return STRATEGIES[name].start(model, budget, save_to=model.folder / "result.npz")
