"""Which local emulator a target gets."""

from ...common import Array
from ...runs import Runs
from ..target import Target
from .base import LocalEmulator, Patch
from .density import LocalDensity
from .forward import LocalForward


def local_emulator(target: Target, runs: Runs, patch: Patch, start: Array | None = None) -> LocalEmulator:
    """Fit the patch's rows of the `runs`, which are in standard coordinates. A tuning may begin at `start`."""
    if target.data is not None:
        return LocalForward(target.data, runs, patch, start)
    return LocalDensity(target, runs, patch, start)
