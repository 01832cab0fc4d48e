"""Running a model at many points: concurrently, never twice, and through faults."""

import threading
import time
from collections import Counter

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import NOT_FINITE, Batch, Request, WrongShape, describe_error

from .faults import Attempts, SourceLost
from .journal import Journal
from .reporter import Reporter
from .source import Source
from .stream import Stream

MAX_FAILURES = 0.05
_BATCH_SECONDS = 0.25  # the most work that an interruption should lose in one request
_BATCH_NUMBERS = 2**20


class Sampler:
    """Holds the streams of one job. Without a journal they live in memory only."""

    def __init__(self, source: Source, reporter: Reporter, max_failures: float = MAX_FAILURES) -> None:
        if not 0 <= max_failures < 1:
            raise UmfastError(f"The share of runs that may fail must be from 0 to under 1, not {max_failures}.")
        self.source, self.reporter, self.max_failures = source, reporter, max_failures
        self.journal: Journal | None = None
        self.streams: dict[str, Stream] = {}
        self.lock = threading.Lock()

    def stream(self, name: str, points: Array, request: Request) -> Stream:
        """The named stream, extended to these points, with what the journal knows of them."""
        stream = self.streams.setdefault(name, Stream(name, self.source.signature.shape, request))
        known = len(stream.points)
        stream.extend(points)
        if self.journal is not None:
            for run in self.journal.runs(name, known, len(points)):
                stream.restore(run)
        return stream

    def run(self, name: str, points: Array, request: Request, task: str | None = None) -> Batch:
        """Results at the points, NaN where a run failed.

        With a `task`, progress is shown under that title, and too many failures are an error.
        """
        stream, rows = self.stream(name, points, request), np.arange(len(points))
        rows = rows[~stream.done(rows) & ~np.isin(rows, list(stream.failures))]
        if len(rows):
            if task:
                self.reporter.begin(task, len(rows))
            _Dispatch(self, stream, rows, len(points) if task else None).run()
        return Batch(stream.results.values[: len(points)], stream.results.jacobians[: len(points)])

    def failures(self, *names: str) -> list[dict]:
        streams = (stream for name, stream in self.streams.items() if name.startswith(names))
        return [
            {"input": s.points[k].tolist(), "reason": why} for s in streams for k, why in sorted(s.failures.items())
        ]


class _Dispatch:
    """Threads that take rows from one list until it is empty or something stops them."""

    def __init__(self, sampler: Sampler, stream: Stream, rows: Array, total: int | None) -> None:
        self._sampler, self._source, self._stream = sampler, sampler.source, stream
        self._rows, self._total = rows, total
        self._taken = self._finished = 0
        self._stop: BaseException | None = None
        outputs, inputs = self._source.signature.shape
        numbers = inputs + outputs + inputs * stream.request.rows(outputs)
        self._largest = max(1, min(self._source.largest_batch, _BATCH_NUMBERS // numbers))

    def run(self) -> None:
        count = min(self._source.concurrency, len(self._rows))
        # Daemons, so that Ctrl-C does not wait for runs of hours. Other stops do wait, and keep the results.
        threads = [threading.Thread(target=self._work, daemon=True) for _ in range(count if count > 1 else 0)]
        try:
            for thread in threads:
                thread.start()
            for thread in threads:
                thread.join()
            self._work()
        except BaseException as error:
            self._stop = error
        if self._stop is not None:
            raise self._stop

    def _work(self) -> None:
        size = 1
        try:
            while self._stop is None:
                with self._sampler.lock:
                    share = -(-(len(self._rows) - self._taken) // self._source.concurrency)
                    rows = self._rows[self._taken : self._taken + min(size, share)]
                    self._taken += len(rows)
                if not len(rows):
                    return
                started = time.monotonic()
                self._complete(rows)
                fitting = len(rows) * _BATCH_SECONDS / max(time.monotonic() - started, 1e-6)
                size = max(1, int(min(fitting, 4 * size, self._largest)))
        except BaseException as error:
            self._stop = self._stop or error

    def _attempt(self, rows: Array, request: Request) -> dict[int, BaseException]:
        try:
            batch = self._source.run(self._stream.points[rows], request)
        except Exception as error:
            return dict.fromkeys(rows.tolist(), error)
        with self._sampler.lock:
            runs = self._stream.record(rows, batch)
            if runs and self._sampler.journal is not None:
                self._sampler.journal.store(self._stream.name, runs)
        return {int(rows[k]): error for k, error in batch.errors.items()}

    def _complete(self, rows: Array) -> None:
        """Try again where the model raised an exception, but not where its answer was final."""
        stream, attempts, open_rows = self._stream, Attempts(), rows
        reasons: dict[int, str] = {}
        while True:
            errors = {k: e for part in stream.needs(open_rows) for k, e in self._attempt(*part).items()}
            for k, error in errors.items():
                if isinstance(error, SourceLost):
                    raise error
                reasons[k] = str(error) if type(error) is Exception else describe_error(error)
            open_rows = np.array([k for k, e in errors.items() if not isinstance(e, UmfastError | WrongShape)], int)
            if not len(open_rows) or not attempts.again(wait=False):
                break
            if self._stop is not None:
                return
        with self._sampler.lock:
            stream.failures.update({k: reasons.get(k, NOT_FINITE) for k in rows[~stream.done(rows)].tolist()})
            self._finished += len(rows)
            if self._total:
                self._sampler.reporter.advance(len(rows))
                self._check_failures(self._total)

    def _check_failures(self, total: int) -> None:
        stream, share = self._stream, self._sampler.max_failures
        failed, tried = len(stream.failures), total - len(self._rows) + self._finished
        hopeless = failed >= 8 and failed > max(0.5, 2 * share) * tried
        if not (failed > np.ceil(share * total) or failed == total or hopeless):
            return
        reason = Counter(stream.failures.values()).most_common(1)[0][0]
        row = next(k for k, why in stream.failures.items() if why == reason)
        point = np.array2string(stream.points[row], separator=", ", threshold=12, max_line_width=500)
        only_gradients = stream.request.values and stream.has_value(np.array([row]))[0]
        fix = (
            "Only the gradient failed there: mend it, or use --no-gradients"
            if only_gradients
            else ("Mend the model, narrow the inputs, or raise --max-failures")
        )
        raise UmfastError(
            f"Stopped: {failed} of the {tried} runs tried have failed, and at most {share:.0%} may. "
            f"The commonest reason, as at {point}: {reason.rstrip('.')}. {fix}."
        )
