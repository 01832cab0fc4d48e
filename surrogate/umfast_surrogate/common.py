"""The array type, the two exceptions, and the wording of messages, which every package shares."""

from collections.abc import Iterable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


class UmfastError(ValueError):
    """Something the user can put right. The message names the cause and the fix."""


class UmfastWarning(UserWarning):
    """A result that is usable but deserves a second look."""


def listed(names: Iterable[Any], most: int = 12) -> str:
    """Names for a message, cut short where there are many."""
    shown = [str(name) for name in names]
    return ", ".join(shown[:most]) + (f", ... ({len(shown)} in all)" if len(shown) > most else "")
