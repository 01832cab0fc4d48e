"""The array type and the two exceptions that every package shares."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]


class UmfastError(ValueError):
    """Something the user can put right. The message names the cause and the fix."""


class UmfastWarning(UserWarning):
    """A result that is usable but deserves a second look."""
