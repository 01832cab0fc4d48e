"""Asking a model whether it still gives stored results. These few runs are not kept, and count against no budget."""

from functools import partial

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Request
from umfast_surrogate.runs import Outcome, Runs

from ..reporter import Reporter
from .reference_run import reproduces, telling_rows
from .runner import Runner
from .source import Source
from .view import ModelView

_RUNS_TRIED = 3  # If this many stored runs all fail now, the model counts as changed.
_TABLE_ROUNDING = 1.5e-3  # Results that came from a table may be rounded by this share of their typical spread.


class SourceVerifier:
    def __init__(self, source: Source) -> None:
        self._source, signature = source, source.signature
        sizes = [signature.input_sizes, signature.output_sizes]
        self.subject = {"model": source.name, "config": source.description.full_config, "sizes": sizes}
        self.shape, self.differentiable = signature.shape, signature.differentiable
        self.pinned, self.in_this_process = source.pinned, source.in_this_process

    def _value(self, point: Array, outputs: list[int] | None) -> Array:
        return Runner(self._source, Reporter()).run(point[None], Request()).values[0, outputs or slice(None)]

    def _jacobian(self, point: Array, value: Array) -> Array:
        runner = Runner(self._source, Reporter())
        runner.store.values.learn(point[None], value[None])
        return runner.run(point[None], Request(jacobian=True)).jacobians.ravel()

    def still_gives(
        self, points: Array, values: Array, slack: Array | float = 0.0, outputs: list[int] | None = None
    ) -> int | None:
        """Return the row of a stored run that the model has just given again, or None if it no longer does.

        `values` hold the model's `outputs`, or by default all of them.
        """
        for row in telling_rows(values)[:_RUNS_TRIED]:
            same = reproduces(partial(self._value, points[row], outputs), values[row], slack)
            self._source.reference_run = self._source.reference_run if same else None
            if same is not None:
                return int(row) if same else None
        return None

    def still_gives_jacobian(self, point: Array, value: Array, jacobian: Array) -> bool:
        return reproduces(partial(self._jacobian, point, value), jacobian, 1e-9 * np.nanmax(abs(jacobian))) is not False

    def gives_at_both(self, points: Array, value: Array) -> bool:
        runs = (partial(self._value, point, None) for point in points)
        return not self._source.may_interfere or all(reproduces(run, value) is not False for run in runs)

    def still_calls_impossible(self, point: Array) -> bool:
        ((_, outcomes),) = Runner(self._source, Reporter()).run_together([(point[None], Request())])
        return bool(outcomes[0] != Outcome.OK)

    def require_runs(self, runs: Runs, view: ModelView) -> None:
        """Raise unless the model gives the runs of a result that is to be grown."""
        known = runs[runs.answered]
        values = np.ma.masked_invalid(known.values)
        spread = np.ma.median(abs(values - np.ma.median(values, axis=0)), axis=0).filled(0.0)
        if self.still_gives(view.whole(known.points), known.values, _TABLE_ROUNDING * spread, view.chosen) is None:
            raise UmfastError(f"Model '{self._source.name}' does not reproduce the stored runs: it is another model.")
