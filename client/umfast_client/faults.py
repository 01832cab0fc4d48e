"""The ways in which an attempt can end badly. `policy` says what is done about each."""

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import BrokenModel, describe_error, is_final
from umfast_surrogate.workers.pool import WorkerDied


class Fault(Exception):
    """Its text is the reason, in one line."""


class Unseen(Fault):
    """No model saw the request: the connection was refused, or the server or a gateway was busy."""


class Failed(Fault):
    """The model raised an exception, or its answer was lost or garbled. It may work another time."""


class Refused(Fault):
    """The answer is final: the request was turned down, the result has the wrong shape, or time ran out."""


class Impossible(Refused):
    """The model itself said that there is no result here: it turned the input down, or its result is not finite."""


class Killed(Fault):
    """The server or worker died while it held the request."""


class Lost(Killed):
    """A worker of a cluster died while it held the run. It may have held others, or lost its machine."""


class Fatal(Killed):
    """The run has killed a second process, and that one held no other run."""


class SourceLost(UmfastError):
    """No run can succeed any more."""


class NoAnswer(SourceLost):
    """No model has taken a request for as long as we wait."""


class ModelFails(UmfastError):
    """The model fails where it worked before, so nothing shows whether its stored runs still hold."""


class ModelChanged(SourceLost):
    """A server has come back from an outage with other results."""


class WrongGradient(UmfastError):
    """The model's derivatives are not those of its values."""


def as_fault(error: BaseException) -> Fault:
    """Return the fault that a model's own exception amounts to. Raise SourceLost if it rules out every run."""
    if isinstance(error, SourceLost):
        raise error
    if isinstance(error, BrokenModel):
        raise SourceLost(describe_error(error)) from None
    if isinstance(error, Fault):
        return error
    if isinstance(error, WorkerDied):
        return Killed(str(error))
    kind = Impossible if isinstance(error, UmfastError) else Refused if is_final(error) else Failed
    fault = kind(describe_error(error))
    fault.__cause__ = error
    return fault
