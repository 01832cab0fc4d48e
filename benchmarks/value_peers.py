"""Peers that fit values only. Each takes the inputs and the runs, and gives a function that predicts."""

import contextlib
import io
from collections.abc import Callable
from functools import partial
from itertools import product

import numpy as np
import openturns as ot
from sklearn.gaussian_process import GaussianProcessRegressor, kernels
from smt.surrogate_models import KRG

from umfast_surrogate.common import Array
from umfast_surrogate.designs.sobol import scrambled_sobol
from umfast_surrogate.inputs.joint import Inputs

Predict = Callable[[Array], Array]
_CHAOS_TERMS = 1000

ot.Log.Show(ot.Log.NONE)


def sobol_points(inputs: Inputs, runs: int, seed: int) -> Array:
    return inputs.quantile(scrambled_sobol(runs, len(inputs), np.random.default_rng(seed)))


def scikit_learn(inputs: Inputs, x: Array, y: Array) -> Predict:
    """The squared exponential or Matern 5/2, with or without noise, by likelihood. Each input has a length scale."""
    t, fits = inputs.to_standard(x), []
    for shape in (kernels.RBF, partial(kernels.Matern, nu=2.5)):
        kernel = kernels.ConstantKernel(1, (1e-3, 1e8)) * shape(np.full(len(inputs), len(inputs) ** 0.5), (1e-2, 1e4))
        for noisy in (kernel, kernel + kernels.WhiteKernel(1e-2, (1e-12, 1))):
            fits.append(GaussianProcessRegressor(noisy, alpha=1e-10, normalize_y=True).fit(t, y))
    best = max(fits, key=lambda fit: fit.log_marginal_likelihood_value_)
    return lambda points: best.predict(inputs.to_standard(points))


def chaos(inputs: Inputs, x: Array, y: Array) -> Predict:
    """OpenTURNS's LARS with corrected leave-one-out, on the best of six bases."""
    laws = [ot.Uniform(-1, 1) if bounded else ot.Normal() for bounded in inputs.bounded]
    families = [ot.LegendreFactory() if bounded else ot.HermiteFactory() for bounded in inputs.bounded]
    t, fits = inputs.to_standard(x), []
    for norm, length in product((1.0, 0.6), (1, 3, 9)):
        order = ot.HyperbolicAnisotropicEnumerateFunction(len(inputs), norm)
        terms = ot.FixedStrategy(
            ot.OrthogonalProductPolynomialFactory(families, order),
            min(_CHAOS_TERMS, length * len(x) // 2, 60 * len(inputs) ** 2),
        )
        selection = ot.LeastSquaresStrategy(
            ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
        )
        algorithm = ot.FunctionalChaosAlgorithm(t, y[:, None], ot.JointDistribution(laws), terms, selection)
        algorithm.run()
        fits.append(algorithm.getResult())
    best = min(fits, key=lambda fit: min(fit.getErrorHistory())).getMetaModel()
    return lambda points: np.ravel(best(inputs.to_standard(points)))


def kriging(inputs: Inputs, x: Array, y: Array) -> Predict:
    """SMT's KRG with its default kernel, from three starts."""
    with contextlib.redirect_stdout(io.StringIO()):
        model = KRG(theta0=[0.01] * len(inputs), n_start=3, print_global=False)
        model.set_training_values(inputs.to_standard(x), y)
        model.train()
    return lambda points: np.concatenate(
        [model.predict_values(t)[:, 0] for t in np.array_split(inputs.to_standard(points), 8)]
    )
