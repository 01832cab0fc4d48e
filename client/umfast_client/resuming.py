"""Finding the journal of a job, and making sure that it is still true of the model."""

import glob
import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.protocol.calls import Request

from .faults import SourceLost, WrongGradient
from .journal import Journal, journal_path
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


def _still_true(journal: Journal, source: Source, stream: str) -> bool:
    """Only a job that was cut short on the same source is trusted. Otherwise one stored run is made again."""
    same_source = bool(source.identity) and journal.fact("source") == source.identity
    if same_source and (source.pinned or journal.fact("ended") != "yes"):
        return True
    for _, point, value, jacobian in list(journal.runs(stream, 0, 64))[:1]:
        if not reproduces(source, point, value, Request()):
            return False
        comparable = jacobian.size and source.signature.differentiable
        if comparable and not reproduces(source, point, jacobian, Request(values=False, jacobian=True)):
            journal.forget_jacobians()
    return True


def attach_journal(sampler: Sampler, output: PathLike, job: dict[str, Any], stream: str, quiet: bool = False) -> None:
    """Give the sampler this job's journal beside `output`. `stream` holds runs to check the model against.

    With `quiet`, other journals beside the same output are expected and not mentioned.
    """
    source, note = sampler.source, sampler.reporter.note
    signature, config = source.signature, source.description.full_config
    job = {"model": source.name, "config": config, "sizes": [signature.input_sizes, signature.output_sizes], **job}
    for generation in count():
        journal = Journal(journal_path(output, job, generation), job)
        try:
            if _still_true(journal, source, stream):
                sampler.journal = journal
                break
        finally:
            if sampler.journal is None:
                journal.close()
        note(f"The model no longer gives the results in {journal.path}; that journal is left alone.")
        quiet = True
    journal.set_fact("source", source.identity)
    journal.set_fact("ended", "no")
    if len(journal):
        note(f"Going on from {len(journal)} runs in {journal.path}.")
    elif not quiet and (others := set(glob.glob(f"{glob.escape(str(output))}.*.journal")) - {str(journal.path)}):
        note(f"Left alone, being of another model, config or design: {', '.join(sorted(others))}.")


@contextmanager
def closing_journal(sampler: Sampler) -> Iterator[None]:
    """Close the sampler's journal, noting whether the job ended or was cut short.

    After a job has ended, in success or because of the model, the user may well change the model.
    """
    ended = False
    try:
        yield
        ended = True
    except UmfastError as error:
        ended = not isinstance(error, SourceLost)
        if isinstance(error, WrongGradient) and sampler.journal is not None:
            sampler.journal.forget_jacobians()
        raise
    finally:
        with sampler.lock:
            if sampler.journal is not None:
                if ended:
                    sampler.journal.set_fact("ended", "yes")
                sampler.journal.close()


def digest(array: Array) -> str:
    """A short name for numbers that does not depend on their last digits."""
    return hashlib.sha256(np.asarray(array, "<f4").tobytes()).hexdigest()[:16]
