"""Running a model at many points: concurrently, never twice, and through faults."""

from collections.abc import Sequence

import numpy as np

from umfast_surrogate.common import Array
from umfast_surrogate.protocol.calls import Batch, Request
from umfast_surrogate.runs import Outcome, Runs
from umfast_surrogate.runs.matching import find_points

from ..reporter import Reporter
from ..store.run_store import RunStore
from .dispatch import Dispatch, Shared
from .policy import Policy
from .source import Source
from .view import ModelView
from .workload import Workload

Wanted = tuple[Array, Request]


class Runner:
    """Runs one model for one job. Points and results are those of the `view`, and the `store` keeps whole runs.

    `earlier` are the runs of a result that is being grown. They answer what they can, and are not run again.
    """

    def __init__(
        self,
        source: Source,
        reporter: Reporter,
        store: RunStore | None = None,
        view: ModelView | None = None,
        earlier: Runs | None = None,
    ) -> None:
        self.source, self._earlier = source, earlier
        self.store, self.view = store or RunStore(source.signature.shape), view or ModelView()
        self._shared = Shared(source, self.store, Policy(), reporter, self.view.shown)

    def run(
        self, points: Array, request: Request, title: str | None = None, max_failures: float | None = None
    ) -> Batch:
        """Return the results at these points, as `run_together` does."""
        return self.run_together([(points, request)], title, max_failures)[0][0]

    def run_together(
        self, wanted: Sequence[Wanted], title: str | None = None, max_failures: float | None = None
    ) -> list[tuple[Batch, Array]]:
        """Run several sets of points at once. Return each set's results, with NaN for none, and its `Outcome`s.

        Progress is shown under the `title`, if there is one. It is an error if more than the share `max_failures` fail.
        """
        view, shape = self.view, self.source.signature.shape
        known = [self._earlier_rows(*part) for part in wanted]
        workloads = [
            Workload(
                self.store, view.whole(points if (rows < 0).all() else points[rows < 0]), view.request(request), shape
            )
            for (points, request), rows in zip(wanted, known)
        ]
        Dispatch(self._shared, workloads, max_failures).run(title)
        return [self._with_earlier(workload, rows) for workload, rows in zip(workloads, known)]

    def _earlier_rows(self, points: Array, request: Request) -> Array:
        """Return for each point the earlier run that answers the request, or -1."""
        earlier = self._earlier
        if earlier is None or request.sens is not None or (request.jacobian and not earlier.has_derivatives):
            return np.full(len(points), -1)
        rows = find_points(points, earlier.points)
        return np.where((earlier.differentiated if request.jacobian else earlier.answered)[rows], rows, -1)

    def _with_earlier(self, workload: Workload, rows: Array) -> tuple[Batch, Array]:
        new, outcomes = self.view.batch(workload.results()), np.full(len(rows), Outcome.OK)
        outcomes[rows < 0] = workload.outcomes()
        if self._earlier is None or (rows < 0).all():
            return new, outcomes
        data = self._earlier.data[rows]
        values, jacobians = data[:, 0], np.empty((len(rows), *new.jacobians.shape[1:]))
        if jacobians.size:
            jacobians[:] = data[:, 1:].transpose(0, 2, 1)
        values[rows < 0], jacobians[rows < 0] = new.values, new.jacobians
        return Batch(values, jacobians), outcomes
