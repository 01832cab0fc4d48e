"""This tree beside the latest release, which is taken from git: default fits, `analyze`, and a first use.

Each side works in fresh processes, which import umfast from its own tree. So they use only the public functions.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
from numba.core import event
from scipy.stats import gmean

import umfast
from umfast_surrogate.common import Array

from . import problems as p
from .ensembles import smooth
from .measure import FIRST_SEED, duration, header, in_fresh_process, row, seconds, timed

RELEASE = "d15a0fe"
_HERE = Path(__file__).parent.parent
_FIT_SEEDS = range(FIRST_SEED, FIRST_SEED + 2)
_NO_WORSE, _ROUNDING = 1.1, 1e-13  # An error varies by this factor between seeds, and says nothing below that size.


class Fit(NamedTuple):
    problem: p.Problem
    runs: int
    gradients: bool = True

    def __str__(self) -> str:
        return f"{self.problem}, {self.runs} runs{'' if self.gradients else ' of values'}"


_DARCY = Fit(p.DARCY_32, 1024), Fit(p.DARCY_32, 4500)
_OTHERS = tuple(Fit(own, 4500) for own in (p.BOREHOLE, p.PISTON, p.DARCY_8, p.DONUT, p.ISHIGAMI, p.FUNNEL))
_SMALL = Fit(p.BOREHOLE, 100, False), Fit(p.PISTON, 400, False), Fit(p.PISTON, 128), Fit(p.DONUT, 256)


def _folders(tree: Path) -> list[str]:
    return [str(tree / folder) for folder in ("", "surrogate", "server", "client")]


def _in_tree(tree: Path, work: Callable[..., Any], *arguments: Any) -> Any:
    """A fresh process inherits the path. This package stays the present one."""
    with mock.patch.object(sys, "path", [*_folders(tree), *sys.path]):
        return in_fresh_process(_checked, tree, work, *arguments)[0]


def _checked(tree: Path, work: Callable[..., Any], *arguments: Any) -> Any:
    assert Path(umfast.__file__).is_relative_to(tree)
    return work(*arguments)


def _without_compiling(work: Callable[[], Any]) -> tuple[float, Any]:
    """Time the work, and again if it has compiled a loop."""
    with event.install_recorder("numba:compile") as compilations:
        measured = timed(work)
    return timed(work) if compilations.buffer else measured


def _time_fits(fits: list[Fit]) -> Array:
    """Return each fit's seconds and error, as geometric means over the seeds."""
    p.PISTON.fit(runs=300)  # These compile most loops on a small job.
    p.DARCY_8.fit(n=256)
    figures = []
    for problem, runs, gradients in fits:
        x = problem.fresh[0]
        for seed in _FIT_SEEDS:
            time, surrogate = _without_compiling(partial(problem.fit, seed, runs=runs, gradients=gradients))
            figures.append((time, problem.error(surrogate.mean(x))))
    return gmean(np.reshape(figures, (len(fits), -1, 2)), axis=1)


def fits(release: Path) -> None:
    cases = [*_DARCY, *_OTHERS, *_SMALL]
    then, now = (dict(zip(map(str, cases), _in_tree(tree, _time_fits, cases))) for tree in (release, _HERE))
    mean = "the six at 4500 runs, as a geometric mean"
    for own in then, now:
        own[mean] = gmean([own[str(case)] for case in _OTHERS], axis=0)
    targets = dict.fromkeys([*map(str, _DARCY), mean], 2.0)
    header("default fit", RELEASE, "now", "times faster", "error then", "error now", "target")
    for name in then:
        (before, old_error), (after, error), target = then[name], now[name], targets.get(name, 0.0)
        met = before >= target * after and error <= max(_NO_WORSE * old_error, _ROUNDING)
        times = duration(before), duration(after), f"{before / after:.2f}"
        row(name, *times, f"{old_error:.2e}", f"{error:.2e}", f"{target or ''}", met=met)


def _amplifier(x: Array, ripple: float) -> Array:
    """Return a two-stage amplifier's gain, bandwidth, phase margin, power and noise.

    A `ripple` stands for what the formulas leave out. Without it, 150 runs fit two of the outputs almost exactly.
    """
    first, second, current, load, miller, length, mobility, threshold, supply, temperature = 3 ** (2 * x - 1)
    drive = mobility * current / length
    gm1, gm2 = np.sqrt(first * drive / temperature**0.3), 4 * np.sqrt(second * drive)
    gain = gm1 * gm2 * (15 * length / current / (1 + 0.2 * supply)) ** 2 / (1 + 0.1 * threshold)
    unity, pole, zero = gm1 / miller / (1 + 0.1 * first), gm2 / (load + 0.3 * second), gm2 / miller
    margin = 90 - np.degrees(np.arctan(unity / pole) + np.arctan(unity / zero))
    power, noise = current * supply * (3 + second / first), np.sqrt(temperature / gm1 + 0.1 / (first * length))
    waves = np.concatenate([smooth(np.random.default_rng([6, k]), 10, 4.0)(x[None]) for k in range(5)])
    return np.array([gain, unity / np.hypot(1, unity / pole), margin, power, noise]) * (1 + ripple * waves)


_BOX = "uniform(0,1)*10"
_ANALYZED = {
    "an amplifier with errors of a few %": partial(umfast.fit, partial(_amplifier, ripple=0.02), _BOX, runs=150),
    "the same with two exact outputs": partial(umfast.fit, partial(_amplifier, ripple=0.0), _BOX, runs=150),
    "borehole, 200 runs of values": partial(p.BOREHOLE.fit, runs=200, gradients=False),
    "piston, 300 runs": partial(p.PISTON.fit, runs=300),
    "darcy, 8 terms, 100 runs": partial(p.DARCY_8.fit, runs=100),
}


def _time_analyses(folder: Path) -> list[float]:
    """The side that comes first fits the surrogates, so that both analyse the same files."""
    times = []
    for number, fit in enumerate(_ANALYZED.values()):
        if not (path := folder / f"{number}.npz").exists():
            fit(seed=FIRST_SEED).save(path)
        times.append(seconds(lambda path=path: umfast.analyze(umfast.load(path)), repeats=1))
    return times


def _first_use(tree: Path) -> float:
    """Return what the first use of a command adds to a later one."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(_folders(tree)), "NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-m", "umfast", "fit", "piston", "--runs", "300", "-o"]
        start = partial(subprocess.run, check=True, capture_output=True, env=environment, cwd=folder)
        first, later = (timed(partial(start, [*command, f"{k}.npz"]))[0] for k in range(2))
    return first - later


def waits(release: Path) -> None:
    then, now = ([*_in_tree(tree, _time_analyses, release), _first_use(tree)] for tree in (release, _HERE))
    names = [*(f"`analyze` on {name}" for name in _ANALYZED), "what a first `umfast fit piston --runs 300` adds"]
    header("work", RELEASE, "now", "times faster", "target")
    for name, before, after, target in zip(names, then, now, (4, 1, 1, 1, 1, 2), strict=True):
        row(name, duration(before), duration(after), f"{before / after:.2f}", f"{target}", met=before >= target * after)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        packages = ["git", "archive", RELEASE, "umfast", "surrogate", "server", "client"]
        archive = subprocess.run(packages, cwd=_HERE, check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        waits(Path(folder))
        fits(Path(folder))
