"""Inference problems whose posteriors are known: exactly, by quadrature, or from a long chain."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
from scipy.special import logsumexp
from scipy.stats import multivariate_normal, norm

import umfast
from umfast.studies.heads_problem import HeadsProblem
from umfast_server.models import built_in
from umfast_surrogate.common import Array
from umfast_surrogate.inference.sampling import effective_share

_DRAWS = 4000


@dataclass(frozen=True)
class Known:
    """`function` and `gradient` take one point; `log_density` takes many. `data` makes it a forward model."""

    inputs: str
    function: Callable[[Array], Any]
    gradient: Callable[[Array], Array] | None
    log_density: Callable[[Array], Array]
    mean: Array
    sd: Array
    log_evidence: float | None = None
    data: dict[str, Any] = field(default_factory=dict)

    def infer(self, runs: int, gradients: bool, seed: int) -> Any:
        gradient = self.gradient if gradients else None
        return umfast.infer(self.function, self.inputs, runs, gradient=gradient, seed=seed, **self.data)

    def misses(self, draws: Array, log_density: Array) -> tuple[float, float, float]:
        """The largest error of a mean in standard deviations, that of a standard deviation, and the share kept."""
        kept = effective_share(self.log_density(draws) - log_density)
        return abs((draws.mean(0) - self.mean) / self.sd).max(), abs(draws.std(0) / self.sd - 1).max(), kept

    def score(self, posterior: Any) -> tuple[float, float, float]:
        draws = posterior.draws(_DRAWS)
        return self.misses(draws, posterior.log_density(draws))


def _moments(x: Array, log_weights: Array) -> tuple[Array, Array]:
    weights = np.exp(log_weights - logsumexp(log_weights))
    return weights @ x, np.sqrt(weights @ (x - weights @ x) ** 2)


def _built_in(name: str) -> tuple[Any, Any, Any]:
    model = built_in(name)
    settings = model.settings({})
    return (
        lambda x: model.values(x[None], settings)[0, 0],
        lambda x: model.jacobians(x[None], settings, None)[0, 0],
        lambda x: model.values(x, settings)[:, 0],
    )


@cache
def in_a_square(name: str, half: float) -> Known:
    """By the midpoint rule."""
    function, gradient, log_density = _built_in(name)
    grid = ((np.indices((800, 800)).reshape(2, -1).T + 0.5) / 400 - 1) * half
    heights = log_density(grid)
    evidence = logsumexp(heights) + 2 * np.log(half / 400)
    return Known(f"uniform({-half},{half})*2", function, gradient, log_density, *_moments(grid, heights), evidence)


@cache
def funnel() -> Known:
    return Known("normal(0,3)*2", *_built_in("funnel"), np.zeros(2), np.array([3, np.exp(9 / 4)]), 0.0)


@cache
def _heads_chain(terms: int) -> Array:
    return HeadsProblem(terms).chain(300_000)


@cache
def heads(terms: int, forward: bool) -> Known:
    problem, chain = HeadsProblem(terms), _heads_chain(terms)
    known = problem.log_posterior, chain.mean(axis=0), chain.std(axis=0), None
    if forward:
        data = {"observed": problem.observed, "noise": problem.noise}
        return Known(f"normal(0,1)*{terms}", lambda z: problem.heads(z[None])[0], problem.jacobian, *known, data)
    return Known(
        f"normal(0,1)*{terms}", lambda z: problem.log_posterior(z[None])[0], problem.log_posterior_gradient, *known
    )


@cache
def linear(forward: bool, size: int = 20) -> Known:
    """The posterior is from 300 times narrower than the prior to about as wide, along random directions."""
    rng = np.random.default_rng(0)
    matrix = np.geomspace(300, 0.3, size)[:, None] * np.linalg.qr(rng.standard_normal((size, size)))[0]
    observed = matrix @ rng.standard_normal(size) + rng.standard_normal(size)
    covariance = np.linalg.inv(matrix.T @ matrix + np.eye(size))

    def log_density(x: Array) -> Array:
        return norm.logpdf(x @ matrix.T - observed).sum(axis=-1) + norm.logpdf(x).sum(axis=-1)

    evidence = multivariate_normal(cov=matrix @ matrix.T + np.eye(size)).logpdf(observed)
    known = log_density, covariance @ matrix.T @ observed, np.sqrt(covariance.diagonal()), evidence
    if forward:
        return Known(f"normal(0,1)*{size}", matrix.__matmul__, None, *known, {"observed": observed, "noise": 1.0})
    return Known(f"normal(0,1)*{size}", log_density, None, *known)


@cache
def sheet() -> Known:
    """Twenty sums of exp(-m), in three inputs: thin one way, long another, and curved. By importance sampling."""
    rng, noise = np.random.default_rng(0), 0.02
    matrix = 0.5 + 0.05 * rng.standard_normal((20, 3)) * [1, 1, 0] + 0.01 * rng.standard_normal((20, 3))
    observed = matrix @ np.exp(-np.array([0.3, -0.2, 0.5])) + noise * rng.standard_normal(20)

    def log_density(m: Array) -> Array:
        return norm.logpdf(np.exp(-m) @ matrix.T, observed, noise).sum(axis=-1) + norm.logpdf(m).sum(axis=-1)

    sums = multivariate_normal(np.linalg.lstsq(matrix, observed)[0], noise**2 * np.linalg.inv(matrix.T @ matrix))
    a = sums.rvs(400_000, random_state=rng)
    m = -np.log(a[(a > 0).all(axis=1)])
    log_weights = log_density(m) - sums.logpdf(np.exp(-m)) + m.sum(axis=1)
    known = *_moments(m, log_weights), logsumexp(log_weights) - np.log(len(a))
    data = {"observed": observed, "noise": noise}
    return Known("normal(0,1)*3", lambda m: matrix @ np.exp(-m), None, log_density, *known, data)
