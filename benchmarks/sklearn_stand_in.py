"""A plain scikit-learn process as a stand-in, with the margin, the audits and the tolerance of `accelerate`."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from umfast_surrogate.acceleration.audits import Audits
from umfast_surrogate.acceleration.tolerance import Tolerance
from umfast_surrogate.acceleration.track_record import TrackRecord
from umfast_surrogate.common import Array
from umfast_surrogate.inputs.joint import Inputs

_LATEST = 600  # It holds as many runs as our local process.
_RETUNE, _RETUNE_RUNS = 1.15, 200  # It is tuned when the runs have grown by this factor or this number.


class SklearnStandIn:
    """Its kernel is Matérn 5/2 with a length scale for each input and a noise, on standardised runs."""

    def __init__(self, model: Callable[[Array], Array], inputs: Inputs, atol: float, log_density: bool) -> None:
        from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel

        self._model, self._inputs, self._atol, self._log_density = model, inputs, atol, log_density
        shape = Matern(np.full(len(inputs), 3.0), (1e-2, 1e4), nu=2.5)
        self._kernel = ConstantKernel(1.0, (1e-2, 1e8)) * shape + WhiteKernel(1e-8, (1e-10, 1))
        self._points, self._values, self._count, self._tuned_at = list[Array](), list[Array](), 0, 0
        self._record, self._audits, self._process, self._top = TrackRecord(), Audits(), None, -np.inf

    def _allowed(self, value: Array) -> Array:
        return Tolerance.of(self._atol, 0, self._log_density, (len(value), len(self._inputs))).allowed(value, self._top)

    def _learn(self, t: Array, value: Array) -> None:
        from sklearn.gaussian_process import GaussianProcessRegressor

        self._points, self._values = [*self._points, t][-_LATEST:], [*self._values, value][-_LATEST:]
        self._count, self._top, points = self._count + 1, max(self._top, value[0]), np.array(self._points)
        if self._count < 2 * len(t) + 4:
            return
        if is_due := self._count >= min(_RETUNE * self._tuned_at, self._tuned_at + _RETUNE_RUNS):
            self._tuned_at, self._widths = self._count, points.std(axis=0)
        optimizer = "fmin_l_bfgs_b" if is_due else None
        for alpha in 10.0 ** np.arange(-8, 3):  # A matrix that cannot be factorised gets a larger nugget.
            self._process = GaussianProcessRegressor(self._kernel, optimizer=optimizer, normalize_y=True, alpha=alpha)
            with suppress(np.linalg.LinAlgError):
                self._kernel = self._process.fit(points / self._widths, self._values).kernel_
                return

    def __call__(self, x: Array) -> Array:
        t, is_sure = self._inputs.to_standard(x[None]), False
        if self._process is not None:
            mean, std = map(np.ravel, self._process.predict(t / self._widths, return_std=True))
            is_sure = self._record.is_sure(stated := float((std / self._allowed(mean)).max()))
            if is_sure and not self._audits.wants(x.tobytes()):
                return mean
        if np.isfinite(value := self._model(x)).all():
            if self._process is not None:
                self._record.add(stated, miss := float((abs(mean - value) / self._allowed(value)).max()))
                if is_sure:
                    self._audits.add(miss)
            self._learn(t[0], value)
        return value
