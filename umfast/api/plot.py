"""The library's function for plots."""

from base64 import b64encode
from typing import Any, cast

from matplotlib.figure import Figure

from umfast_client.calibration.bound import Bound
from umfast_surrogate.common import UmfastError
from umfast_surrogate.failure import Reliability
from umfast_surrogate.fitting.failure_probability import FailureProbability
from umfast_surrogate.optimum import Optimum
from umfast_surrogate.posterior import Posterior
from umfast_surrogate.surrogate import Surrogate
from umfast_surrogate.uses.analysis import Groups

from ..jobs.progress import reporting
from ..plots.calibration import decay_figure
from ..plots.canvas import as_png
from ..plots.diagnostics import diagnostic_figures
from ..plots.posterior import posterior_figures
from ..plots.reliability import reliability_figures


class _Figures(dict[str, Figure]):
    def _repr_html_(self) -> str:
        images = {name: b64encode(as_png(figure)).decode() for name, figure in self.items()}
        return "".join(f'<p>{name}<br><img src="data:image/png;base64,{png}"></p>' for name, png in images.items())


def plot(
    result: Any,
    output: str | None = None,
    *,
    inputs: Any = None,
    second_order: bool = False,
    groups: Groups | None = None,
    progress: bool | None = None,
) -> dict[str, Figure]:
    """Draw a result, as `umfast plot` does. In a notebook, the dictionary shows all its figures.

    Parameters
    ----------
    result : Surrogate, Posterior, Reliability, Optimum or Bound
        The result to draw.
    output : str, optional
        The name of a surrogate's output. By default it is the first, or the middle one of a field.
    inputs, second_order, groups, progress
        For a surrogate, these are as for `analyze`.

    Returns
    -------
    dict of matplotlib.figure.Figure
        The figures by name, such as "validation", "slices" and "sensitivities". They are not known to pyplot, so save
        one with its `savefig`.

    Raises
    ------
    UmfastError
        If the result is of another kind, or has no output of that name.
    """
    match result:
        case Surrogate():
            with reporting(progress) as reporter:
                reporter.begin("Drawing")
                return _Figures(diagnostic_figures(result, output, inputs, second_order, groups, reporter.step))
        case Posterior():
            return _Figures(posterior_figures(result))
        case Reliability():
            return _Figures(reliability_figures(result.surrogate, cast(FailureProbability, result.info())))
        case Optimum():
            return plot(result.surrogate)
        case Bound():
            return _Figures(decay=decay_figure(result))
    raise UmfastError(f"There is no plot of a {type(result).__name__}. Give a result of umfast, such as a surrogate.")
