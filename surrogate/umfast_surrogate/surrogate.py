"""A fitted surrogate: what users hold, save and serve."""

from dataclasses import fields
from pathlib import Path
from typing import Any, cast

import numpy as np

from .common import Array, UmfastError
from .exports.writing import export
from .files import surrogate_file
from .files.atomic import PathLike
from .files.tables.export import replace_table, runs_as_csv
from .fitting.result import Fit
from .fitting.summary import summary
from .fitting.validation.jitter import jitter
from .inputs.named import by_name
from .inputs.points import checked, warn_of_extrapolation
from .reports import surrogates
from .reports.blocks import as_html

_LARGEST_COVARIANCE = 2**27  # numbers


class Surrogate(Fit):
    """A fitted surrogate, as `fit`, `fit_data`, `grow` and `load` return it. It can be pickled.

    Points are in the user's units. A category is its label, or in an array of numbers its index. Fixed inputs may be
    left out, and have no derivatives.

    Attributes
    ----------
    error : float or None
        The cross-validated RMS error, divided by the output's standard deviation. With several outputs it is the worst
        one's. It is None if there were too few runs to measure it.
    method : str
        The method of the candidate with the most weight.
    nodes : int
        The number of points in the design.
    output_names : list of str
        The names of the outputs.
    """

    @classmethod
    def of(cls, fit: Fit) -> "Surrogate":
        """Give a fit the users' methods. This is not part of the public interface."""
        return cls(**{field.name: getattr(fit, field.name) for field in fields(Fit)})

    @classmethod
    def _from_pickle(cls, content: bytes) -> "Surrogate":
        return cls.of(cast(Fit, surrogate_file.from_bytes(content)))

    def __reduce__(self) -> tuple[Any, ...]:
        return self._from_pickle, (surrogate_file.to_bytes(self),)

    def __repr__(self) -> str:
        return f"<Surrogate of {self.origin.name!r}: {self.method}, {self.total_runs} runs, error {self.error}>"

    def _repr_html_(self) -> str:
        return as_html(surrogates.details(self.info()))

    @property
    def made_by(self) -> str:
        """The function whose file grows it. This is not part of the public interface."""
        return "reliability" if self.reliability else "optimize" if self.optimum else "fit"

    @property
    def input_names(self) -> list[str]:
        """The names of the inputs that vary."""
        return list(self.inputs.names)

    def _points(self, X: Any) -> Array:
        if self.inputs.inferred:
            X = checked(self.inputs, X)
            warn_of_extrapolation(self.inputs, X)
        return self.predictor.checked(X)

    def _one_plain_point(self, X: Any) -> Array | None:
        """Return X as an array if it is one point of continuous numbers. A program checks their ranges by itself."""
        if type(X) not in (np.ndarray, list, tuple) or self.inputs.discrete_inputs:
            return None
        try:
            x = np.asarray(X)
        except ValueError:
            return None
        size = len(self.inputs)
        return x.astype(float, copy=False) if x.dtype.kind in "fi" and x.shape in ((size,), (1, size)) else None

    def mean(self, X: Any) -> Array:
        """Predict the outputs. For a stochastic model, this is the mean over its noise.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.

        Returns
        -------
        ndarray, shape (points, outputs)
            The predictions.

        Raises
        ------
        UmfastError
            If a point has the wrong shape, or lies outside bounds that were declared.

        Warns
        -----
        UmfastWarning
            If a point lies far outside the range of a table's runs.
        """
        x = self._one_plain_point(X)
        if x is not None and (program := self.predictor.mean_program) and (mean := program(x)) is not None:
            return mean
        return self.predictor.mean(self._points(X))

    def std(self, X: Any) -> Array:
        """Give the standard deviation of a new run about the prediction, noise included.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.

        Returns
        -------
        ndarray, shape (points, outputs)
            The standard deviations. They are calibrated so that 1.96 of them hold 95 % of the left-out runs.

        Raises
        ------
        UmfastError
            If a point has the wrong shape, or lies outside bounds that were declared.
        """
        return self.predictor.std(self._points(X))

    def success_probability(self, X: Any) -> Array:
        """Give the probability that the model has a result, as learned from the runs that failed.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.

        Returns
        -------
        ndarray, shape (points,)
            The probabilities. They are 1 if no run failed, and the same everywhere if failures show no pattern.

        Raises
        ------
        UmfastError
            As for `mean`.
        """
        return self.success.probability(self._points(X))

    def gradient(self, X: Any) -> Array:
        """Give the derivatives of the prediction. The derivative by a category is 0.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.

        Returns
        -------
        ndarray, shape (points, outputs, inputs)
            The derivatives.

        Raises
        ------
        UmfastError
            As for `mean`, or if the method is "digital", which has no derivatives.
        """
        x = self._one_plain_point(X)
        if x is not None and (program := self.predictor.jacobian_program) and (slopes := program(x)) is not None:
            return slopes
        return self.predictor.jacobian(self._points(X))

    def hessian_action(self, X: Any, vec: Any) -> Array:
        """Multiply each output's Hessian by a vector.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.
        vec : array_like
            The vector, with shape (inputs,), or one for each point.

        Returns
        -------
        ndarray, shape (points, outputs, inputs)
            The products.

        Raises
        ------
        UmfastError
            As for `gradient`, or if `vec` has the wrong shape.
        """
        x = self._points(X)
        try:
            direction = np.broadcast_to(np.asarray(by_name(vec, self.inputs.names), dtype=float), x.shape)
        except ValueError:
            raise UmfastError(f"vec must have shape ({x.shape[1]},) or {x.shape}.") from None
        return self.predictor.hessian_action(x, direction)

    def covariance(self, X: Any) -> Array:
        """Give the covariance of each output between points.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.

        Returns
        -------
        ndarray, shape (outputs, points, points)
            The covariances. Their diagonal is the square of `std`.

        Raises
        ------
        UmfastError
            As for `mean`, or if the result would take over 1 GB.
        """
        x, outputs = self._points(X), len(self.output_names)
        observations = max((process.posterior.sites.size for process in self.predictor.processes), default=0)
        if len(x) * max(len(x) * outputs, observations) > _LARGEST_COVARIANCE:
            raise UmfastError(f"A covariance at {len(x)} points would take over 1 GB. Use fewer points, or std.")
        return np.array([self.predictor.covariance(x, k) for k in range(outputs)])

    def sample(self, X: Any, count: int = 1, seed: int | None = None) -> Array:
        """Draw possible results jointly at the points.

        Outputs are drawn independently of each other. One that was fitted behind a logarithm is lognormal, and one with
        bounds stays within them.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The points, with shape (points, inputs) or by the inputs' names.
        count : int, default 1
            The number of draws.
        seed : int, optional
            The seed of the draws.

        Returns
        -------
        ndarray, shape (count, points, outputs)
            The draws.

        Raises
        ------
        UmfastError
            As for `covariance`.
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
        return np.clip(draws, *self.predictor.bounds)

    def save(self, path: PathLike) -> None:
        """Write the surrogate, with all its runs, to a file that `load` reads.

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

    def export(self, path: PathLike) -> str:
        """Write the mean for use outside Python, and compare that with the surrogate wherever it can be run.

        Parameters
        ----------
        path : path
            The file to write. Its suffix says what: `.c` for C99 with a header beside it, `.onnx` or `.fmu`. With
            `.csv`, it gets the runs.

        Returns
        -------
        str
            What was written, and how it was checked.

        Raises
        ------
        UmfastError
            If the suffix is unknown, the surrogate is too large, or another kind of file would be replaced.
        """
        if Path(path).suffix.lower() != ".csv":
            return export(self, Path(path))
        replace_table(runs_as_csv(self.inputs, self.output_names, self.runs), path)
        return f"Wrote {len(self.runs)} runs to {path}."

    def info(self) -> dict[str, Any]:
        """Describe the fit.

        Returns
        -------
        dict
            What `umfast info --json` prints: the errors, what was fitted and learned, the failed runs and the warnings.
        """
        return {**summary(self), "jitter": jitter(self)}
