"""Taking the runs out of a saved result or a journal."""

import glob
import sqlite3
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from umfast_client.store.journal import WHOLE_JACOBIAN, stored_contents
from umfast_client.store.run_store import RunStore
from umfast_surrogate.common import UmfastError, listed
from umfast_surrogate.fitting.result import default_output_names
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.loading import load_emulated
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.runs import Runs, first_orders
from umfast_surrogate.runs.matching import find_points

_SQLITE = b"SQLite format 3"


@dataclass(frozen=True)
class Exported:
    """Unless the inputs are `described`, only their number is known. `levels` counts a result's fidelities."""

    inputs: Inputs
    output_names: list[str]
    runs: Runs
    described: bool = True
    levels: int = 1


def _of_journal(path: Path) -> Exported:
    try:
        subject, stored = stored_contents(path)
        size, outputs = map(sum, subject["sizes"])
    except (sqlite3.Error, LookupError, TypeError, ValueError) as error:
        is_held = getattr(error, "sqlite_errorname", "").startswith("SQLITE_BUSY")
        cause = "a job is using it. Export a copy, with its -wal file, or wait for the job" if is_held else error
        raise UmfastError(f"Cannot read the journal {path}: {str(cause).rstrip('.')}.") from None
    store, names = RunStore((outputs, size)), subject.get("names") or {}
    store.restore(stored)
    points, jacobians = store.values.points, store.jacobians(WHOLE_JACOBIAN, outputs * size)
    data = np.full((len(points), 1 + size * bool(len(jacobians.points)), outputs), np.nan)
    data[:, 0] = store.values.results
    if len(jacobians.points):
        data[find_points(jacobians.points, points), 1:] = jacobians.results.reshape(-1, outputs, size).transpose(
            0, 2, 1
        )
    runs = Runs(points, data, first_orders(size, data.shape[1] > 1))
    inputs = parse_spec(names["inputs"]) if names else None
    if inputs is None or not np.array_equal(inputs.whole(points[:, inputs.varying]), points):
        unknown = parse_spec(f"normal(0,1)*{size}")  # It is an older journal, or its jobs held inputs at other values.
        return Exported(unknown, default_output_names(outputs, unknown), runs, described=False)
    output_names = names["outputs"] if len(names["outputs"]) == outputs else default_output_names(outputs, inputs)
    return Exported(inputs, output_names, runs.in_inputs(np.isin(range(size), inputs.varying)))


def exported(path: Path, level: int | None) -> Exported:
    """Return a file's runs. Those of a multi-fidelity fit are of the `level`, from 1, or by default of the finest."""
    if not path.exists() and (journals := sorted(glob.glob(f"{glob.escape(str(path))}.*.journal"))):
        raise UmfastError(f"{path} has not been written yet. Export its runs from the journal: {listed(journals)}.")
    if path.is_file():
        with path.open("rb") as stream:
            is_journal = stream.read(len(_SQLITE)) == _SQLITE
        if is_journal:
            return _of_journal(path)
    result = load_emulated(path)
    result = (isinstance(result, Posterior) and result.estimate.surrogate) or result
    by_level = (
        [result.estimate.runs] if isinstance(result, Posterior) else [own.runs for own in (*result.levels, result)]
    )
    if level is not None and not 1 <= level <= len(by_level):
        raise UmfastError(f"--level must be from 1 to {len(by_level)}, since {path} has that many, not {level}.")
    names = result.origin.names(result.inputs)
    return Exported(result.inputs, names, by_level[(level or 0) - 1], levels=len(by_level))
