"""The ways in which a run can fail, and how often it is tried."""

import random
import time

from umfast_surrogate.common import UmfastError

_MOST_ATTEMPTS = 8
_COSTLY = 60.0  # seconds of failed attempts after which a run is given only one more


class RunFailed(UmfastError):
    """One run has failed for good. The others may go on."""


class Refused(RunFailed):
    """The server answered with a 4xx status, which is never retried."""


class SourceLost(UmfastError):
    """No run can succeed any more."""


class WrongGradient(UmfastError):
    """The model's derivatives are not those of its values."""


class Attempts:
    """A bound on the tries of one piece of work, with exponential backoff of 2.5 s in all."""

    def __init__(self) -> None:
        self.failed, self._started = 0, time.monotonic()

    def again(self, wait: bool = True) -> bool:
        """Count a failure, and say whether to try once more."""
        self.failed += 1
        if self.failed >= _MOST_ATTEMPTS or (self.failed > 1 and time.monotonic() - self._started > _COSTLY):
            return False
        if wait:
            time.sleep(0.01 * 2**self.failed * random.uniform(0.5, 1.5))
        return True
