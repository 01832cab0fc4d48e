"""What a user waits for: commands, first-use compilation, fits, risk queries and the aquifer's samples."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from time import sleep

import numpy as np
import umbridge

import umfast
from umfast.sources.launch import launched
from umfast_server.models import built_in
from umfast_surrogate.common import Array
from umfast_surrogate.files.tables.results import read_results
from umfast_surrogate.files.tables.text import as_csv, read_table
from umfast_surrogate.gp.linalg.resources import THREADS
from umfast_surrogate.methods import fast_method

from .ensembles import smooth
from .measure import duration, header, in_fresh_process, row, seconds, timed
from .problems import BOREHOLE, DARCY_8, DARCY_32, PISTON, Problem

_SMALL_FITS = (
    "borehole --runs 100 --no-gradients",
    "ishigami --runs 40",
    "donut -n 32",
    f"{__name__}:slow_piston --runs 60",
)


def _command(*arguments: str, **environment: str) -> float:
    command = [sys.executable, "-m", "umfast", *arguments]
    return timed(partial(subprocess.run, command, check=True, capture_output=True, env=os.environ | environment))[0]


def _within(work: str, time: float, limit: float, note: str = "") -> None:
    row(work, duration(time) + note, duration(limit), met=time <= limit)


def _slow_piston(x: Array) -> Array:
    sleep(0.2)
    return PISTON.run(x[None]).values[0]


slow_piston = umfast.model(_slow_piston, PISTON.inputs, name="piston", outputs=1)


def _first_use(fit: str, stem: str) -> None:
    first, later = (_command("fit", *fit.split(), "-o", f"{stem}-{k}.npz", NUMBA_CACHE_DIR=stem) for k in range(2))
    _within(f"`umfast fit {fit}`: first use less a later one", first - later, 6, f" (later: {duration(later)})")


def _fit(problem: Problem, path: str) -> float:
    method = fast_method(problem.inputs.bounded).name
    problem.fit(n=16, method=method)  # loads the compiled loops
    time, surrogate = timed(partial(problem.fit, n=4096, method=method))
    surrogate.save(path)
    return time


def _solver_samples() -> float:
    model, rng = built_in("aquifer-travel-time"), np.random.default_rng(0)
    return timed(lambda: [model.values(rng.standard_normal((500, 2601)), {"log": False}) for _ in range(100)])[0]


def _risk(path: str) -> None:
    query = ("risk", path, "--control", "rate", "--threshold", "0.0005")
    _within("a first `umfast risk` on that darcy surrogate", float(np.median([_command(*query) for _ in range(3)])), 5)
    with launched(path, "--control", "rate") as server:
        model, thresholds = umbridge.HTTPModel(server.url, "darcy-confidence"), iter(np.linspace(0, 2e-3, 32))
        _within(
            "a further threshold on the served confidence",
            seconds(lambda: model([[0.005, next(thresholds)]]), 31),
            0.05,
        )


def _answers(folder: str) -> None:
    """Time `analyze` and `plot` against the fit, on 150 runs of a model with 10 inputs and 5 outputs."""
    outputs = [smooth(np.random.default_rng([5, k]), 10) for k in range(5)]
    fit = partial(umfast.fit, lambda x: np.concatenate([own(x[None]) for own in outputs]), "uniform(0,1)*10", runs=150)
    fitting, surrogate = timed(fit)
    surrogate.save(path := f"{folder}/answers.npz")
    for verb, options in (("analyze", ()), ("plot", ("--out", folder))):
        work = f"`umfast {verb}` on 150 runs of 10 inputs and 5 outputs"
        _within(work, _command(verb, path, *options), fitting, f" (the fit: {duration(fitting)})")


def _aquifer() -> None:
    time, peak = in_fresh_process(_solver_samples)
    row(
        "50,000 travel times from the solver",
        f"{duration(time)}, {peak:.2f} GB",
        "240 s, 2 GB",
        met=time < 240 and peak < 2,
    )
    x, surrogate = np.random.default_rng(0).standard_normal((2000, 2601)), umfast.fit("aquifer", n=1024)
    solving, emulating = (seconds(partial(built_in("aquifer").values, x, {}), 3), seconds(partial(surrogate.mean, x)))
    measured = f"{solving / emulating:.1f} ({duration(solving / len(x))} and {duration(emulating / len(x))})"
    row("cost of solving aquifer's heads over emulating them", measured, "20", met=solving >= 20 * emulating)


def _beside_busy_processes(path: str) -> None:
    """One for each core."""
    fit = "fit", "piston", "-n", "256", "-o"
    one = {"OPENBLAS_NUM_THREADS": "1", "NUMBA_NUM_THREADS": "1"}
    with ExitStack() as stack:
        for _ in range(THREADS):
            stack.callback(stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"])).kill)
        default, serial = _command(*fit, f"{path}a"), _command(*fit, f"{path}b", **one)
    measured = f"{default / serial:.2f} ({duration(default)} and {duration(serial)})"
    row("`fit piston -n 256` on busy cores: default threads over one", measured, "1.15", met=default <= 1.15 * serial)


def _reading_time(folder: str, rows: int, suffix: str) -> float:
    """Rows of nine numbers."""
    import openpyxl

    path, names = f"{folder}/table.{suffix}", list("abcdefghy")
    numbers = np.random.default_rng(0).random((rows, 9)).tolist()
    if suffix == "csv":
        Path(path).write_text(as_csv(names, numbers))
    else:
        sheet = (book := openpyxl.Workbook(write_only=True)).create_sheet()
        for cells in [names, *numbers]:
            sheet.append(cells)
        book.save(path)
    return seconds(lambda: read_results([read_table(path)], None), 5)


def reading(folder: str) -> None:
    """In fresh processes: among the peers' many objects, Python's garbage collector would set the pace."""
    for suffix in ("csv", "xlsx"):
        short, long = (in_fresh_process(_reading_time, folder, rows, suffix)[0] for rows in (2000, 20_000))
        measured = f"{long / short:.1f} ({duration(long)} and {duration(short)})"
        row(f"reading 20,000 rows of .{suffix} over 2000", measured, "15", met=long <= 15 * short)


def run() -> None:
    header("work", "measured", "target")
    _within("`umfast --help`", float(np.median([_command("--help") for _ in range(5)])), 0.5)
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/s.npz"
        for number, fit in enumerate(_SMALL_FITS):
            _first_use(fit, f"{folder}/{number}")
        _within(
            "`umfast demo`, compiling everything",
            _command("demo", "--out", folder, NUMBA_CACHE_DIR=f"{folder}/demo"),
            90,
        )
        for problem, limit in ((BOREHOLE, 2), (DARCY_8, 10), (DARCY_32, 60)):
            time, peak = in_fresh_process(_fit, problem, path)
            work = f"sampling and fitting {problem}, 4096 nodes, by its fast method"
            row(work, f"{duration(time)}, {peak:.2f} GB", f"{limit} s, 4 GB", met=time <= limit and peak < 4)
        _risk(path)
        _answers(folder)
        reading(folder)
        _beside_busy_processes(path)
        _within("`umfast study pressure`", _command("study", "pressure", "--out", folder), 300)
    _aquifer()
