"""Reading what users have saved."""

from typing import Any

from .files import surrogate_file
from .files.atomic import PathLike
from .fitting.result import Fit
from .inference.conclusion import Conclusion
from .posterior import Posterior
from .surrogate import Surrogate
from .uses.summary import summary


def _tried(result: Fit | Conclusion) -> Surrogate | Posterior:
    if isinstance(result, Conclusion):
        posterior = Posterior.of(result)
        posterior.verdict()
        return posterior
    surrogate = Surrogate.of(result)
    summary(surrogate)
    return surrogate


def load(path: PathLike) -> Any:
    """Read a file as the `Surrogate` or the `Posterior` that it holds. Nothing in it is run."""
    return surrogate_file.read(path, _tried)
