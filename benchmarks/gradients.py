"""With gradients and default settings, by the total of runs: errors and times, as medians over the seeds."""

from functools import partial

import numpy as np

from . import problems as p
from .measure import SEEDS, duration, header, in_fresh_process, row, timed

# Each case has a problem, the total of runs, and the largest error allowed.
CASES = [
    (p.DONUT, 256, 8e-3),
    (p.BOREHOLE, 128, 5e-5),
    (p.BOREHOLE, 256, 6e-7),
    (p.BOREHOLE, 600, 2e-8),
    (p.BOREHOLE, 4500, 1e-10),
    (p.PISTON, 128, 2.5e-3),
    (p.PISTON, 1200, 8e-5),
    (p.PISTON, 4500, 6e-6),
    (p.PISTON, 34_000, 6e-7),
    (p.DARCY_8, 600, 2.5e-3),
    (p.DARCY_8, 4500, 2.5e-4),
    (p.DARCY_32, 1024, 2e-2),
    (p.DARCY_32, 4500, 9e-3),
]
ROUNDING = 1e-13  # Below this error, the coverage says nothing.


def _large_fit() -> float:
    p.PISTON.fit(n=64)
    return timed(partial(p.PISTON.fit, n=2**15))[0]


def run() -> None:
    header("problem", "runs", "design", "time", "reported / true error", "cover, %", "error", "target")
    for problem, runs, most in CASES:
        (x, y), figures, designs = problem.fresh, [], set()
        for seed in SEEDS:
            time, surrogate = timed(partial(problem.fit, seed, runs=runs))
            mean = surrogate.mean(x)
            error, covered = problem.error(mean), 100 * np.mean(abs(mean - y) <= 1.96 * surrogate.std(x))
            figures.append([time, surrogate.error / error, covered, error])
            designs.add(surrogate.info()["design"])
        time, ratio, covered, error = np.median(figures, axis=0)
        cells = str(problem), str(runs), ", ".join(sorted(designs)), duration(time), f"{ratio:.2f}", f"{covered:.1f}"
        row(*cells, f"{error:.1e}", f"{most:.1e}", met=error <= most and (error < ROUNDING or 90 <= covered <= 99))
    header("32,768 nodes of piston, with gradients", "measured", "target")
    time, peak = in_fresh_process(_large_fit)
    row("sampling and fitting", f"{duration(time)}, {peak:.2f} GB", "30 s, 2 GB", met=time <= 30 and peak <= 2)
