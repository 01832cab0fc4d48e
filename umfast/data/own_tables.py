"""Making sure that a table of runs is replaced only by the job that made it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock, Timeout

from umfast_client.execution.verifier import SourceVerifier
from umfast_client.store.journal import journals_beside, stored_contents
from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.files.tables.export import Rows, rows_in, rows_of, runs_as_csv, would_be_lost
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.runs import Runs, first_orders
from umfast_surrogate.strategies.at_points import AtPoints

from ..jobs.frame import OpenJob


def _empty_table(inputs: Inputs, points: Array, outputs: list[str], gradients: bool) -> Rows:
    orders = first_orders(len(inputs), gradients)
    runs = Runs(points, np.full((len(points), len(orders), len(outputs)), np.nan), orders)
    return rows_of(runs_as_csv(inputs, outputs, runs))


def require_own_points(path: PathLike | None, inputs: Inputs, points: Array) -> list[int]:
    """Raise unless the file has only points that the job will run. Return the index of each row's point."""
    old = rows_in(path)
    if path is None or not old:
        return []
    header, *rows = _empty_table(inputs, points, [], gradients=False)
    known = {tuple(row): index for index, row in enumerate(rows)}
    found = [known.get(tuple(row[: len(header)]), -1) for row in old[1:]]
    if old[0][: len(header)] != header or -1 in found:
        raise would_be_lost(path, "holds something other than runs at these points")
    return found


def _journalled_values(job: OpenJob, model: SourceVerifier) -> tuple[set[float], bool]:
    """Return the results in this model's journals of the table, and whether another model or config has one."""
    assert job.settings.stem is not None
    values: set[float] = set()
    has_others = False
    for path in journals_beside(job.settings.stem):
        with suppress(sqlite3.Error, LookupError):
            subject, runs = stored_contents(path)
            if (subject["model"], subject["config"]) == (model.subject["model"], model.subject["config"]):
                values.update(value for run in runs for value in run.value.tolist())
            else:
                has_others = True
    return values, has_others


def require_own_table(job: OpenJob, strategy: AtPoints) -> None:
    """Raise if the table that the job would replace has columns, points or results that are not the job's.

    A journal shows whose results they are. If the user has deleted it, one of the runs is made again.
    """
    path, inputs = job.settings.save_to, strategy.inputs
    indices = require_own_points(path, inputs, strategy.points)
    if path is None or not indices:
        return
    header, *rows = rows_in(path)
    outputs = strategy.origin.names(inputs)
    (columns, _) = _empty_table(inputs, strategy.points[:1], outputs, job.source.signature.differentiable)
    if not set(header) <= set(columns):
        raise would_be_lost(path, "has columns that this job does not write")
    try:
        cells = (dict(zip(header, row, strict=True)) for row in rows)
        values = np.array([[float(row.get(name) or "nan") for name in outputs] for row in cells])
    except ValueError:
        raise would_be_lost(path, "has been edited") from None
    model = SourceVerifier(job.source)
    journalled, has_others = _journalled_values(job, model)
    if set(values[np.isfinite(values)].tolist()) <= journalled:
        return
    has_result = np.isfinite(values).any(axis=1)
    points = inputs.whole(strategy.points[indices][has_result])
    if has_others or model.still_gives(points, values[has_result], outputs=strategy.origin.chosen) is None:
        raise would_be_lost(path, "holds the runs of another model or config")


@contextmanager
def writing_alone(stem: Path | None) -> Iterator[None]:
    """Raise if another job is making the same table. The lock lies beside the journals, which need locks too."""
    if stem is None:
        yield
        return
    lock = FileLock(f"{stem}.lock", blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise UmfastError(f"Another job is making {stem.name}. Choose another name for the table.") from None
    try:
        yield
    finally:
        with suppress(OSError):
            os.unlink(lock.lock_file)
        lock.release()
