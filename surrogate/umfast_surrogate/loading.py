"""Reading what users have saved."""

from typing import Any

from .files import surrogate_file
from .files.atomic import PathLike
from .fitting.result import Fit
from .fitting.summary import summary
from .inference.conclusion import Conclusion
from .optimum import Optimum
from .posterior import Posterior
from .surrogate import Surrogate


def _tried(result: Fit | Conclusion) -> Surrogate | Posterior:
    if isinstance(result, Conclusion):
        posterior = Posterior.of(result)
        posterior.verdict()
        return posterior
    surrogate = Surrogate.of(result)
    summary(surrogate)
    return surrogate


def load_emulated(path: PathLike) -> Any:
    """Return the surrogate or the posterior in a file. That of a best design holds a surrogate."""
    return surrogate_file.read(path, _tried)


def load(path: PathLike) -> Any:
    """Read a file that umfast wrote, in this release or an earlier one. Nothing in it is run.

    Parameters
    ----------
    path : path
        The `.npz` file.

    Returns
    -------
    Surrogate, Posterior or Optimum
        What the file holds.

    Raises
    ------
    UmfastError
        If the file is missing, damaged, or from a newer release.
    """
    found = load_emulated(path)
    return Optimum(found) if isinstance(found, Surrogate) and found.optimum else found
