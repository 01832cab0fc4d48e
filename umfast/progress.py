"""Progress and warnings, on standard error."""

import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from rich import progress as bars
from rich.console import Console

from umfast_client.reporter import Reporter
from umfast_surrogate.common import UmfastWarning
from umfast_surrogate.surrogate import Surrogate

_LOG_INTERVAL = 10.0  # seconds between lines where there is no terminal for a bar
_STEP_INTERVAL = 2.0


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
        self._done, now = self._done + runs, time.monotonic()
        if now - self._logged > _LOG_INTERVAL:
            self._logged, left = now, round((now - self._started) * (self._total / self._done - 1))
            self.note(
                f"{self._task}: {self._done}/{self._total}, {left // 3600}:{left // 60 % 60:02}:{left % 60:02} left"
            )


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


@contextmanager
def reporting(show: bool | None) -> Iterator[Reporter]:
    console = Console(stderr=True)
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
