"""Telling a job that a scheduler or a user stopped from one that its model crashed."""

import faulthandler
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_FROM_OUTSIDE = ("SIGTERM", "SIGHUP", "SIGXCPU", "SIGUSR1", "SIGUSR2")


@contextmanager
def noting_outside_signals(marker: Path) -> Iterator[bool]:
    """Write to the file `marker` if one of those signals ends the process. Yield whether one ended the last job.

    A handler in Python would wait for a compiled solver to return. The one of `faulthandler` writes at once, and the
    signal then ends the process as it would have.
    """
    with ExitStack() as cleanup:
        stopped = False
        with suppress(OSError, AttributeError):  # The folder cannot be written, or the system has no such handlers.
            stopped = marker.exists() and marker.stat().st_size > 0
            stream = cleanup.enter_context(marker.open("w"))
            cleanup.callback(marker.unlink, missing_ok=True)
            for number in (getattr(signal, name) for name in _FROM_OUTSIDE):
                if signal.getsignal(number) == signal.SIG_DFL:
                    faulthandler.register(number, stream, all_threads=False, chain=True)
                    cleanup.callback(faulthandler.unregister, number)
        yield stopped
