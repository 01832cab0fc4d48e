"""Fast derivative-informed Gaussian process surrogates, fitted and served over UM-Bridge.

The names in `__all__` are the public interface. They are imported on first use, so that the
command line starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from umfast_surrogate import __version__

if TYPE_CHECKING:
    from umfast_client.calibration.bound import Bound
    from umfast_surrogate.common import UmfastError, UmfastWarning
    from umfast_surrogate.failure import Reliability
    from umfast_surrogate.loading import load
    from umfast_surrogate.optimum import Optimum
    from umfast_surrogate.posterior import Posterior
    from umfast_surrogate.surrogate import Surrogate
    from umfast_surrogate.uses.risk import Risk

    from .acceleration.accelerator import Accelerator
    from .api.accelerate import accelerate
    from .api.analyze import analyze
    from .api.calibrate import calibrate
    from .api.design import design
    from .api.evaluate import evaluate
    from .api.fit import fit
    from .api.fit_data import fit_data
    from .api.grow import grow
    from .api.infer import infer
    from .api.model import model
    from .api.optimize import optimize
    from .api.plot import plot
    from .api.program import program
    from .api.reliability import reliability
    from .api.serve import Server, serve
    from .regressor import Regressor

__all__ = [
    "Accelerator",
    "Bound",
    "Optimum",
    "Posterior",
    "Regressor",
    "Reliability",
    "Risk",
    "Server",
    "Surrogate",
    "UmfastError",
    "UmfastWarning",
    "__version__",
    "accelerate",
    "analyze",
    "calibrate",
    "design",
    "evaluate",
    "fit",
    "fit_data",
    "grow",
    "infer",
    "load",
    "model",
    "optimize",
    "plot",
    "program",
    "reliability",
    "serve",
]
# Any other name is a function, in the file of that name in `api`.
_HOMES = {
    "Accelerator": "umfast.acceleration.accelerator",
    "Bound": "umfast_client.calibration.bound",
    "Optimum": "umfast_surrogate.optimum",
    "Posterior": "umfast_surrogate.posterior",
    "Regressor": "umfast.regressor",
    "Reliability": "umfast_surrogate.failure",
    "Risk": "umfast_surrogate.uses.risk",
    "Server": "umfast.api.serve",
    "Surrogate": "umfast_surrogate.surrogate",
    "UmfastError": "umfast_surrogate.common",
    "UmfastWarning": "umfast_surrogate.common",
    "load": "umfast_surrogate.loading",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'umfast' has no attribute '{name}'")
    return getattr(import_module(_HOMES.get(name, f"umfast.api.{name}")), name)


def __dir__() -> list[str]:
    return __all__
