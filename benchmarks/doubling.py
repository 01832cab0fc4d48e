"""The error as the total of runs doubles from 32 to 8192, as the median over the seeds.

It crosses each change of design and of solver, and must never rise by more than a fifth above 1e-6.
"""

from functools import partial

import numpy as np

from . import problems as p
from .measure import SEEDS, header, in_fresh_processes, row

RUNS = [2**power for power in range(5, 14)]
CASES = [(p.DONUT, True), (p.PISTON, True), (p.DARCY_8, True), (p.DARCY_8, False)]
FLOOR, MOST_RISE = 1e-6, 1.2


def _error(problem: p.Problem, gradients: bool, runs: int, seed: int) -> float:
    return problem.error(problem.fit(seed, runs=runs, gradients=gradients).mean(problem.fresh[0]))


def run() -> None:
    header("problem", *map(str, RUNS), "largest ratio")
    for problem, gradients in CASES:
        jobs = [partial(_error, problem, gradients, runs, seed) for runs in RUNS for seed in SEEDS]
        errors = np.median(np.reshape(in_fresh_processes(jobs), (len(RUNS), -1)), axis=1)
        floored = np.maximum(errors, FLOOR)
        rise = (floored[1:] / floored[:-1]).max()
        name = f"{problem}, {'with gradients' if gradients else 'values only'}"
        row(name, *(f"{error:.1e}" for error in errors), f"{rise:.2f}", met=rise <= MOST_RISE)
