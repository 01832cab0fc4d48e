"""An inferred posterior: what users hold, save and serve."""

from dataclasses import fields
from functools import cached_property
from numbers import Integral
from typing import Any, cast

import numpy as np
from scipy.optimize import minimize

from .common import Array, UmfastError
from .designs import random_stream
from .files import surrogate_file
from .files.atomic import PathLike
from .inference.conclusion import Conclusion
from .inference.frame import Frame
from .inference.sampling import equilibrated
from .inputs.points import as_points
from .reports import posteriors
from .reports.blocks import as_html

LEVELS = (0.025, 0.25, 0.5, 0.75, 0.975)
_WALL = 0.01  # of a standard deviation: how far past a bound the density takes to fall by half a nat
_STEP = 1e-3  # of a standard deviation, for differences
_MOST_DRAWS = 10**7


def _summary(draws: Array) -> dict[str, Any]:
    quantiles = {f"{level:g}": float(value) for level, value in zip(LEVELS, np.quantile(draws, LEVELS))}
    return {"mean": float(draws.mean()), "sd": float(draws.std()), "quantiles": quantiles}


class Posterior(Conclusion):
    """A Bayesian posterior, as `infer`, `grow` and `load` return it. It can be pickled.

    Attributes
    ----------
    converged : bool
        Whether every check has passed. If not, `info` says why.
    error : float or None
        The RMS error of the emulated log-density, in nats, on fresh runs from the posterior.
    log_evidence : float
        The logarithm of the density's integral, which for a prior and a likelihood is the marginal likelihood.
    """

    made_by = "infer"

    @classmethod
    def of(cls, conclusion: Conclusion) -> "Posterior":
        """Give a conclusion the users' methods. This is not part of the public interface."""
        return cls(**{field.name: getattr(conclusion, field.name) for field in fields(Conclusion)})

    @classmethod
    def _from_pickle(cls, content: bytes) -> "Posterior":
        return cls.of(cast(Conclusion, surrogate_file.from_bytes(content)))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_pickle, (surrogate_file.to_bytes(self),)

    def __repr__(self) -> str:
        state = "converged" if self.converged else "NOT CONVERGED"
        return f"<Posterior of {self.origin.name!r}: {self.total_runs} runs, {state}, error {self.error} nats>"

    def _repr_html_(self) -> str:
        return as_html(posteriors.posterior_details(self.info()))

    @cached_property
    def _stored_draws(self) -> Array:
        return self.inputs.from_standard(self.cloud.t)

    @cached_property
    def _frame(self) -> Frame:
        """The principal axes of the draws, in the user's units."""
        scales = self._stored_draws.std(axis=0) + 1e-300
        scaled = Frame.of(self._stored_draws / scales)
        return Frame(scaled.centre * scales, scaled.axes * scales)

    def draws(self, count: int, seed: int = 0) -> Array:
        """Draw from the posterior.

        Parameters
        ----------
        count : int
            The number of draws, up to ten million.
        seed : int, default 0
            The seed of the draws.

        Returns
        -------
        ndarray, shape (count, inputs)
            Nearly independent draws of the inputs that vary.

        Raises
        ------
        UmfastError
            If the count is out of range.
        """
        if not (isinstance(count, Integral) and 1 <= count <= _MOST_DRAWS):
            raise UmfastError(f"The number of draws must be a whole number from 1 to {_MOST_DRAWS:,}, not {count!r}.")
        rng, cloud, parts = random_stream(seed, "integration"), self.cloud, []
        for _ in range(-(-count // len(cloud.t))):
            cloud = equilibrated(cloud, self.estimate.log_density, rng, most=3, memory=0.1)
            parts.append(rng.permutation(cloud.t))
        return self.inputs.from_standard(np.vstack(parts)[:count])

    def _points(self, X: Any) -> Array:
        x = as_points(self.inputs, X)
        if not np.isfinite(x).all():
            raise UmfastError("Points must be finite.")
        return x

    def log_density(self, X: Any) -> Array:
        """Give the log-posterior before it is normalised. Past a bound it drops steeply, but stays finite.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.

        Returns
        -------
        ndarray, shape (points,)
            The log-densities.

        Raises
        ------
        UmfastError
            If a point has the wrong shape, or is not finite.
        """
        x, inputs, estimate, widths = self._points(X), self.inputs, self.estimate, self._frame.widths
        low, high = inputs.support
        margin, reach = np.where(inputs.bounded, 0.0, 1e-9 * widths), 1e6 * widths
        inside = np.clip(
            x,
            np.maximum(low + margin, self._frame.centre - reach),
            np.minimum(high - margin, self._frame.centre + reach),
        )
        t = inputs.to_standard(inside)
        density = estimate.from_model(t) - estimate.barrier(t)
        if estimate.target.prior:
            density += estimate.target.log_region(t) - estimate.target.log_stretch(t)
        return density - 0.5 * (np.minimum(abs(x - inside) / (_WALL * widths), 1e100) ** 2).sum(axis=1)

    def gradient(self, X: Any) -> Array:
        """Give the gradient of `log_density`, by central differences along the principal axes.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.

        Returns
        -------
        ndarray, shape (points, inputs)
            The gradients.

        Raises
        ------
        UmfastError
            If a point has the wrong shape, or is not finite.
        """
        x, steps = self._points(X), _STEP * self._frame.axes
        around = x[:, None, None] + np.array([1, -1])[:, None, None] * steps
        ahead, behind = self.log_density(around.reshape(-1, x.shape[1])).reshape(len(x), 2, -1).transpose(1, 0, 2)
        return np.linalg.solve(steps, (ahead - behind).T / 2).T

    @cached_property
    def mode(self) -> Array:
        """The point of highest density, (inputs,)."""
        frame, starts = self._frame, self._stored_draws[:1000]

        def depth(u: Array) -> tuple[float, Array]:
            x = frame.plain(u)
            return -self.log_density(x[None])[0], -frame.axes @ self.gradient(x[None])[0]

        best = minimize(
            depth, frame.white(starts[self.log_density(starts).argmax()]), jac=True, options={"maxiter": 60}
        )
        return np.clip(frame.plain(best.x), *self.inputs.support)

    def to_arviz(self, count: int = 4000, seed: int = 0) -> Any:
        """Hand draws to ArviZ. They are one sample, and so form one chain.

        Parameters
        ----------
        count : int, default 4000
            The number of draws, up to ten million.
        seed : int, default 0
            The seed of the draws.

        Returns
        -------
        arviz.InferenceData or xarray.DataTree
            The draws, with a variable for each input. From ArviZ 1 on, it is a DataTree. ArviZ allows no slash in a
            name, nor "chain" or "draw", so those become like "m_s" and "draw_".

        Raises
        ------
        UmfastError
            If ArviZ is not installed.
        """
        try:
            import arviz
        except ImportError:
            raise UmfastError("This needs ArviZ: install umfast with its 'chains' extra.") from None
        chain: dict[str, Array] = {}
        for given, column in zip(self.inputs.names, self.draws(count, seed).T):
            name = given.replace("/", "_")
            while name in ("chain", "draw", *chain) or (name != given and name in self.inputs.names):
                name += "_"
            chain[name] = column[None]
        if hasattr(arviz, "convert_to_inference_data"):
            return arviz.convert_to_inference_data(chain)
        return arviz.from_dict({"posterior": chain})  # From ArviZ 1 on, the result is xarray's DataTree.

    def save(self, path: PathLike) -> None:
        """Write the posterior, with all its runs, to a file that `load` reads.

        Parameters
        ----------
        path : path
            The file to write. One that exists is replaced in a single step.

        Raises
        ------
        UmfastError
            If the file cannot be written.
        """
        surrogate_file.write(self, path)

    def verdict(self) -> dict[str, Any]:
        """Say how far to trust the posterior.

        Returns
        -------
        dict
            The entries "kind", "runs", "converged", "error" and "warnings" of `info`.
        """
        return {
            "kind": self.estimate.target.kind,
            "runs": self.total_runs,
            "converged": self.converged,
            "error": self.error,
            "warnings": [self.warning] if self.warning else [],
        }

    def _fit_to_data(self) -> dict[str, Any]:
        """Return a forward model's chi-squared, its number of data, and a summary of its noise."""
        data, goodness = self.estimate.target.data, self.goodness
        if data is None:
            return {"chi_squared": None, "observations": None, "noise": None}
        typical = float(np.sqrt(np.mean(data.widths**2)))
        factors = goodness.noise_factors if goodness and goodness.noise_factors is not None else np.ones(1)
        noise = {"inferred": data.unknown_noise, **_summary(typical * factors)}
        return {"chi_squared": goodness and goodness.chi_squared, "observations": len(data), "noise": noise}

    def info(self) -> dict[str, Any]:
        """Describe the posterior.

        Returns
        -------
        dict
            What `umfast info --json` prints: the verdict, each input's summary, chi-squared and the evidence. On a
            surrogate, "limited_by" is "surrogate" or "data".
        """
        x, runs, surrogate = self._stored_draws, self.estimate.runs, self.estimate.surrogate
        totals = np.cumsum([done.runs for done in self.rounds])
        return {
            "name": self.origin.name,
            **self.verdict(),
            "gradients": surrogate.uses_gradients if surrogate else runs.has_derivatives,
            "on_surrogate": surrogate is not None,
            "limited_by": self.limited_by,
            "widening": self.widening,
            "impossible_runs": int(np.isinf(self.estimate.target.from_model(runs.values)).sum()) - len(self.failures),
            "failures": self.failures,
            "modes": len(self.estimate.approximation.parts),
            **self._fit_to_data(),
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.evidence_error,
            "summary": {
                name: {**_summary(x[:, j]), "mode": float(self.mode[j])} for j, name in enumerate(self.inputs.names)
            },
            "rounds": [
                {"purpose": done.purpose, "runs": int(total), "heat": done.inverse_temperature, "error": done.error}
                for done, total in zip(self.rounds, totals)
            ],
            "inputs": str(self.inputs),
            "input_sizes": self.origin.input_sizes,
            "config": self.origin.config,
            "seed": self.seed,
            "version": self.origin.version,
        }
