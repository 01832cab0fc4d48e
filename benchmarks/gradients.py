"""With gradients and default settings, by the total of runs: errors and times, as medians of three seeds."""

from functools import partial

import numpy as np

from . import problems as p
from .measure import SEEDS, duration, header, row, timed

# problem, runs, the largest error allowed, the most seconds
CASES = [
    (p.DONUT, 256, 8e-3, None),
    (p.BOREHOLE, 128, 5e-5, None),
    (p.BOREHOLE, 256, None, 20),
    (p.BOREHOLE, 4500, 5e-6, None),
    (p.PISTON, 128, 2.5e-3, None),
    (p.PISTON, 4500, 4e-4, None),
    (p.DARCY_8, 600, 2.5e-3, None),
    (p.DARCY_8, 4500, 2.5e-4, None),
    (p.DARCY_32, 4500, 9e-3, None),
]


def run() -> None:
    header("problem", "runs", "design", "time", "reported / true error", "error", "target")
    for problem, runs, most, slowest in CASES:
        figures, designs = [], set()
        for seed in SEEDS:
            time, surrogate = timed(partial(problem.fit, seed, runs=runs))
            error = problem.error(surrogate.mean(problem.fresh[0]))
            figures.append([time, surrogate.error / error, error])
            designs.add(surrogate.info()["design"])
        time, ratio, error = np.median(figures, axis=0)
        cells = str(problem), str(runs), ", ".join(sorted(designs)), duration(time), f"{ratio:.2f}", f"{error:.1e}"
        row(*cells, f"{most:.1e}" if most else f"{slowest} s", met=error <= most if most else time <= slowest)
