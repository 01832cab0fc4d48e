"""Counting a stand-in's queries, and the time that their clients wait."""

import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from umfast_client.execution.on_demand import OnDemand
from umfast_surrogate.acceleration.history import History
from umfast_surrogate.protocol.calls import Unavailable


class Tally:
    def __init__(self, runs: OnDemand) -> None:
        self.history = History()
        self.counts = Counter[str]()
        self._runs = runs
        self._seconds_waited = 0.0
        self._lock = threading.Lock()

    def add(self, started: float, ending: str = "answered") -> None:
        """Count a query that began at this time, and was "answered", "refused" or "failed"."""
        with self._lock:
            self.counts.update(("queries", ending))
            if ending == "answered":
                self._seconds_waited += time.perf_counter() - started
            self.history.add(self.counts["queries"], self._runs.made)

    @contextmanager
    def query(self) -> Iterator[None]:
        started = time.perf_counter()
        try:
            yield
        except Exception as error:
            self.add(started, "refused" if isinstance(error, Unavailable) else "failed")
            raise
        self.add(started)

    def info(self) -> dict[str, Any]:
        """The time saved is what the answered queries would have taken at the model, less what they did."""
        with self._lock:
            counts, history, runs = self.counts, self.history, self._runs
            seconds_a_run = runs.seconds_a_run
            return {
                **{name: counts[name] for name in ("queries", "emulated", "refused")},
                "runs": runs.made,
                "earlier_runs": runs.earlier,
                "budget": runs.budget,
                "seconds": history.seconds,
                "seconds_saved": counts["answered"] * seconds_a_run - self._seconds_waited if seconds_a_run else 0.0,
                "history": [*history.moments, [history.seconds, counts["queries"], runs.made]],
            }
