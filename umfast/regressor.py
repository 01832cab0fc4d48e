"""A surrogate as a scikit-learn estimator. scikit-learn is optional, so this module imports without it."""

from typing import Any, Self

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.given_inputs import given_inputs
from umfast_surrogate.inputs.spec import has_default_names

from .api.fit_data import fit_data

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_array, check_consistent_length, check_is_fitted, validate_data

    _BASES: tuple[type, ...] = MultiOutputMixin, RegressorMixin, BaseEstimator
except ImportError:
    _BASES = ()


def _has_text(X: Any) -> bool:
    """Say whether this is a data frame with a column that is not numbers."""
    return hasattr(X, "columns") and any(getattr(dtype, "kind", "f") in "OUS" for dtype in X.dtypes)


class Regressor(*_BASES):  # type: ignore[misc]
    """`fit_data` with scikit-learn's estimator interface, for pipelines, cross-validation and grid searches.

    It needs scikit-learn 1.6 or later, which the extra `sklearn` installs. A data frame's text columns are categories.

    Parameters
    ----------
    inputs : str, list or dict, optional
        The inputs' distributions, as for `fit_data`. By default they come from the columns.
    kernel : str, optional
        The only candidate to fit, as for `fit`. By default all are tried.
    transform_spec : str, default "auto"
        The `transform` of `fit`. It has another name here, because scikit-learn takes an estimator with a `transform`
        for a transformer.
    noise : float, optional
        The standard deviation of the values. By default it is fitted.
    seed : int, default 0
        The seed that orders the rows for cross-validation.

    Attributes
    ----------
    surrogate_ : Surrogate
        The fitted surrogate, which can be analysed, saved and served.

    Raises
    ------
    UmfastError
        If scikit-learn is not installed.
    """

    def __init__(
        self,
        inputs: Any = None,
        *,
        kernel: str | None = None,
        transform_spec: str = "auto",
        noise: float | None = None,
        seed: int = 0,
    ) -> None:
        if not _BASES:
            raise UmfastError("Regressor needs scikit-learn 1.6 or later: install umfast with its 'sklearn' extra.")
        self.inputs, self.kernel, self.transform_spec, self.noise, self.seed = (
            inputs,
            kernel,
            transform_spec,
            noise,
            seed,
        )

    def _points(self, X: Any, fitting: bool) -> Any:
        """Check the points as scikit-learn does, and keep their columns' names."""
        if _has_text(X):
            return validate_data(self, X, reset=fitting, skip_check_array=True)
        x = validate_data(self, X, reset=fitting, dtype=np.float64, ensure_min_samples=2 if fitting else 1)
        names, inputs = getattr(self, "feature_names_in_", ()), given_inputs(self.inputs, None, bare_names=True)
        by_name = len(names) and not (inputs and has_default_names(inputs) and set(names) != set(inputs.all_names))
        return dict(zip(names, x.T)) if by_name else x

    def fit(self, X: Any, y: Any) -> Self:
        """Fit a surrogate to the rows.

        Parameters
        ----------
        X : array_like or DataFrame
            The inputs, with shape (rows, inputs).
        y : array_like
            The outputs, with shape (rows,) or (rows, outputs).

        Returns
        -------
        Regressor
            The estimator itself.

        Raises
        ------
        ValueError
            If the data are not finite, or their shapes do not match.
        """
        if y is None:
            raise ValueError("Regressor requires y to be passed, but the target y is None.")
        points, values = (
            self._points(X, fitting=True),
            check_array(y, dtype=np.float64, ensure_2d=False, input_name="y"),
        )
        check_consistent_length(X, values)
        self.surrogate_ = fit_data(
            points,
            values,
            inputs=self.inputs,
            noise=self.noise,
            progress=False,
            kernel=self.kernel,
            transform=self.transform_spec,
            seed=self.seed,
        )
        self._output_shape = values.shape[1:]
        return self

    def predict(self, X: Any, return_std: bool = False) -> Array | tuple[Array, Array]:
        """Predict the outputs.

        Parameters
        ----------
        X : array_like or DataFrame
            The inputs, with shape (rows, inputs).
        return_std : bool, default False
            Whether to return the standard deviations too.

        Returns
        -------
        ndarray or tuple of ndarray
            The predictions, shaped like the `y` of `fit`; and with `return_std`, their standard deviations.

        Raises
        ------
        ValueError
            If the estimator has not been fitted, or the columns are not those of `fit`.
        """
        check_is_fitted(self)
        points, shape = self._points(X, fitting=False), (-1, *self._output_shape)
        mean = self.surrogate_.mean(points).reshape(shape)
        return (mean, self.surrogate_.std(points).reshape(shape)) if return_std else mean
