"""Finding the journal of a model, and making sure that it is still true of it."""

import glob
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path
from typing import Protocol

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike

from ..faults import WrongGradient
from .journal import OUTDATED, OVERLAPPED, WHOLE_JACOBIAN, Journal, StoredRun, Subject, journal_path, version_1_runs
from .run_store import RunStore
from .signals import noting_outside_signals
from .twins import Twins

_TWIN_RUNS = 10_000  # Twins are sought among this many of the latest runs, which keeps a huge journal quick to open.
_LAST_RUNS = 256  # The run that is made again is chosen among this many of the latest.


class Verifier(Protocol):
    """A model that can make stored runs again. `pinned` names code whose results cannot change, and is else empty."""

    subject: Subject
    shape: tuple[int, int]
    pinned: str
    differentiable: bool
    in_this_process: bool

    def still_gives(self, points: Array, values: Array) -> int | None: ...
    def still_gives_jacobian(self, point: Array, value: Array, jacobian: Array) -> bool: ...
    def gives_at_both(self, points: Array, value: Array) -> bool: ...
    def still_calls_impossible(self, point: Array) -> bool: ...


def journal_stem(output: PathLike | None, folder: PathLike | None) -> Path | None:
    """Return what journals are named after: the output file, or its name in another folder."""
    if folder is not None and output is None:
        raise UmfastError("A folder for the journal needs a file to save to, after which the journal is named.")
    if folder is not None and not Path(folder).is_dir():
        raise UmfastError(f"The folder for the journal, {folder}, does not exist.")
    return None if output is None else Path(output) if folder is None else Path(folder, Path(output).name)


def _twins_are_true(runs: list[StoredRun], model: Verifier) -> bool:
    """Make two stored runs again that share a result, which overlapping runs of an interrupted job may have caused."""
    twins = Twins()
    for run in runs[-_TWIN_RUNS:]:
        twins.add(run.point, run.value)
    return twins.pair is None or model.gives_at_both(*twins.pair)


def _still_true(runs: list[StoredRun], model: Verifier, overlapped: bool = False) -> list[StoredRun] | None:
    """Make one stored run again. Return the runs themselves if it agrees, their values if only that does, or None."""
    valued = [run for run in runs if (run.value.size, run.point.size) == model.shape]
    with_gradients = [
        run for run in valued if run.name == WHOLE_JACOBIAN and run.jacobian.size and model.differentiable
    ]
    if not (latest := (with_gradients or valued)[-_LAST_RUNS:]):
        return runs
    row = model.still_gives(np.array([run.point for run in latest]), np.array([run.value for run in latest]))
    if row is None:
        return None
    if overlapped and not _twins_are_true(valued, model):
        return None
    point, _, value, jacobian = latest[row]
    if with_gradients and not model.still_gives_jacobian(point, value, jacobian):
        return [run._replace(jacobian=np.zeros(0)) for run in runs]
    return runs


def _open_true_journal(
    model: Verifier, stem: Path, note: Callable[[str], None], cleanup: ExitStack
) -> tuple[Journal, list[StoredRun]]:
    """Return the first journal that the model still bears out, which may be a new one, and its runs."""
    for generation in count():
        journal = Journal(journal_path(stem, model.subject, generation), model.subject)
        cleanup.callback(journal.close)
        runs, trusted = journal.runs(), model.pinned and journal.fact("source") == model.pinned
        overlapped = json.loads(journal.fact(OVERLAPPED) or "false")
        holding = None if journal.fact(OUTDATED) else runs if trusted else _still_true(runs, model, overlapped)
        if holding is not None:
            if holding is not runs:
                journal.forget_jacobians()
            journal.set_fact("source", model.pinned)
            return journal, holding
        journal.close()
        note(f"The model no longer gives the results in {journal.path}; that journal is left alone.")
    raise AssertionError("an empty journal always holds")


def _other_journals(stem: Path, held: Sequence[Journal]) -> list[Path]:
    """Return the journals beside the output that this job does not hold. Reading a held one would wait for its lock."""
    found = set(map(Path, glob.glob(f"{glob.escape(str(stem))}.*.journal")))
    return sorted(found - {journal.path for journal in held})


def _take_over_version_1(
    model: Verifier, journal: Journal, others: list[Path], note: Callable[[str], None]
) -> list[StoredRun]:
    """Copy the runs of older journals, each once, if the model still gives them."""
    taken = []
    for path in others:
        mark = f"read {path.name}"
        if not journal.fact(mark) and (runs := version_1_runs(path, model.subject)):
            if (holding := _still_true(runs, model)) is None:
                note(f"The model no longer gives the results in {path}; that journal is left alone.")
            journal.store(holding or [])
            journal.set_fact(mark, "yes")
            taken += holding or []
    return taken


def _checked_for_impossible(runs: list[StoredRun], model: Verifier, journal: Journal, wanted: bool) -> list[StoredRun]:
    """Keep the impossible points if they are `wanted`, and the model has not been mended at the last of them."""
    impossible = [run for run in runs if run.is_impossible and run.point.size == model.shape[1]]
    if impossible and wanted:
        if model.still_calls_impossible(impossible[-1].point):
            return runs
        journal.forget_impossible()
    return [run for run in runs if not run.is_impossible]


@contextmanager
def opened_stores(
    models: Sequence[Verifier], stem: Path | None, note: Callable[[str], None], keep_impossible: bool = False
) -> Iterator[list[RunStore]]:
    """Yield a store for each model. With a `stem`, each knows the runs in its journal, and adds to them."""
    if stem is None:
        yield [RunStore(model.shape) for model in models]
        return
    with ExitStack() as cleanup:
        journals = [_open_true_journal(model, stem, note, cleanup) for model in models]
        others = _other_journals(stem, [journal for journal, _ in journals])
        watching = any(model.in_this_process for model in models)
        stopped = watching and cleanup.enter_context(noting_outside_signals(Path(f"{stem}.stopped")))
        stores = [RunStore(model.shape, journal, stopped) for model, (journal, _) in zip(models, journals)]
        for model, store, (journal, runs) in zip(models, stores, journals):
            cleanup.callback(_close, store)
            runs = _checked_for_impossible(runs, model, journal, keep_impossible)
            store.restore([*runs, *_take_over_version_1(model, journal, others, note)])
            if stored := len(store.values.points):
                note(f"Going on from {stored} runs in {journal.path}.")
        try:
            yield stores
        except WrongGradient:
            for journal, _ in journals:
                journal.forget_jacobians()
            raise


def _close(store: RunStore) -> None:
    """Threads that an interrupt has left behind may still be writing, so the lock is taken first."""
    assert store.journal is not None
    with store.lock:
        store.journal.close()
