"""A fitted surrogate: what users hold, save and serve."""

from dataclasses import fields
from typing import Any, cast

import numpy as np

from .common import Array, UmfastError
from .files import surrogate_file
from .files.atomic import PathLike
from .fitting.result import Fit
from .inputs.named import by_name
from .inputs.points import checked, warn_of_extrapolation
from .uses.jitter import jitter
from .uses.summary import summary

_LARGEST_COVARIANCE = 2**27  # numbers


class Surrogate(Fit):
    """Use the methods, `error`, `method`, `nodes`, `input_names` and `output_names`.

    Points X are (points, inputs) in the user's units, or a data frame or mapping with the inputs' names. Fixed
    inputs may be left out, and have no derivatives.
    """

    @classmethod
    def of(cls, fit: Fit) -> "Surrogate":
        return cls(**{field.name: getattr(fit, field.name) for field in fields(Fit)})

    @classmethod
    def _from_pickle(cls, content: bytes) -> "Surrogate":
        return cls.of(cast(Fit, surrogate_file.from_bytes(content)))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_pickle, (surrogate_file.to_bytes(self),)

    def __repr__(self) -> str:
        return f"<Surrogate of {self.origin.name!r}: {self.method}, {self.total_runs} runs, error {self.error}>"

    @property
    def input_names(self) -> list[str]:
        """The names of the inputs that vary."""
        return list(self.inputs.names)

    def _points(self, X: Any) -> Array:
        if self.inputs.inferred:
            X = checked(self.inputs, X)
            warn_of_extrapolation(self.inputs, X)
        return self.predictor.checked(X)

    def mean(self, X: Any) -> Array:
        """Return the prediction, (points, outputs)."""
        return self.predictor.mean(self._points(X))

    def std(self, X: Any) -> Array:
        """Return the standard deviation of a new run, (points, outputs). 1.96 of them hold 95 % of the runs."""
        return self.predictor.std(self._points(X))

    def gradient(self, X: Any) -> Array:
        """Return the mean's derivatives, (points, outputs, inputs)."""
        return self.predictor.jacobian(self._points(X))

    def hessian_action(self, X: Any, vec: Any) -> Array:
        """Return each output's Hessian times `vec`, which is (inputs,) or like X: (points, outputs, inputs)."""
        x = self._points(X)
        try:
            direction = np.broadcast_to(np.asarray(by_name(vec, self.inputs.names), dtype=float), x.shape)
        except ValueError:
            raise UmfastError(f"vec must have shape ({x.shape[1]},) or {x.shape}.") from None
        return self.predictor.hessian_action(x, direction)

    def covariance(self, X: Any) -> Array:
        """Return the covariance between the points, (outputs, points, points). Its diagonal is std squared."""
        x, outputs = self._points(X), len(self.output_names)
        observations = max((process.posterior.sites.size for process in self.predictor.processes), default=0)
        if len(x) * max(len(x) * outputs, observations) > _LARGEST_COVARIANCE:
            raise UmfastError(f"A covariance at {len(x)} points would take over 1 GB. Use fewer points, or std.")
        return np.array([self.predictor.covariance(x, k) for k in range(outputs)])

    def sample(self, X: Any, count: int = 1, seed: int | None = None) -> Array:
        """Return joint draws at the points, (count, points, outputs).

        Outputs are drawn independently. One that was fitted behind a logarithm is lognormal, and keeps its sign.
        """
        values, vectors = np.linalg.eigh(self.covariance(X))
        normals = np.random.default_rng(seed).standard_normal((*values.shape, count))
        mean, std, changes = (
            self.mean(X),
            self.std(X),
            (vectors @ (np.sqrt(np.maximum(values, 0))[:, :, None] * normals)).T,
        )
        with np.errstate(all="ignore"):
            lognormal = mean * np.exp(changes / std * np.arcsinh(std / mean))
        draws = np.where(self.predictor.keeps_sign & np.isfinite(lognormal), lognormal, mean + changes)
        return np.clip(draws, *self.options.transform_options(self.inputs).bounds(self.output_names))

    def save(self, path: PathLike) -> None:
        """Write a surrogate file, atomically."""
        surrogate_file.write(self, path)

    def info(self) -> dict[str, Any]:
        """Return what `umfast info --json` prints."""
        return {**summary(self), "jitter": jitter(self)}
