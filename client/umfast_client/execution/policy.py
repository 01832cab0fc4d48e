"""The one place that decides whether work is tried again."""

import random
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import TypeVar

from ..faults import Failed, Fault, Killed, NoAnswer, Refused, Unseen

T = TypeVar("T")

PATIENCE = 30.0  # seconds for which work waits while no model takes it and none is at work
_AT_WORK = 6.0  # seconds after which an attempt must have reached a model: longer than a connection may take
_MOST_ATTEMPTS = 8
_COSTLY = 60.0  # seconds of failed attempts after which work is given only one more
_LESSON = 3  # pieces of work that failed every time, after which failures count as lasting


class Verdict(Enum):
    AGAIN = auto()
    LAST_AND_ALONE = auto()
    GIVE_UP = auto()


class Policy:
    """The threads of one job share it. Without `retries`, a run that reached the model is not made again."""

    def __init__(self, patience: float | None = None, retries: bool = True) -> None:
        self.retries = retries
        self.patience = PATIENCE if patience is None else patience
        self.exhausted = self.rescued = 0
        self._last_answer = 0.0
        self._under_way: dict[object, float] = {}

    @contextmanager
    def attempt(self) -> Iterator[None]:
        key = object()
        self._under_way[key] = time.monotonic()
        try:
            yield
        finally:
            del self._under_way[key]

    def answered(self) -> None:
        self._last_answer = time.monotonic()

    def idle_since(self, moment: float) -> float:
        """Return the seconds since then in which no model has answered or been at work."""
        now = time.monotonic()
        if any(now - started > _AT_WORK for started in list(self._under_way.values())):
            self._last_answer = now
        return now - max(moment, self._last_answer)

    def persist(self, work: Callable[[], T]) -> T:
        """Repeat a question about the model until it is answered. Such a question can kill no server."""
        tries = Tries(self)
        while True:
            try:
                return work()
            except Fault as fault:
                if tries.after(Failed(str(fault)) if isinstance(fault, Killed) else fault) is not Verdict.AGAIN:
                    raise


class Tries:
    """The attempts at one piece of work."""

    def __init__(self, policy: Policy) -> None:
        self._policy, self._started, self.failed = policy, time.monotonic(), 0
        self._unseen_since: float | None = None
        self._waited = 0.0

    def after(self, fault: Fault) -> Verdict:
        """Decide what follows a fault, and wait before a new try. Raise NoAnswer when patience ends."""
        if isinstance(fault, Unseen):
            return self._be_patient(fault)
        self._unseen_since = None
        if isinstance(fault, Killed):
            return Verdict.LAST_AND_ALONE
        return self._try_again() if self._policy.retries and not isinstance(fault, Refused) else Verdict.GIVE_UP

    def succeeded(self) -> None:
        self._policy.answered()
        self._policy.rescued += bool(self.failed)

    def _be_patient(self, fault: Unseen) -> Verdict:
        now = time.monotonic()
        self._unseen_since = self._unseen_since or now
        if self._policy.idle_since(self._unseen_since) >= self._policy.patience:
            raise NoAnswer(f"{str(fault).rstrip('.')}. Is the server running?")
        pause = min(0.02 + (now - self._unseen_since) / 4, 1.0)
        time.sleep(pause)
        self._waited += pause
        return Verdict.AGAIN

    def _try_again(self) -> Verdict:
        """Decide whether to try a failed run again. The waits add up to 2.5 s."""
        policy = self._policy
        self.failed += 1
        costly = time.monotonic() - self._started - self._waited > _COSTLY
        futile = policy.exhausted >= _LESSON and not policy.rescued
        if self.failed >= (2 if costly or futile else _MOST_ATTEMPTS):
            policy.exhausted += 1
            return Verdict.GIVE_UP
        time.sleep(0.01 * 2**self.failed * random.uniform(0.5, 1.5) if self.failed > 1 else 0)
        return Verdict.AGAIN
