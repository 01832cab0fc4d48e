"""Error against runs, beside the peers that fit values. It draws docs/images/headline.png for the README."""

from functools import partial
from pathlib import Path

import numpy as np

from umfast.plots.canvas import panels, save_figure

from .measure import SEEDS, header, in_fresh_processes, row
from .problems import BOREHOLE, DARCY_8, PISTON, Problem

PROBLEMS, RUNS = (BOREHOLE, PISTON, DARCY_8), (32, 64, 128, 256)
STYLES = {
    "umfast, with gradients": "C0o-",
    "umfast, values only": "C0o--",
    "scikit-learn": "C1s-",
    "OpenTURNS's chaos": "C2^-",
    "Tasmanian's sparse grids": "C3v-",
}


def _errors(problem: Problem, runs: int) -> list[float]:
    """Return each contender's median error. Tasmanian draws no random numbers, and has the best of its settings."""
    from . import sparse_grids, value_peers

    inputs, fresh, by_seed = problem.inputs, problem.fresh[0], []
    for seed in SEEDS:
        x = value_peers.sobol_points(inputs, runs, seed)
        ours = [problem.fit(seed, runs=runs, gradients=gradients).mean for gradients in (True, False)]
        theirs = [fit(inputs, x, problem.run(x).values[:, 0]) for fit in (value_peers.scikit_learn, value_peers.chaos)]
        by_seed.append([problem.error(predict(fresh)) for predict in (*ours, *theirs)])
    on_grids = sparse_grids.predictions(lambda x: problem.run(x).values[:, 0], inputs, runs, fresh)
    return [*np.median(by_seed, axis=0), min(map(problem.error, on_grids))]


def run() -> None:
    header("problem", "runs", *STYLES)
    figure, axes = panels(len(PROBLEMS), size=(3.4, 3.4))
    for problem, panel in zip(PROBLEMS, axes):
        errors = np.array(in_fresh_processes([partial(_errors, problem, runs) for runs in RUNS]))
        for runs, own in zip(RUNS, errors):
            row(str(problem), str(runs), *(f"{error:.1e}" for error in own), met=own[1] <= own[2:].min())
        for (name, style), curve in zip(STYLES.items(), errors.T):
            panel.loglog(RUNS, curve, style, label=name)
        panel.set(title=f"{problem.name}, {len(problem.inputs)} inputs", xlabel="model runs")
        panel.set_xticks(RUNS, map(str, RUNS))
        panel.tick_params(which="minor", bottom=False, labelbottom=False)
    axes[0].set_ylabel("RMS error / standard deviation")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=len(STYLES), frameon=False)
    save_figure(figure, Path(__file__).parent.parent / "docs/images/headline.png")
