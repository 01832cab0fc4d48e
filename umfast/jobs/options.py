"""The options that say how a model is run. Each is declared here once, for every function and every command."""

import inspect
import os
import textwrap
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import Field, dataclass, field, fields
from numbers import Integral
from pathlib import Path
from typing import Any, Self, TypeVar

import umfast
from umfast_client.settings import MAX_FAILURES

Function = TypeVar("Function", bound=Callable[..., Any])

_MOST_WORKERS, _MOST_CONCURRENT_RUNS = 256, 1024


def _option(default: Any, kind: str, meaning: str, flag: tuple[Any, str | None] | None = None) -> Any:
    """`kind` is the type in a docstring. An option that commands have too gives its `flag`: a type and a metavar."""
    return field(default=default, metadata={"kind": kind, "meaning": meaning, "flag": flag})


@dataclass(frozen=True)
class RunOptions:
    """What a job's function takes beside its own arguments."""

    model: str | None = _option(None, "str", "The model's name, where a server has several.", (str | None, "NAME"))
    config: dict[str, Any] | None = _option(
        None,
        "dict",
        "The UM-Bridge config that every run gets. A plain function gets its keys as keyword arguments.",
        (str | None, "JSON"),
    )
    failed: float | Sequence[float] | None = _option(
        None,
        "float or list of float",
        "A value that the model returns when it fails. Such a run counts as having no result.",
        (list[float] | None, "VALUE"),
    )
    gradient: Callable[..., Any] | bool | None = _option(
        None,
        "callable or True",
        "The gradient of a plain function. It takes one point, and returns (inputs,) or (outputs, inputs). With True, "
        "the function itself returns (value, gradient).",
    )
    save_to: str | os.PathLike[str] | None = _option(
        None, "path", "The file to write the result to. Runs are journalled beside it, so that the same call resumes."
    )
    journal: str | os.PathLike[str] | None = _option(
        None, "path", "Another folder for the journal, which stores each run.", (Path | None, "DIR")
    )
    reuse: bool = _option(False, "bool", "Take up a journal's runs although the model has changed.", (bool, None))
    workers: int | None = _option(
        None,
        "int",
        "The number of processes that run a local model. With more than one, each has its own copy of the current "
        "folder.",
        (int | None, "N"),
    )
    concurrency: int | None = _option(
        None, "int", "The number of runs under way at once. The default is four for each URL.", (int | None, "N")
    )
    executor: Executor | None = _option(
        None, "concurrent.futures.Executor", "Where a local model runs, such as a process pool or a Dask cluster's."
    )
    token: str | None = _option(
        None,
        "str",
        "The server's bearer token. By default it is the variable UMFAST_TOKEN, for this machine and the hosts in "
        "UMFAST_TOKEN_HOSTS.",
        (str | None, "TEXT"),
    )
    timeout: float | None = _option(
        None,
        "float",
        "The seconds that one run may take. It is then ended with its child processes, and counts as failed. By "
        "default there is no limit.",
        (float | None, "SECONDS"),
    )
    max_failures: float = _option(
        MAX_FAILURES, "float", "The share of the runs that may fail before the job stops.", (float, "SHARE")
    )
    progress: bool | None = _option(
        None, "bool", "Whether to report progress. By default it is shown in a terminal or a notebook."
    )

    def __post_init__(self) -> None:
        from umfast_surrogate.protocol.calls import checked_timeout

        checked_timeout(self.timeout)
        if mistake := self._mistake():
            raise umfast.UmfastError(mistake)

    def _mistake(self) -> str | None:
        workers, concurrency = self.workers, self.concurrency
        if concurrency is not None and not 1 <= concurrency <= _MOST_CONCURRENT_RUNS:
            return f"The concurrency must be from 1 to {_MOST_CONCURRENT_RUNS}, not {concurrency}."
        if workers is not None and not (isinstance(workers, Integral) and 1 <= workers <= _MOST_WORKERS):
            return f"The number of workers must be a whole number from 1 to {_MOST_WORKERS}, not {workers}."
        if workers is not None and (self.executor is not None or concurrency not in (None, workers)):
            return "Give one way to make runs at once: --workers, --concurrency, or a cluster or executor."
        if not 0 <= self.max_failures < 1:
            return f"The share of runs that may fail must be from 0 to under 1, not {self.max_failures}."
        if self.journal is not None and self.save_to is None:
            return "A folder for the journal needs a file to save to, after which the journal is named."
        if self.journal is not None and not Path(self.journal).is_dir():
            return f"The folder for the journal, {self.journal}, does not exist."
        return None

    @classmethod
    def given_to(cls, function: Callable[..., Any], keywords: dict[str, Any]) -> Self:
        """Return the options among a call's keywords. One that the function does not take raises TypeError."""
        inspect.signature(function).bind_partial(**keywords)
        return cls(**keywords)

    @property
    def failure_marks(self) -> list[float]:
        from umfast_surrogate.fitting.options import failure_marks

        return failure_marks(self.failed)


def run_options(without: Sequence[str]) -> list[Field[Any]]:
    return [option for option in fields(RunOptions) if option.name not in without]


def _docstring_entry(option: Field[Any]) -> str:
    default = "optional" if option.default is None else f"default {option.default}"
    meaning = textwrap.indent(textwrap.fill(option.metadata["meaning"], 108), " " * 4)
    return f"{option.name} : {option.metadata['kind']}, {default}\n{meaning}"


def takes_run_options(*, without: Sequence[str] = ()) -> Callable[[Function], Function]:
    """Spell out a function's last parameter, `**run`, in its signature and its docstring."""
    options = run_options(without)

    def spell_out(function: Function) -> Function:
        signature = inspect.signature(function)
        own = list(signature.parameters.values())[:-1]
        added = [
            inspect.Parameter(
                option.name, inspect.Parameter.KEYWORD_ONLY, default=option.default, annotation=option.type
            )
            for option in options
        ]
        function.__signature__ = signature.replace(parameters=[*own, *added])  # type: ignore[attr-defined]
        entries = "\n".join(map(_docstring_entry, options))
        function.__doc__ = (inspect.getdoc(function) or "").replace("\n\nReturns\n", f"\n{entries}\n\nReturns\n", 1)
        return function

    return spell_out
