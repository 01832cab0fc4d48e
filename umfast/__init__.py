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
    from umfast_surrogate.loading import load
    from umfast_surrogate.posterior import Posterior
    from umfast_surrogate.surrogate import Surrogate
    from umfast_surrogate.uses.risk import Risk

    from .accelerating import accelerate
    from .acceleration.accelerator import Accelerator
    from .analyzing import analyze
    from .calibrating import calibrate
    from .designs import design
    from .evaluating import evaluate
    from .failure import Reliability
    from .fitting import fit
    from .growing import grow
    from .inferring import infer
    from .limit_states import reliability
    from .offline import fit_data
    from .plotting import plot
    from .regressor import Regressor
    from .serving import Server, serve
    from .wrapping import model, program

__all__ = [
    "Accelerator",
    "Bound",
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
    "plot",
    "program",
    "reliability",
    "serve",
]
_HOMES = {
    "umfast.analyzing": ("analyze",),
    "umfast_surrogate.common": ("UmfastError", "UmfastWarning"),
    "umfast_surrogate.uses.risk": ("Risk",),
    "umfast_surrogate.surrogate": ("Surrogate",),
    "umfast_surrogate.posterior": ("Posterior",),
    "umfast_surrogate.loading": ("load",),
    "umfast.limit_states": ("reliability",),
    "umfast.inferring": ("infer",),
    "umfast.fitting": ("fit",),
    "umfast.calibrating": ("calibrate",),
    "umfast.growing": ("grow",),
    "umfast.designs": ("design",),
    "umfast.offline": ("fit_data",),
    "umfast.plotting": ("plot",),
    "umfast.regressor": ("Regressor",),
    "umfast.serving": ("serve", "Server"),
    "umfast.failure": ("Reliability",),
    "umfast_client.calibration.bound": ("Bound",),
    "umfast.wrapping": ("model", "program"),
    "umfast.accelerating": ("accelerate",),
    "umfast.acceleration.accelerator": ("Accelerator",),
    "umfast.evaluating": ("evaluate",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(module), name)
    raise AttributeError(f"module 'umfast' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
