"""Finding the journal of a model, and making sure that it is still true of it."""

import glob
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.protocol.calls import Request

from .faults import WrongGradient
from .journal import Journal, Subject, journal_path, version_1_entries
from .ledger import WHOLE, Entry
from .sampler import Sampler
from .source import Source


def reproduces(source: Source, point: Array, stored: Array, request: Request, slack: Array | float = 0.0) -> bool:
    """Whether the model still gives this value, or this Jacobian, to within `slack`.

    After a mismatch, a second run tells a noisy model from a changed one. A run that fails shows nothing.
    """

    def run() -> Array:
        batch = source.run(point[None].copy(), request)
        return (batch.values if request.values else batch.jacobians).ravel()

    first = run()
    gap = abs(first - stored) - slack - 1e-9 * abs(stored)
    return not (gap > 0).any() or not gap.max() > 50 * abs(run() - first).max()


def _still_true(entries: list[Entry], source: Source) -> list[Entry] | None:
    """The entries that hold: all, those without Jacobians, or None. One stored run is made again to see."""
    for point, name, value, jacobian in [entry for entry in entries if entry.value.size][:1]:
        if not reproduces(source, point, value, Request()):
            return None
        comparable = name == WHOLE and jacobian.size and source.signature.differentiable
        if comparable and not reproduces(source, point, jacobian, Request(values=False, jacobian=True)):
            return [entry._replace(jacobian=np.zeros(0)) for entry in entries]
    return entries


def _open_true_journal(sampler: Sampler, output: PathLike, subject: Subject) -> tuple[Journal, list[Entry]]:
    source = sampler.source
    for generation in count():
        journal = sampler.journal = Journal(journal_path(output, subject, generation), subject)
        entries = journal.entries()
        trusted = source.pinned and journal.fact("source") == source.identity
        if (holding := entries if trusted else _still_true(entries, source)) is not None:
            if holding is not entries:
                journal.forget_jacobians()
            journal.set_fact("source", source.identity)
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
            if (holding := _still_true(entries, sampler.source)) is None:
                sampler.reporter.note(f"The model no longer gives the results in {path}; that journal is left alone.")
            journal.store(holding or [])
            journal.set_fact(mark, "yes")
            taken += holding or []
    return taken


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
        if sampler.journal is not None:
            sampler.journal.forget_jacobians()
        raise
    finally:
        with sampler.lock:
            if sampler.journal is not None:
                sampler.journal.close()
