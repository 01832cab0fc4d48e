"""Where the learner's tunings and fits are made: before the answer, or beside the answers."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from umfast_surrogate.acceleration.learner import Learner
from umfast_surrogate.protocol.calls import describe_error
from umfast_surrogate.workers.pool import Resident, Workers

_NICENESS = 10  # A fit gets the processor time that the answers and the model's runs leave.
_QUICK_TUNING = 0.1  # A tuning of more seconds than this would be felt by the clients.
_REST = 9.0  # Conditioning rests for this multiple of its time, and so takes a tenth of a processor at most.


def _modest_worker() -> Callable[[Callable[[], Any]], Any]:
    with suppress(AttributeError, OSError):
        os.nice(_NICENESS)
    return lambda job: job()


class Upkeep:
    """Unless it should `wait`, it keeps long work out of this process, where that would hold up the answers."""

    def __init__(self, wait: bool, warn: Callable[[str], None]) -> None:
        self._warn, self._closed, self._resting_until, self._tuning_is_slow = warn, False, 0.0, False
        self._workers = [] if wait else [Workers(None), Workers(None)]
        self._due = [threading.Event() for _ in self._workers]
        tasks = partial(Learner.retune, run=self._tune), partial(Learner.refit, run=partial(self._elsewhere, 1))
        for task, due in zip(tasks, self._due):
            threading.Thread(target=self._work, args=(task, due), daemon=True).start()

    def _elsewhere(self, worker: int, job: Callable[[], Any]) -> Any:
        return self._workers[worker].call(Resident(_modest_worker), 1, job)

    def _tune(self, job: Callable[[], Any]) -> Any:
        """The first tunings are over before a process could start."""
        if self._tuning_is_slow:
            return self._elsewhere(0, job)
        started, tuning = time.thread_time(), job()
        self._tuning_is_slow = time.thread_time() - started > _QUICK_TUNING
        return tuning

    def _condition(self, learner: Learner) -> None:
        """When runs come thick and fast, several are learned at once."""
        if time.monotonic() >= self._resting_until:
            self._resting_until, started = math.inf, time.thread_time()
            self._attempt(Learner.condition, learner)
            self._resting_until = time.monotonic() + _REST * (time.thread_time() - started)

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
        if not self._workers:
            for task in (Learner.condition, Learner.retune, Learner.refit):
                self._attempt(task, learner)
            return
        self._condition(learner)
        for due in self._due:
            due.set()

    def close(self) -> None:
        self._closed = True
        for due, workers in zip(self._due, self._workers):
            due.set()
            workers.close()
