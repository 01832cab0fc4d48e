"""Finding the journal of a model, and making sure that it is still true of it."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import count
from pathlib import Path
from typing import Protocol

import numpy as np

from umfast_surrogate.common import Array, listed

from ..faults import WrongGradient
from ..settings import JobSettings
from .journal import (
    MADE_BY,
    OUTDATED,
    PINNED,
    USED_AT,
    WHOLE_JACOBIAN,
    Journal,
    StoredRun,
    Subject,
    journal_path,
    journals_beside,
    version_1_runs,
)
from .provenance import Provenance
from .run_store import RunStore
from .signals import noting_outside_signals

Note = Callable[[str], None]

_LAST_RUNS = 256  # The run that is made again is chosen among this many of the latest.
_GENERATIONS = 1000  # A journal is looked for under so many more names than there are journals, as some may be deleted.


class Verifier(Protocol):
    """A model that can make stored runs again. `pinned` names code whose results cannot change, and is else empty."""

    subject: Subject
    provenance: Provenance
    shape: tuple[int, int]
    pinned: str
    differentiable: bool
    in_this_process: bool

    def still_gives(self, points: Array, values: Array) -> int | None: ...
    def still_gives_jacobian(self, point: Array, value: Array, jacobian: Array) -> bool: ...
    def still_calls_impossible(self, point: Array) -> bool: ...


def _still_true(runs: list[StoredRun], model: Verifier) -> list[StoredRun] | None:
    """Make a stored run again. Return the runs themselves if it agrees, their values if only that does, or None."""
    valued = [run for run in runs if (run.value.size, run.point.size) == model.shape]
    with_gradients = [
        run for run in valued if run.name == WHOLE_JACOBIAN and run.jacobian.size and model.differentiable
    ]
    if not (latest := (with_gradients or valued)[-_LAST_RUNS:]):
        return runs
    row = model.still_gives(np.array([run.point for run in latest]), np.array([run.value for run in latest]))
    if row is None:
        return None
    point, _, value, jacobian = latest[row]
    if with_gradients and not model.still_gives_jacobian(point, value, jacobian):
        return [run._replace(jacobian=np.zeros(0)) for run in runs]
    return runs


def _provenance_of(journal: Journal) -> Provenance:
    recorded = journal.fact(MADE_BY)
    return Provenance.from_json(recorded) if recorded else Provenance.of({}, None, ())


def _journals_of(subject: Subject, stem: Path, cleanup: ExitStack) -> list[Journal]:
    """Open the journals of this model and config, and return the one that was used last first."""
    existing = journals_beside(stem)
    names = (journal_path(stem, subject, generation) for generation in range(len(existing) + _GENERATIONS))
    journals = [cleanup.enter_context(closing(Journal(path, subject))) for path in names if path in existing]
    return sorted(journals, key=lambda journal: -float(journal.fact(USED_AT) or 0))


def _new_journal(subject: Subject, stem: Path, cleanup: ExitStack) -> Journal:
    names = (journal_path(stem, subject, generation) for generation in count())
    return cleanup.enter_context(closing(Journal(next(path for path in names if not path.exists()), subject)))


def _runs_that_hold(journal: Journal, model: Verifier, reuse: bool) -> list[StoredRun] | None:
    """Return the journal's runs, or None if they are another model's."""
    if journal.fact(OUTDATED) or _provenance_of(journal).changes_to(model.provenance):
        return None
    runs = journal.runs()
    if reuse or (model.pinned and journal.fact(PINNED) == model.pinned):
        return runs
    holding = _still_true(runs, model)
    if holding is not None and holding is not runs:
        journal.forget_jacobians()
    return holding


def _why_set_aside(journal: Journal, model: Verifier) -> str:
    changes = _provenance_of(journal).changes_to(model.provenance)
    if changes:
        cause = f"The model has changed since the runs in {journal.path} were made, in {listed(changes)}."
    else:
        cause = f"The model no longer gives the results in {journal.path}."
    return f"{cause} That journal is left alone, and another is started. --reuse would take up its runs."


def _reused(old: Journal, known: list[StoredRun], model: Verifier, note: Note) -> list[StoredRun]:
    """Return the old runs at points that are not `known`, less those that would come under another name or label."""
    made_by = _provenance_of(old)
    points = {run.point.tobytes() for run in known}
    new = [run for run in old.runs() if run.point.tobytes() not in points]
    taken = [run for run in new if made_by.keeps_meaning(model.provenance, run.point)]
    if len(taken) < len(new):
        note(f"{len(new) - len(taken)} runs in {old.path} are not reused, since their labels or names have changed.")
    return taken


def _true_journal(model: Verifier, settings: JobSettings, cleanup: ExitStack) -> tuple[Journal, list[StoredRun]]:
    """Return the latest journal that the model still bears out, or else a new one, and its runs."""
    assert settings.stem is not None
    journals = _journals_of(model.subject, settings.stem, cleanup)
    for journal in journals:
        if (runs := _runs_that_hold(journal, model, settings.reuse)) is not None:
            break
    else:
        journal, runs = _new_journal(model.subject, settings.stem, cleanup), []
        if journals and not settings.reuse:
            settings.reporter.note(_why_set_aside(journals[0], model))
    others = [other for other in journals if other is not journal]
    if settings.reuse and others:
        reused = _reused(others[0], runs, model, settings.reporter.note)
        journal.store(reused)
        runs = [*runs, *reused]
    for other in others:
        other.close()
    journal.set_fact(MADE_BY, _provenance_of(journal).updated(model.provenance).as_json())
    journal.set_fact(PINNED, model.pinned)
    journal.set_fact(USED_AT, str(time.time()))
    return journal, runs


def _take_over_version_1(model: Verifier, journal: Journal, others: list[Path], note: Note) -> list[StoredRun]:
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
    models: Sequence[Verifier], settings: JobSettings, keep_impossible: bool = False
) -> Iterator[list[RunStore]]:
    """Yield a store for each model. If the job is saved, each knows the runs in its journal, and adds to them."""
    stem, note = settings.stem, settings.reporter.note
    if stem is None:
        yield [RunStore(model.shape) for model in models]
        return
    with ExitStack() as cleanup:
        journals = [_true_journal(model, settings, cleanup) for model in models]
        others = sorted(journals_beside(stem) - {journal.path for journal, _ in journals})  # A held one is locked.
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
