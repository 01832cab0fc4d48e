"""Progress and warnings: on standard error, or under a notebook's cell."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rich import progress as bars
from rich.console import Console

from umfast_client.reporter import Reporter
from umfast_surrogate.common import UmfastWarning
from umfast_surrogate.surrogate import Surrogate

_LOG_INTERVAL, _STEP_INTERVAL = 10.0, 2.0  # Where there is no terminal for a bar, lines come this many seconds apart.
_NOTEBOOK_INTERVAL = 0.25  # A notebook drops messages that come much faster.


class _Lines(Reporter):
    def note(self, text: str) -> None:
        print(text, file=sys.stderr, flush=True)

    def begin(self, task: str, total: int | None = None) -> None:
        self._task, self._total, self._done = task, total or 0, 0
        self._started = self._logged = time.monotonic()
        self.note(f"{task} ...")

    def step(self, text: str) -> None:
        if time.monotonic() - self._logged > _STEP_INTERVAL:
            self._logged = time.monotonic()
            self.note(f"{self._task}: {text} ...")

    def advance(self, runs: int) -> None:
        self._done += runs
        if time.monotonic() - self._logged > _LOG_INTERVAL:
            self._logged = time.monotonic()
            self.note(self._count())

    def _count(self) -> str:
        left = round((time.monotonic() - self._started) * (self._total / max(self._done, 1) - 1))
        return f"{self._task}: {self._done}/{self._total}, {left // 3600}:{left // 60 % 60:02}:{left % 60:02} left"


class _Bar(Reporter):
    def __init__(self, display: bars.Progress) -> None:
        self._display, self._task = display, display.add_task("", visible=False)

    def note(self, text: str) -> None:
        self._display.console.print(text, markup=False, highlight=False)

    def begin(self, task: str, total: int | None = None) -> None:
        self._display.remove_task(self._task)
        self._title, self._task = task, self._display.add_task(task, total=total)

    def step(self, text: str) -> None:
        self._display.update(self._task, description=f"{self._title}: {text}")

    def advance(self, runs: int) -> None:
        self._display.advance(self._task, runs)


class _Notebook(_Lines):
    """Notes are printed under the cell. One more line shows the present task, and is rewritten in place."""

    def __init__(self) -> None:
        self._handle: Any = None
        self._shown = 0.0

    def _status(self, text: str, urgent: bool = False) -> None:
        from IPython.display import display

        if urgent or time.monotonic() - self._shown > _NOTEBOOK_INTERVAL:
            self._shown, content = time.monotonic(), {"text/plain": text}
            self._handle = self._handle or display(content, raw=True, display_id=True)
            self._handle.update(content, raw=True)

    def note(self, text: str) -> None:
        print(text, flush=True)

    def begin(self, task: str, total: int | None = None) -> None:
        self._task, self._total, self._done, self._started = task, total or 0, 0, time.monotonic()
        self._status(f"{task} ...", urgent=True)

    def step(self, text: str) -> None:
        self._status(f"{self._task}: {text} ...")

    def advance(self, runs: int) -> None:
        self._done += runs
        self._status(self._count())

    def clear(self) -> None:
        if self._handle:
            self._status("", urgent=True)


def _in_a_notebook() -> bool:
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return hasattr(shell, "kernel")


def notes(show: bool | None) -> Reporter:
    """Return what prints notes where `reporting` would, for work that has no progress to show."""
    if show is not False and _in_a_notebook():
        return _Notebook()
    return _Lines() if (sys.stderr.isatty() if show is None else show) else Reporter()


@contextmanager
def reporting(show: bool | None) -> Iterator[Reporter]:
    """Report progress if `show` is true, or if it is None and someone is watching a terminal or a notebook."""
    if show is not False and _in_a_notebook():
        notebook = _Notebook()
        try:
            yield notebook
        finally:
            notebook.clear()
        return
    console = Console(stderr=True)
    show = console.is_terminal if show is None else show
    if not (show and console.is_terminal):
        yield _Lines() if show else Reporter()
        return
    columns = "{task.description}", bars.BarColumn(), bars.TaskProgressColumn(), bars.TimeRemainingColumn()
    # Runs can take hours, so the time left comes from the whole task and not from the last half minute.
    with bars.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, speed_estimate_period=1e9
    ) as display:
        yield _Bar(display)


def warned(surrogate: Surrogate) -> Surrogate:
    """Raise a fit's warnings at the user's call."""
    for text in surrogate.record.warnings:
        warnings.warn(text, UmfastWarning, stacklevel=3)
    return surrogate
