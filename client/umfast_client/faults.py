"""The ways in which an attempt can end badly. `policy` says what is done about each."""

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import WrongShape, describe_error


class Fault(Exception):
    """Its text is the reason, in one line."""


class Unseen(Fault):
    """No model saw the request: the connection was refused, or the server or a gateway was busy."""


class Failed(Fault):
    """The model raised an exception, or its answer was lost or garbled. It may work another time."""


class Refused(Fault):
    """The answer is final: the input was turned down, the result is not a finite vector, or time ran out."""


class Killed(Fault):
    """The server or worker died while it held the request."""


class SourceLost(UmfastError):
    """No run can succeed any more."""


class WrongGradient(UmfastError):
    """The model's derivatives are not those of its values."""


def as_fault(error: BaseException) -> Fault:
    """What a model's own exception amounts to. SourceLost is passed on."""
    if isinstance(error, SourceLost):
        raise error
    if isinstance(error, Fault):
        return error
    return (Refused if isinstance(error, UmfastError | WrongShape) else Failed)(describe_error(error))
