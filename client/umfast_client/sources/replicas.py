"""Replicas of one server: who gets the next run, when a run has timed out, and whether a replica has died."""

import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import contextmanager
from typing import Any, TypeVar

from ..faults import Fault, Killed, Refused, Unseen
from .connection import Connection, Dropped, Unreachable

T = TypeVar("T")

_LONG_ENOUGH_TO_RESTART = 1.0  # seconds for which a gateway turns requests away
_PROBES, _PROBE_TIMEOUT = 3, 2.0


class _Turn:
    """A request in flight. `since` is None while an older one is; `ahead` are those that it may still wait behind."""

    def __init__(self) -> None:
        self.since: float | None = None
        self.ahead: set[_Turn] = set()


class Replica:
    """`outages` counts the times that it was found down. `checked` is that count when it last proved itself."""

    def __init__(self, connection: Connection, timeout: float | None) -> None:
        self.connection, self._timeout = connection, timeout
        self.load = self.outages = self.checked = 0
        self.resting_until = 0.0
        self.checking = threading.Lock()
        self._failures, self._failing_since = 0, 0.0  # in a row
        self._turns: list[_Turn] = []
        self._lock = threading.Lock()

    def ask(self, route: str, content: dict[str, Any] | None = None) -> dict[str, Any]:
        try:
            reply = self._in_time(route, content)
        except Dropped as fault:
            if self._answers():
                raise
            self._failed(down=True)
            raise Killed(f"{self.connection.url} died.") from fault
        except Unseen as fault:
            self._failed(down=isinstance(fault, Unreachable))
            raise
        self._failures = 0
        return reply

    def _answers(self) -> bool:
        """A server that is only busy may be slow to answer, which is not death."""
        for _ in range(_PROBES):
            try:
                self.connection.ask("/Info", timeout=_PROBE_TIMEOUT)
                return True
            except Unreachable:
                return False
            except (Dropped, Unseen):
                continue
            except Fault:
                return True
        return False

    def _failed(self, down: bool) -> None:
        """Rest a replica that has failed, for longer each time, up to 4 s."""
        with self._lock:
            now = time.monotonic()
            self._failing_since = self._failing_since if self._failures else now
            self._failures += 1
            self.resting_until = now + 0.03 * 2 ** min(self._failures, 7)
            self.outages += down or now - self._failing_since > _LONG_ENOUGH_TO_RESTART

    def _in_time(self, route: str, content: dict[str, Any] | None) -> dict[str, Any]:
        """A server may queue our requests, so a clock does not run while its request may wait behind another."""
        timeout = self._timeout
        if timeout is None:
            return self.connection.ask(route, content)
        with self._turn() as turn:
            longest = timeout * 3 * (self.load + 1)
            future = _on_a_thread(lambda: self.connection.ask(route, content, longest))
            while not wait([future], timeout / 10).done:
                if turn.since is not None and time.monotonic() - turn.since > timeout:
                    raise Refused(f"The run timed out after {timeout:g} s. Raise --timeout if runs take that long.")
            return future.result()

    @contextmanager
    def _turn(self) -> Iterator[_Turn]:
        turn = _Turn()
        with self._lock:
            self._turns.append(turn)
            if len(self._turns) == 1:
                turn.since = time.monotonic()
        try:
            yield turn
        finally:
            with self._lock:
                self._turns.remove(turn)
                if self._turns:
                    self._wind(self._turns[0], turn)

    def _wind(self, oldest: _Turn, ended: _Turn) -> None:
        """Requests that were sent at about the same time may have overtaken the oldest, each once."""
        if not oldest.ahead:
            oldest.ahead = {*self._turns, ended}
        if ended in oldest.ahead:
            oldest.since = time.monotonic()


def _on_a_thread(work: Callable[[], T]) -> "Future[T]":
    """Do the work on a daemon thread, which can be left behind."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class Replicas:
    def __init__(self, replicas: list[Replica]) -> None:
        self.all, self._lock = replicas, threading.Lock()

    @contextmanager
    def lease(self) -> Iterator[Replica]:
        """Lend out the least loaded replica that is not resting."""
        with self._lock:
            now = time.monotonic()
            replica = min(self.all, key=lambda r: (max(r.resting_until, now), r.load))
            replica.load += 1
        try:
            yield replica
        finally:
            with self._lock:
                replica.load -= 1
