"""Pressure management on `darcy`: the lowest extraction rate that keeps the head under a threshold."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import gammaincinv

from umfast_client.execution.runner import Runner
from umfast_client.reporter import Reporter
from umfast_surrogate.common import Array
from umfast_surrogate.designs import validation_points
from umfast_surrogate.failure import Reliability
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.protocol.calls import Config, Request
from umfast_surrogate.uses.risk import QuickRisk

from ..api.calibrate import calibrate
from ..api.fit import fit
from ..api.reliability import reliability
from ..jobs.options import RunOptions
from ..jobs.progress import reporting
from ..plots.calibration import decay_figure
from ..sources.launch import launched
from ..sources.opening import open_source
from . import pressure_figures as figures
from .report import StudyReport, poor_on_purpose

THRESHOLD, WANTED = 0.5e-3, 0.9
CAUTIOUS_RATE = 0.016  # At this rate, the head exceeds the threshold about once in ten thousand.
_TABLE_RATES, _TABLE_THRESHOLDS = (0.0, 0.005), (0.0, 0.5e-3, 1e-3, 2e-3)


@dataclass(frozen=True)
class PressureSize:
    """Brute force takes `samples` at the level, half as many at `fine` and a 64th at `finest`.

    `level_runs` at `levels` cost no more than `nodes` at the level. A rare excess is sought in `tail_runs`, and
    counted among `tail_samples`.
    """

    level: Config
    fine: Config
    finest: Config
    nodes: int
    samples: int
    levels: list[Config]
    level_runs: list[int]
    tail_runs: int
    tail_samples: int


FULL = PressureSize(
    {"terms": 32, "cells": 32},
    {"terms": 256, "cells": 64},
    {"terms": 256, "cells": 128},
    4096,
    16_384,
    levels=[{"terms": 256, "cells": 16}, {"terms": 256, "cells": 64}],
    level_runs=[640, 160],
    tail_runs=200,
    tail_samples=2**18,
)
QUICK = PressureSize(
    {"terms": 8, "cells": 16},
    {"terms": 32, "cells": 16},
    {"terms": 64, "cells": 32},
    1024,
    1024,
    levels=[{"terms": 9, "cells": 8}, {"terms": 9, "cells": 16}],
    level_runs=[20, 10],
    tail_runs=16,
    tail_samples=1024,
)


class BruteForce:
    """The solver on random fields. The head is linear in the rate, so its derivative gives every rate."""

    def __init__(self, url: str, config: Config, samples: int, reporter: Reporter) -> None:
        source = open_source(RunOptions(config=config), url, None, reporter.note)
        # Every level draws from the same points, so that levels can be compared field by field.
        widest = parse_spec(source.describe(FULL.finest).inputs or "")
        points = validation_points(widest, samples, seed=2)[:, : source.signature.inputs]
        task = f"Brute force at {config['terms']} terms and {config['cells']} cells"
        batch = Runner(source, reporter).run(points, Request(jacobian=True), task)
        self.heads, self._slopes = batch.values[:, 0], batch.jacobians[:, 0, 0]
        self._at_zero = self.heads - points[:, 0] * self._slopes

    def confidence(self, rate: float, threshold: float) -> float:
        return float(np.mean(self._at_zero + rate * self._slopes <= threshold))

    def setting(self, threshold: float, confidence: float) -> float:
        return float(np.quantile((threshold - self._at_zero) / self._slopes, confidence))


def _confidence_map(estimator: QuickRisk | BruteForce, rates: Array, thresholds: Array) -> Array:
    confidence = estimator.confidence if isinstance(estimator, BruteForce) else estimator.coarse_confidence
    return np.array([[confidence(rate, threshold) for threshold in thresholds] for rate in rates])


def _compare(report: StudyReport, risks: dict[str, QuickRisk], brute: BruteForce) -> None:
    estimators: dict[str, QuickRisk | BruteForce] = {"brute force": brute, **risks}
    rates, thresholds = np.linspace(0, risks["umfast"].range[1], 64), np.linspace(-2e-3, 3e-3, 41)
    maps = {name: _confidence_map(estimator, rates, thresholds) for name, estimator in estimators.items()}
    tables = {
        name: _confidence_map(estimator, np.array(_TABLE_RATES), np.array(_TABLE_THRESHOLDS))
        for name, estimator in estimators.items()
    }
    gaps = {name: float(abs(maps[name] - maps["brute force"]).max()) for name in risks}
    report.results |= {"confidence_table": {name: table.tolist() for name, table in tables.items()}, "map_gap": gaps}
    report.section(
        "Confidence",
        "The probability that the head at the critical location stays under a threshold. The largest gap from "
        f"brute force over the map is {gaps['umfast']:.3f} for umfast and {gaps['paper']:.3f} for the paper's recipe "
        "(the method tent, without gradients) on as many nodes.",
    )
    report.table(
        ["rate (m³/s)", "by", *(f"{1e3 * threshold:g} mm" for threshold in _TABLE_THRESHOLDS)],
        (
            [rate, name, *(f"{p:.3f}" for p in table[k])]
            for k, rate in enumerate(_TABLE_RATES)
            for name, table in tables.items()
        ),
    )
    report.figure("confidence-curves", figures.curves(risks, brute.confidence, _TABLE_THRESHOLDS))
    report.figure("confidence-map", figures.confidence_maps(maps, rates, thresholds))


def _advise(
    report: StudyReport, risks: dict[str, QuickRisk], brute: BruteForce, fine: BruteForce, budget: PressureSize
) -> None:
    settings = {
        "brute force": brute.setting(THRESHOLD, WANTED),
        "umfast": risks["umfast"].setting(THRESHOLD, WANTED),
        "umfast, error-aware": risks["umfast"].setting(THRESHOLD, WANTED, error_aware=True),
        "umfast at a finer level, error-aware": risks["finer"].setting(THRESHOLD, WANTED, error_aware=True),
        "paper": risks["paper"].setting(THRESHOLD, WANTED),
    }
    advice = {
        name: {"rate": rate, "fine_confidence": None if rate is None else fine.confidence(rate, THRESHOLD)}
        for name, rate in settings.items()
    }
    report.results["advice"] = advice
    report.section(
        "The lowest safe rate",
        f"The smallest rate with {100 * WANTED:g} % confidence of a head under {1e3 * THRESHOLD:g} mm, and the "
        f"confidence it really has, by brute force at {budget.fine['terms']} terms and {budget.fine['cells']} cells. "
        f"The finer surrogate has {budget.level_runs[0]} runs at {budget.levels[0]} and {budget.level_runs[1]} at "
        f"{budget.levels[1]}, so far less of its caution is for truncation.",
    )
    report.table(
        ["advised by", "rate (m³/s)", "on the fine model"], ([name, *row.values()] for name, row in advice.items())
    )


def _rare_excess(report: StudyReport, found: Reliability, brute: BruteForce) -> None:
    """Compare the chance of too high a head at a cautious rate with its count among many solves."""
    excesses, (low, high) = round(len(brute.heads) * (1 - brute.confidence(CAUTIOUS_RATE, THRESHOLD))), found.interval
    counted, runs = excesses / len(brute.heads), found.surrogate.total_runs
    report.results["rare_excess"] = {
        "umfast": found.probability,
        "interval": [low, high],
        "runs": runs,
        "brute force": counted,
    }
    report.section(
        "A rare excess", f"The chance of a head over {1e3 * THRESHOLD:g} mm at a rate of {CAUTIOUS_RATE:g} m³/s."
    )
    likely = [f"{gammaincinv(excesses + 0.5, level) / len(brute.heads):.2g}" for level in (0.025, 0.975)]
    report.table(
        ["by", "runs", "probability", "likely from", "to"],
        [
            ["umfast", runs, f"{found.probability:.2g}", f"{low:.2g}", f"{high:.2g}"],
            ["brute force", len(brute.heads), f"{counted:.2g}", *likely],
        ],
    )


def run_study(folder: Path, quick: bool) -> Path:
    budget, report = QUICK if quick else FULL, StudyReport(folder, "Pressure management")
    with launched("darcy", "--workers", 1 if quick else 2) as server:
        calibration = calibrate(server.url, budget.level, ["terms", "cells"], progress=True)
        bound, stored = calibration.info()["bound"], calibration if calibration.bound() is not None else None
        shared: dict[str, Any] = {"n": budget.nodes, "config": budget.level, "calibration": stored, "progress": True}
        surrogates = {"umfast": fit(server.url, **shared, method="polar")}
        with poor_on_purpose():
            surrogates["paper"] = fit(server.url, **shared, method="tent", gradients=False, transform="none")
            surrogates["finer"] = fit(
                server.url, levels=budget.levels, runs=budget.level_runs, calibration=stored, progress=True
            )
        with reporting(True) as reporter:
            shares = ((budget.level, 1), (budget.fine, 2), (budget.finest, 64))
            brute, fine, finest = (BruteForce(server.url, c, budget.samples // share, reporter) for c, share in shares)
            many = BruteForce(server.url, budget.level, budget.tail_samples, reporter)
        spec = f"rate=fixed({CAUTIOUS_RATE}), normal(0,1)*{budget.level['terms']}"
        with poor_on_purpose():
            rare = reliability(server.url, spec, budget.tail_runs, above=THRESHOLD, config=budget.level, progress=True)
    surrogates["umfast"].save(folder / "darcy.npz")
    calibration.save(folder / "calibration.json")
    measured = float(np.sqrt(np.mean((brute.heads[: len(finest.heads)] - finest.heads) ** 2)))
    errors = {name: surrogate.error for name, surrogate in surrogates.items()}
    report.results |= {"bound": bound, "measured_rmse": measured, "error": errors}
    report.section(
        "The problem",
        "Fluid is injected at one well and extracted at another, in rock whose permeability is a random field. "
        f"The surrogates use {budget.nodes} nodes at {budget.level['terms']} terms and {budget.level['cells']} cells, "
        f"and have validated errors of {errors['umfast']:.2g} (umfast) and {errors['paper']:.2g} (the recipe of "
        f"Sorokin and others, 2023). Brute force uses {budget.samples} fields.",
    )
    report.figure("field-and-pressure", figures.field_and_pressure())
    report.section(
        "Discretisation error",
        f"The bound on the RMSE at this level, and the RMSE measured against {budget.finest['terms']} terms and "
        f"{budget.finest['cells']} cells.",
    )
    report.table(["bound (m)", "measured (m)", "ratio"], [[bound, measured, bound and bound / measured]])
    report.figure("fields-by-level", figures.fields_by_level())
    report.figure("error-decay", decay_figure(calibration))
    risks = {name: QuickRisk(surrogate, "rate") for name, surrogate in surrogates.items()}
    _compare(report, {name: risks[name] for name in ("umfast", "paper")}, brute)
    _advise(report, risks, brute, fine, budget)
    _rare_excess(report, rare, many)
    return report.write()
