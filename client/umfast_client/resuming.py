"""Finding the journal of a model, and making sure that it is still true of it."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np

from umfast_surrogate.common import UmfastError
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.runs import Runs

from .faults import WrongGradient
from .journal import Journal, Subject, journal_path, version_1_entries
from .ledger import WHOLE, Entry
from .sampler import Sampler
from .suspects import Suspects

_WITNESSES = 256  # the last runs, among which one is chosen


def _still_true(entries: list[Entry], sampler: Sampler) -> list[Entry] | None:
    """The entries that hold: all, those without Jacobians, or None. One stored run is made again to see."""
    signature = sampler.source.signature
    valued = [entry for entry in entries if (entry.value.size, entry.point.size) == signature.shape]
    sloped = [entry for entry in valued if entry.name == WHOLE and entry.jacobian.size and signature.differentiable]
    if not (witnesses := (sloped or valued)[-_WITNESSES:]):
        return entries
    row = sampler.still_gives(
        np.array([entry.point for entry in witnesses]), np.array([entry.value for entry in witnesses])
    )
    if row is None:
        return None
    point, _, value, jacobian = witnesses[row]
    if sloped and not sampler.still_gives_jacobian(point, value, jacobian):
        return [entry._replace(jacobian=np.zeros(0)) for entry in entries]
    return entries


def _open_true_journal(sampler: Sampler, output: PathLike, subject: Subject) -> tuple[Journal, list[Entry]]:
    source = sampler.source
    for generation in count():
        journal = sampler.books.journal = Journal(journal_path(output, subject, generation), subject)
        entries = journal.entries()
        trusted = source.pinned and journal.fact("source") == source.pinned
        if (holding := entries if trusted else _still_true(entries, sampler)) is not None:
            if holding is not entries:
                journal.forget_jacobians()
            journal.set_fact("source", source.pinned)
            sampler.books.suspects = Suspects(journal)
            return journal, holding
        journal.close()
        sampler.reporter.note(f"The model no longer gives the results in {journal.path}; that journal is left alone.")
    raise AssertionError("an empty journal always holds")


def _take_over_version_1(sampler: Sampler, journal: Journal, output: PathLike, subject: Subject) -> list[Entry]:
    """Copy the runs of older journals beside the output, each once, if the model still gives them."""
    taken = []
    for path in map(Path, sorted(glob.glob(f"{glob.escape(str(output))}.*.journal"))):
        mark = f"read {path.name}"
        if path != journal.path and not journal.fact(mark) and (entries := version_1_entries(path, subject)):
            if (holding := _still_true(entries, sampler)) is None:
                sampler.reporter.note(f"The model no longer gives the results in {path}; that journal is left alone.")
            journal.store(holding or [])
            journal.set_fact(mark, "yes")
            taken += holding or []
    return taken


def journal_stem(output: PathLike | None, folder: PathLike | None) -> Path | None:
    """What journals are named after: the output file, or its name in another folder."""
    if folder is not None and output is None:
        raise UmfastError("A folder for the journal needs a file to save to, after which the journal is named.")
    if folder is not None and not Path(folder).is_dir():
        raise UmfastError(f"The folder for the journal, {folder}, does not exist.")
    return None if output is None else Path(output) if folder is None else Path(folder, Path(output).name)


@contextmanager
def journalled(sampler: Sampler, output: PathLike | None) -> Iterator[None]:
    """Within this, the sampler knows the runs in the journal beside `output`, and adds to them."""
    source = sampler.source
    signature, config = source.signature, source.description.full_config
    subject = {"model": source.name, "config": config, "sizes": [signature.input_sizes, signature.output_sizes]}
    try:
        if output is not None:
            journal, entries = _open_true_journal(sampler, output, subject)
            sampler.ledger.restore([*entries, *_take_over_version_1(sampler, journal, output, subject)])
            if stored := len(sampler.ledger.values.points):
                sampler.reporter.note(f"Going on from {stored} runs in {journal.path}.")
        yield
    except WrongGradient:
        if sampler.books.journal is not None:
            sampler.books.journal.forget_jacobians()
        raise
    finally:
        with sampler.books.lock:
            if sampler.books.journal is not None:
                sampler.books.journal.close()


def take_over(sampler: Sampler, runs: Runs) -> None:
    """Put an earlier result's runs into the ledger, once the model has shown that it is the same."""
    known, view = runs[runs.valued], sampler.view
    rounding = 1e-3 * np.median(abs(known.values - np.median(known.values, axis=0)), axis=0)  # as a table may have it
    if sampler.still_gives(view.whole(known.points), known.values, 1.5 * rounding, view.chosen) is None:
        raise UmfastError(f"Model '{sampler.source.name}' does not reproduce the stored runs: it is another model.")
    if view.narrows:
        sampler.earlier = runs
        return
    sampler.ledger.values.learn(runs.points, runs.values)
    if len(runs.orders) > 1:
        jacobians = runs.data[:, 1:].transpose(0, 2, 1).reshape(len(runs), -1)
        sampler.ledger.jacobians(WHOLE, jacobians.shape[1]).learn(runs.points, jacobians)
