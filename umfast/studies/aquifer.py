"""Emulating the `aquifer` head field, and the distribution of a particle's travel time through it."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import ks_2samp

from umfast_client.reporter import Reporter
from umfast_server.models import built_in
from umfast_server.models.darcy.aquifer import SIZE, Medium, log_conductivity
from umfast_server.models.darcy.tracking import Path as ParticlePath
from umfast_surrogate.common import Array
from umfast_surrogate.emulators.reduced import Reduced
from umfast_surrogate.fitting.problem import Problem, task_of
from umfast_surrogate.fitting.selection.contest import contest
from umfast_surrogate.fitting.validation.assessment import Z95
from umfast_surrogate.fitting.wrappers.by_bands import by_bands
from umfast_surrogate.fitting.wrappers.reduced import Reducer, relative_error
from umfast_surrogate.surrogate import Surrogate

from ..api.fit import fit
from ..jobs.progress import reporting
from . import aquifer_figures as figures
from .report import StudyReport, poor_on_purpose

# Table 1 of Crevillen-Garcia and others (2018): (components, inputs) -> (reduced-rank error, predicted error)
PAPER = {(4, 6): (0.060, 0.100), (8, 8): (0.035, 0.043), (15, 12): (0.009, 0.010)}
_FRESH, _CHUNK = 256, 500


@dataclass(frozen=True)
class AquiferSize:
    paper_nodes: int
    nodes: int
    best: dict[str, Any]
    inputs: tuple[int, ...]  # the values of D in the figure of error against D
    samples: int


FULL = AquiferSize(
    256,
    1024,
    {"n": 2048, "components": 160, "leading": 16, "interactions": 96},
    (1, 2, 4, 6, 8, 12, 16, 22, 30),
    50_000,
)
QUICK = AquiferSize(64, 128, {"n": 128, "components": 20, "leading": 6, "interactions": 8}, (2, 6), 1000)


@poor_on_purpose()
def _paper_form(report: StudyReport, budget: AquiferSize, x: Array, heads: Array) -> None:
    """Every reduction here is fitted to the same runs."""
    base = fit(
        "aquifer", n=budget.paper_nodes, method="dense", gradients=False, components=15, leading=1, progress=True
    )
    reducer = Reducer(
        task_of(Problem(base.inputs, base.options, base.origin), base.design, base.runs),
        base.design,
        base.options,
        None,
    )
    t, fitter = base.inputs.to_standard(x), by_bands(contest)
    rows = []
    for (components, inputs), published in PAPER.items():
        emulator = reducer.fit(fitter, components, inputs).emulator
        assert isinstance(emulator, Reduced) and emulator.basis is not None
        projected = emulator.centre + (heads - emulator.centre) @ emulator.basis.T @ emulator.basis
        predicted = emulator.mean(t)
        rows.append(
            [components, inputs, relative_error(projected, heads), relative_error(predicted, heads), *published]
        )
    header = ["components", "inputs", "reduced rank", "predicted", "paper: reduced rank", "paper: predicted"]
    report.results["table"] = [dict(zip(header, row)) for row in rows]
    report.section(
        "The paper's table",
        f"The mean relative error of the heads on {len(x)} fresh fields, from {budget.paper_nodes} runs without "
        "gradients, beside the figures of Crevillén-García and others (2018). The fields below are for the last row.",
    )
    report.table(header, rows)
    report.figure("fields", figures.fields(x[0], heads[0], projected[0], predicted[0]))
    emulators = [reducer.fit(fitter, 8, inputs).emulator for inputs in budget.inputs]
    errors = {
        "leave-one-out": [reducer.leave_one_out(fitter, 8, inputs)[-1] for inputs in budget.inputs],
        "fresh fields": [relative_error(emulator.mean(t), heads) for emulator in emulators],
    }
    report.figure("error-against-inputs", figures.error_against_inputs(budget.inputs, errors))


@poor_on_purpose()
def _with_adjoints(report: StudyReport, budget: AquiferSize, x: Array, heads: Array) -> Surrogate:
    fits = {
        "default": fit("aquifer", n=budget.nodes, progress=True),
        "best": fit("aquifer", **budget.best, progress=True),
    }
    results = {
        name: {
            "runs": s.nodes,
            **{
                key.replace("_", " "): s.info()["reduction"][key]
                for key in ("adjoint_solves", "components", "leading_inputs")
            },
            "interactions": s.options.interactions,
            "relative error": relative_error(s.mean(x), heads),
        }
        for name, s in fits.items()
    }
    report.results["with_adjoints"] = results
    report.section(
        "With adjoints",
        "Adjoint gradients at the mean field give each component a linear trend in all 2601 inputs, and gradients "
        "at one more field for each interacting input give it a quadratic one.",
    )
    report.table(["settings", *results["default"]], ([name, *row.values()] for name, row in results.items()))
    fits["default"].save(report.folder / "aquifer.npz")
    return fits["default"]


def _tracked(x: Array, heads: Array) -> Array:
    """Return log travel times through the true conductivity and the given heads; NaN for a trapped particle."""
    fields = zip(log_conductivity(x), heads.reshape(-1, SIZE, SIZE))
    return np.log([ParticlePath(*Medium(field).fluxes(head)).time for field, head in fields])


def _sample_times(
    samples: int, field: Surrogate, direct: Surrogate, reporter: Reporter
) -> tuple[dict[str, Array], float]:
    """Return log travel times of the same fields by each way, and the seconds that the solver took."""
    solver, rng, seconds = built_in("aquifer-travel-time"), np.random.default_rng(2), 0.0
    chunks = []
    reporter.begin("Sampling travel times", samples)
    for _ in range(samples // _CHUNK):
        x, started = rng.standard_normal((_CHUNK, SIZE**2)), time.perf_counter()
        exact = solver.values(x, {"log": True})[:, 0]
        seconds += time.perf_counter() - started
        chunks.append([exact, _tracked(x, field.mean(x)), direct.mean(x)[:, 0], direct.std(x)[:, 0]])
        reporter.advance(_CHUNK)
    return dict(zip(("solver", "tracked", "mean", "std"), np.hstack(chunks))), seconds


@poor_on_purpose()
def _travel_times(report: StudyReport, budget: AquiferSize, field: Surrogate) -> None:
    direct = fit("aquifer-travel-time", n=budget.nodes, config={"log": True}, progress=True)
    with reporting(True) as reporter:
        times, seconds = _sample_times(budget.samples, field, direct, reporter)
    exact, arrived = times["solver"], np.isfinite(times["tracked"])
    tracked = times["tracked"][arrived]
    checked = field.measured  # the band for tracking comes from the runs that measured the heads' error
    misses = _tracked(checked.points, checked.values) - _tracked(checked.points, field.assessment.predicted)
    drawn = times["mean"] + times["std"] * np.random.default_rng(3).standard_normal(len(exact))
    ways = {
        "tracking through predicted heads": (tracked, *(tracked + q for q in np.nanquantile(misses, [0.025, 0.975]))),
        "emulating log τ directly": (drawn, times["mean"] - Z95 * times["std"], times["mean"] + Z95 * times["std"]),
    }
    samples = {"solver": exact, **{name: way[0] for name, way in ways.items()}, "the same, mean only": times["mean"]}
    rows = {
        name: [
            *np.exp(np.quantile(values, [0.05, 0.5, 0.95])).tolist(),
            float(ks_2samp(values, exact, method="asymp").statistic),
        ]
        for name, values in samples.items()
    }
    header = ["5 %", "median", "95 %", "KS distance"]
    report.results["travel_time"] = {name: dict(zip(header, row)) for name, row in rows.items()}
    report.results |= {"trapped": int((~arrived).sum()), "solver_seconds": seconds}
    report.section(
        "Travel time",
        f"From the centre to the right edge, on {len(exact)} fields, which took the solver {seconds:.0f} s. "
        f"Predicted heads do not conserve mass; they trapped {(~arrived).sum()} particles, which are left out. "
        f"The direct emulator ({budget.nodes} runs and one adjoint solve) draws from its predictive distribution, "
        "which restores the variance "
        "that it cannot explain. The bands are the distributions of the lower and upper 95 % limits.",
    )
    report.table(["by", *header], ([name, *row] for name, row in rows.items()))
    report.figure("travel-time", figures.distributions(exact, ways))


def run_study(folder: Path, quick: bool) -> Path:
    budget, report = QUICK if quick else FULL, StudyReport(folder, "Flow and travel time in a random aquifer")
    x = np.random.default_rng(1).standard_normal((_FRESH, SIZE**2))
    heads = built_in("aquifer").values(x, {})
    report.section("The problem", "Water crosses a square whose log conductivity is a random field of 2601 terms.")
    report.figure("particle-paths", figures.paths(x[:40]))
    _paper_form(report, budget, x, heads)
    _travel_times(report, budget, _with_adjoints(report, budget, x, heads))
    return report.write()
