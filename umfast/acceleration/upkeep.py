"""Where the learner's tunings and fits are made: before the answer, or beside the answers."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from umfast_client.sources.workers import Resident, Workers
from umfast_surrogate.acceleration.learner import Learner
from umfast_surrogate.protocol.calls import describe_error

_NICENESS = 10  # A fit gets the processor time that the answers and the model's runs leave.


def _modest_worker() -> Callable[[Callable[[], Any]], Any]:
    with suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    return lambda job: job()


class Upkeep:
    """Unless it should `wait`, it tunes on a thread and fits in a process, since a fit holds Python's lock for long."""

    def __init__(self, wait: bool, warn: Callable[[str], None]) -> None:
        self._warn, self._workers, self._closed = warn, None if wait else Workers(None), False
        self._tasks: list[Callable[[Learner], None]] = [Learner.retune, Learner.refit]
        self._due: list[threading.Event] = []
        if self._workers is not None:
            self._tasks[1] = partial(Learner.refit, run=partial(self._workers.call, Resident(_modest_worker), 1))
            self._due = [threading.Event() for _ in self._tasks]
            for task, due in zip(self._tasks, self._due):
                threading.Thread(target=self._work, args=(task, due), daemon=True).start()

    def _attempt(self, task: Callable[[Learner], None], learner: Learner) -> None:
        """A refit that fails must cost no answer, and no run."""
        try:
            task(learner)
        except Exception as error:
            if not self._closed:
                self._warn(f"A refit failed, so the emulator stays as it was until the next: {describe_error(error)}")

    def _work(self, task: Callable[[Learner], None], due: threading.Event) -> None:
        while due.wait() and not self._closed:
            due.clear()
            self._attempt(task, self._learner)

    def after_a_run(self, learner: Learner) -> None:
        self._learner = learner
        for due in self._due:
            due.set()
        for task in () if self._due else self._tasks:
            self._attempt(task, learner)

    def close(self) -> None:
        self._closed = True
        for due in self._due:
            due.set()
        if self._workers is not None:
            self._workers.close()
