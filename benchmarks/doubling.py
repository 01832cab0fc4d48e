"""The error as the total of runs doubles from 32 to 8192, as the median of three seeds.

It crosses each change of design and of solver, and must never rise by more than a fifth above 1e-6.
"""

import numpy as np

from . import problems as p
from .measure import SEEDS, header, row

RUNS = [2**power for power in range(5, 14)]
CASES = [(p.DONUT, True), (p.PISTON, True), (p.DARCY_8, True), (p.DARCY_8, False)]
FLOOR, MOST_RISE = 1e-6, 1.2


def run() -> None:
    header("problem", *map(str, RUNS), "largest ratio")
    for problem, gradients in CASES:
        fits = ((problem.fit(seed, runs=runs, gradients=gradients) for seed in SEEDS) for runs in RUNS)
        errors = np.array([np.median([problem.error(s.mean(problem.fresh[0])) for s in seeds]) for seeds in fits])
        floored = np.maximum(errors, FLOOR)
        rise = (floored[1:] / floored[:-1]).max()
        name = f"{problem}, {'with gradients' if gradients else 'values only'}"
        row(name, *(f"{error:.1e}" for error in errors), f"{rise:.2f}", met=rise <= MOST_RISE)
