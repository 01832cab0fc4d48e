"""Errors, error bars and Sobol' indices on lattices of a given number of nodes, as the median over the seeds."""

from functools import partial

import numpy as np

import umfast

from . import problems as p
from .measure import SEEDS, duration, header, row, timed

# problem, nodes, method, the largest error allowed, whether the error bars have a target too
CASES = [
    (p.DONUT, 256, "periodic", 3e-2, True),
    (p.DONUT, 256, "auto", None, True),
    (p.FUNNEL, 256, "auto", 1e-7, False),
    (p.ISHIGAMI, 1024, "auto", 1e-6, False),
    (p.BOREHOLE, 512, "auto", 3e-4, True),
    (p.BOREHOLE, 4096, "auto", None, True),
    (p.PISTON, 512, "auto", None, True),
    (p.PISTON, 4096, "auto", 2e-3, True),
    (p.DARCY_8, 512, "auto", 1e-2, True),
    (p.DARCY_8, 4096, "auto", 1e-3, True),
    (p.DARCY_32, 4096, "auto", 2.5e-2, True),
    (p.NOISY, 1024, "auto", None, True),
]


def _spread(values: np.ndarray, form: str) -> str:
    return f"{np.median(values):{form}} ({values.min():{form}} to {values.max():{form}})"


def run() -> None:
    header(
        "problem", "nodes", "method kept", "time", "95 % intervals cover, %", "reported / true error", "error", "target"
    )
    for problem, nodes, method, target, honest in CASES:
        (x, y), figures, kept = problem.fresh, [], set()
        for seed in SEEDS:
            time, surrogate = timed(partial(problem.fit, seed, n=nodes, method=method))
            mean = surrogate.mean(x)
            error, covered = problem.error(mean), 100 * np.mean(abs(mean - y) <= 1.96 * surrogate.std(x))
            figures.append([time, covered, surrogate.error / error, error])
            kept.add(surrogate.method)
        times, covered, ratios, errors = np.transpose(figures)
        bars = not honest or (90 <= np.median(covered) <= 99 and 0.5 <= np.median(ratios) <= 2)
        row(
            str(problem), str(nodes), ", ".join(sorted(kept)), duration(np.median(times)), _spread(covered, ".1f"),
            _spread(ratios, ".2f"), f"{np.median(errors):.1e}", f"{target:.1e}" if target else "",
            met=bars and np.median(errors) <= (target or np.inf),
        )  # fmt: skip
    (indices,) = umfast.analyze(p.ISHIGAMI.fit(n=1024))["outputs"]
    first, mixed = np.array([(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0]), 8 * np.pi**8 / 22500
    exact = np.array([first, first + [mixed, 0, mixed]]) / (first.sum() + mixed)
    gap = abs([[figure["value"] for figure in indices[key].values()] for key in ("first_order", "total")] - exact).max()
    header("figure", "measured", "target")
    row("largest error of ishigami's Sobol' indices, 1024 nodes", f"{gap:.1e}", "5e-3", met=gap <= 0.005)
