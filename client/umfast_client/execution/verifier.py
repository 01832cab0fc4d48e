"""Asking a model whether it still gives stored results. These few runs are not kept, and count against no budget."""

from functools import partial

import numpy as np

from umfast_surrogate.common import Array, UmfastError, shown
from umfast_surrogate.protocol.calls import Request
from umfast_surrogate.runs import Outcome, Runs

from ..faults import ModelFails
from ..reporter import Reporter
from ..store.provenance import Provenance
from ..store.run_store import RunStore
from .dispatch import Dispatch, Shared
from .policy import Policy
from .reference_run import reproduces, telling_rows
from .source import Source
from .view import ModelView
from .workload import Workload

_POINTS_TRIED = 3  # At most so many stored points are run again.
_TABLE_ROUNDING = 1.5e-3  # Results that came from a table may be rounded by this share of their typical spread.


class SourceVerifier:
    """The `policy` says how often a run is tried, and how long the model is waited for."""

    def __init__(self, source: Source, policy: Policy | None = None) -> None:
        signature = source.signature
        sizes = [signature.input_sizes, signature.output_sizes]
        self.subject = {"model": source.name, "config": source.description.full_config, "sizes": sizes}
        self.provenance = Provenance.of(source.parts, source.description.inputs, source.description.output_names)
        self.shape = signature.shape
        self.differentiable = signature.differentiable
        self.pinned = source.pinned
        self.in_this_process = source.in_this_process
        self.is_deterministic = False  # It is set once the model has given a stored run to the last digit.
        self._source = source
        self._last_value = np.zeros(0)
        self._policy = policy or Policy()
        self._last_failure: str | None = None

    def _run(self, point: Array, request: Request, known_value: Array | None = None) -> Workload:
        store = RunStore(self.shape)
        if known_value is not None:
            store.values.learn(point[None], known_value[None])
        workload = Workload(store, point[None], request, self.shape)
        Dispatch(Shared(self._source, store, self._policy, Reporter(), shown), [workload], None).run(None)
        return workload

    def _value(self, point: Array, outputs: list[int] | None) -> Array:
        workload = self._run(point, Request())
        if workload.outcomes()[0] == Outcome.FAILED:
            self._last_failure = workload.missing()[0].reason
        self._last_value = workload.results().values[0, outputs or slice(None)]
        return self._last_value

    def _jacobian(self, point: Array, value: Array) -> Array:
        return self._run(point, Request(jacobian=True), value).results().jacobians.ravel()

    def still_gives(
        self, points: Array, values: Array, slack: Array | float = 0.0, outputs: list[int] | None = None
    ) -> int | None:
        """Return the row of a stored run that the model has just given again, or None if it no longer does.

        `values` hold the model's `outputs`, or by default all of them. An output that is 0 in that run would hide a
        change, so another run is made for it. Raise ModelFails if no run works.
        """
        self._last_failure = None
        telling = np.nan_to_num(values) != 0
        unchecked = telling.any(axis=0)
        confirmed = None
        rows = telling_rows(values).tolist()
        for _ in range(min(_POINTS_TRIED, len(rows))):
            row = max(rows, key=lambda row: (telling[row] & unchecked).sum())
            rows.remove(row)
            same = reproduces(partial(self._value, points[row], outputs), values[row], slack)
            if not same:
                self._source.reference_run = None
            if same is False:
                return None
            if same:
                self.is_deterministic |= np.array_equal(self._last_value, values[row]) and bool((values[row] % 1).any())
                confirmed = row if confirmed is None else confirmed
                unchecked &= ~telling[row]
                if not unchecked.any():
                    break
        if confirmed is None and self._last_failure is not None:
            raise ModelFails(
                f"Model '{self._source.name}' now fails at points where it worked, so its stored runs cannot be "
                f"checked. They are kept: repeat the command once it works, or choose another -o. "
                f"The last failure: {self._last_failure}"
            )
        return confirmed

    def still_gives_jacobian(self, point: Array, value: Array, jacobian: Array) -> bool:
        return reproduces(partial(self._jacobian, point, value), jacobian, 1e-9 * np.nanmax(abs(jacobian))) is not False

    def still_calls_impossible(self, point: Array) -> bool:
        return bool(self._run(point, Request()).outcomes()[0] != Outcome.OK)

    def require_runs(self, runs: Runs, view: ModelView) -> None:
        """Raise unless the model gives the runs of a result that is to be grown."""
        known = runs[runs.answered]
        values = np.ma.masked_invalid(known.values)
        spread = np.ma.median(abs(values - np.ma.median(values, axis=0)), axis=0).filled(0.0)
        if self.still_gives(view.whole(known.points), known.values, _TABLE_ROUNDING * spread, view.chosen) is None:
            raise UmfastError(f"Model '{self._source.name}' does not reproduce the stored runs: it is another model.")
