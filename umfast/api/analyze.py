"""The library's function for moments, quantiles and sensitivities."""

from typing import Any

from umfast_surrogate.fitting.result import Fit
from umfast_surrogate.uses.analysis import Groups, analysis
from umfast_surrogate.uses.scenario import Scenario

from ..jobs.progress import reporting


def analyze(
    surrogate: Fit,
    outputs: list[str] | None = None,
    seed: int = 0,
    *,
    inputs: Any = None,
    second_order: bool = False,
    groups: Groups | None = None,
    progress: bool | None = None,
) -> dict[str, Any]:
    """Propagate the inputs' uncertainty: give each output's moments, quantiles and Sobol' indices.

    Parameters
    ----------
    surrogate : Surrogate
        The surrogate to sample.
    outputs : list of str, optional
        The names of the outputs. By default there are up to 16, spread evenly.
    seed : int, default 0
        The seed of the quasi-Monte Carlo points.
    inputs : str, path, data frame, Posterior, list or dict, optional
        Other distributions or samples, as for `fit`, of some or all inputs. The others keep their own.
    second_order : bool, default False
        Whether to add the interaction of each pair, as "second_order". The inputs must be independent.
    groups : dict, optional
        The names of the inputs in each group. The indices are then those of the groups.
    progress : bool, optional
        As for `fit`.

    Returns
    -------
    dict
        What `umfast analyze --json` prints. Each entry of "outputs" has "mean", "variance", "noise_variance",
        "noise_share", "quantiles", "tail_quantiles", "first_order" and "total". A figure has a "value" and an
        "uncertainty", which is one standard error. The variance, quantiles and indices leave out any noise.
        If runs fail in a region, the figures are for the rest, which has the probability "success_share".

    Raises
    ------
    UmfastError
        If there is no output or input of such a name, or the inputs depend on each other and `second_order` is asked.

    Warns
    -----
    UmfastWarning
        If the other inputs leave the surrogate's runs.
    """
    scenario = Scenario.of(surrogate, inputs).where_it_works()
    with reporting(progress) as reporter:
        reporter.begin("Sampling the surrogate")
        return analysis(scenario, outputs, seed, second_order, groups, reporter.step)
