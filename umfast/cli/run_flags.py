"""What the commands that run a model share."""

import inspect
import json
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import umfast

from ..jobs.options import run_options

Command = Callable[..., None]


def json_object(text: str | None, option: str) -> Any:
    try:
        return json.loads(text or "{}")
    except (ValueError, RecursionError) as error:
        raise umfast.UmfastError(f"{option} must be JSON, like '{{\"terms\": 8}}': {error}.") from None


def note(text: str) -> None:
    print(text, file=sys.stderr)


@dataclass(frozen=True)
class RunFlags:
    """A command's flags that say how its model is run. `values` has them under the names of `RunOptions`."""

    values: dict[str, Any]
    scheduler: str | None

    @contextmanager
    def running(self, save_to: Path | None) -> Iterator[dict[str, Any]]:
        """Yield the keywords for the job's function.

        Within the block, what the model prints stays out of the results, and its processes cannot outlive the job.
        """
        from umfast_surrogate.workers.processes import ending_children

        from ..sources.cluster import on_cluster

        keywords: dict[str, Any] = self.values | {"save_to": save_to, "progress": True}
        if keywords.get("config") is not None:
            keywords["config"] = json_object(keywords["config"], "--config")
        results = os.dup(1)
        os.dup2(2, 1)
        try:
            with redirect_stdout(sys.stderr), ending_children(), on_cluster(self.scheduler) as executor:
                yield keywords | {"executor": executor}
        except KeyboardInterrupt:
            kept = " Finished runs are in the journal; repeat the command to go on." if save_to else ""
            note(f"Interrupted.{kept}")
            raise Exit(130) from None
        finally:
            os.dup2(results, 1)
            os.close(results)


def _flag(name: str, default: Any, flag: tuple[Any, str | None], meaning: str) -> inspect.Parameter:
    kind, metavar = flag
    option = Option(f"--{name.replace('_', '-')}", metavar=metavar, help=meaning)
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind, option])


def takes_run_flags(*, without: Sequence[str] = ()) -> Callable[[Command], Command]:
    """Give a command a flag for each run option. It gets them together, in its last parameter, `run`."""
    flags = [
        _flag(option.name, option.default, option.metadata["flag"], option.metadata["meaning"])
        for option in run_options(without)
        if option.metadata["flag"]
    ]
    scheduler = _flag("scheduler", None, (str | None, "ADDRESS"), "Run a local model on this Dask cluster.")

    def add_flags(command: Command) -> Command:
        @wraps(command)
        def with_flags(**arguments: Any) -> None:
            run = RunFlags({flag.name: arguments.pop(flag.name) for flag in flags}, arguments.pop(scheduler.name))
            command(**arguments, run=run)

        parameters = [*list(inspect.signature(command).parameters.values())[:-1], *flags, scheduler]
        with_flags.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        with_flags.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return with_flags

    return add_flags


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
