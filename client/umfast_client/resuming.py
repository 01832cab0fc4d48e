"""Finding the journal of a job, and making sure that it is still true of the model."""

import glob
import hashlib
from itertools import count
from typing import Any

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.files import PathLike
from umfast_surrogate.model_calls import Request

from .journal import Journal, journal_path
from .sampler import Sampler
from .source import Source


def reproduces(source: Source, point: Array, value: Array) -> bool:
    """Whether the model still gives this value here. A second run tells a noisy model from a changed one."""

    def run() -> Array:
        return source.run(point[None].copy(), Request()).values[0]

    first = run()
    gap = abs(first - value).max()
    return not gap > 1e-9 * abs(value).max() or not gap > 50 * abs(run() - first).max()


def _still_true(journal: Journal, source: Source, stream: str) -> bool:
    """An interrupted job on the same source is trusted. Otherwise one stored run is made again."""
    if journal.fact("source") == source.identity and (source.pinned or journal.fact("finished") != "yes"):
        return True
    stored = [(point, value) for _, point, value, _ in journal.runs(stream, 0, 64)]
    return not stored or reproduces(source, *stored[0])


def attach_journal(
    sampler: Sampler, output: PathLike, job: dict[str, Any], stream: str, quiet: bool = False
) -> None:
    """Give the sampler this job's journal beside `output`. `stream` holds runs to check the model against.

    With `quiet`, other journals beside the same output are expected and not mentioned.
    """
    source, note = sampler.source, sampler.reporter.note
    signature, config = source.signature, source.description.full_config
    job = {
        "model": source.name,
        "config": config,
        "sizes": [signature.input_sizes, signature.output_sizes],
        **job,
    }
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
    journal.set_fact("finished", "no")
    if len(journal):
        note(f"Going on from {len(journal)} runs in {journal.path}.")
    elif not quiet and (
        others := set(glob.glob(f"{glob.escape(str(output))}.*.journal")) - {str(journal.path)}
    ):
        note(f"Left alone, being of another model, config or design: {', '.join(sorted(others))}.")


def mark_finished(sampler: Sampler) -> None:
    if sampler.journal is not None:
        sampler.journal.set_fact("finished", "yes")


def digest(*arrays: Array) -> str:
    """A short name for numbers that does not depend on their last digits."""
    return hashlib.sha256(b"".join(np.asarray(array, "<f4").tobytes() for array in arrays)).hexdigest()[:16]
