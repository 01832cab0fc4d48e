"""What the commands that run a model share."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from typer import Exit

import umfast


def json_object(text: str | None, option: str) -> Any:
    try:
        return json.loads(text or "{}")
    except (ValueError, RecursionError) as error:
        raise umfast.UmfastError(f"{option} must be JSON, like '{{\"terms\": 8}}': {error}.") from None


def note(text: str) -> None:
    print(text, file=sys.stderr)


@contextmanager
def running_a_model(
    scheduler: str | None, concurrency: int | None, workers: int | None, journalled: bool = True
) -> Iterator[dict[str, Any]]:
    """Keep the model's subprocesses from outliving a stopped job, and what they print out of the results."""
    from umfast_surrogate.protocol.processes import ending_children

    from ..cluster import on_cluster

    results = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr), ending_children(), on_cluster(scheduler) as executor:
            yield {"executor": executor, "concurrency": concurrency, "workers": workers}
    except KeyboardInterrupt:
        note(
            "Interrupted. Finished runs are in the journal; repeat the command to go on."
            if journalled
            else "Interrupted."
        )
        raise Exit(130) from None
    finally:
        os.dup2(results, 1)
        os.close(results)


def correlation_table(path: Path | None) -> Any:
    from umfast_surrogate.files.tables.observed import read_labelled

    return None if path is None else read_labelled(path)


def numbers(text: str | None, option: str, kind: type = int) -> Any:
    """One number, or a list of those between commas."""
    try:
        found = [kind(part) for part in text.split(",")] if text is not None else [None]
    except ValueError:
        wanted = "whole numbers" if kind is int else "numbers"
        raise umfast.UmfastError(f"{option} takes {wanted}, with commas between several, not '{text}'.") from None
    return found if len(found) > 1 else found[0]
