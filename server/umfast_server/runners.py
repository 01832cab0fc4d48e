"""The queue of a model's calls, and the threads that answer them or wait for a process that does."""

import asyncio
import queue
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import BrokenModel, FinalFailure
from umfast_surrogate.workers.pool import Calls, Resident, WorkerDied, Workers
from umfast_surrogate.workers.processes import Demand, current_demand

from . import limits
from .calls import Call, ProtocolError, Reply, error_reply

Departure = Callable[[], Awaitable[object]]  # It returns once the client has gone.
Loader = Callable[[], Sequence[Any]]
Work = Callable[[], Reply]

_WATCHED_AFTER = 0.02  # Watching for a client's departure takes as long as a quick call, so it starts after this time.
_QUICK, _BRIEFLY = 3e-4, 3e-3  # After a call of under the first many seconds, the event loop waits up to the second.
_NUMBERS_SENT_AHEAD = 2000  # So many fit into a pipe, so that sending them cannot hold up the event loop.


def _reply_of(work: Work) -> Reply:
    try:
        return work()
    except BaseException as error:
        return error_reply(error)


class _Job(NamedTuple):
    work: Work
    demand: Demand
    reply: Future[Reply]


class Runner:
    """A bounded queue of calls, of which `lanes` are answered at a time.

    Its threads are daemons, so that a model which runs for hours does not hold up a shutdown.
    """

    def __init__(self, models: Sequence[Any], lanes: int = 1) -> None:
        self.lanes = lanes
        self._models = models
        self._waiting = 0
        self._began: dict[int, float] = {}
        self._queue: queue.SimpleQueue[_Job | None] = queue.SimpleQueue()
        for lane in range(lanes):
            threading.Thread(target=self._serve, args=(lane,), daemon=True).start()

    def _serve(self, lane: int) -> None:
        while job := self._queue.get():
            if job.reply.running() or job.reply.set_running_or_notify_cancel():
                self._began[lane] = time.monotonic()
                current_demand.set(job.demand)
                reply = _reply_of(job.work)
                del self._began[lane]
                job.reply.set_result(reply)

    def seconds_running(self) -> list[float]:
        """Return how long each call under way has run, the longest first."""
        return [round(time.monotonic() - start, 1) for start in sorted(self._began.copy().values())]

    def _submit(self, work: Work, has_begun: bool = False) -> _Job:
        job = _Job(work, Demand(), Future())
        if has_begun:
            job.reply.set_running_or_notify_cancel()
        self._waiting += 1
        self._queue.put(job)
        return job

    async def _await(self, job: _Job, departure: Departure) -> Reply:
        """If the client leaves, a job that has not begun is dropped, and the processes of any other are ended."""

        async def watch() -> None:
            await departure()
            if not job.reply.cancel():
                await asyncio.to_thread(job.demand.withdraw)

        loop = asyncio.get_running_loop()
        watchers = []
        timer = loop.call_later(_WATCHED_AFTER, lambda: watchers.append(loop.create_task(watch())))
        try:
            return await asyncio.wrap_future(job.reply)
        finally:
            self._waiting -= 1
            timer.cancel()
            for watcher in watchers:
                watcher.cancel()

    def _perform(self, index: int, call: Call) -> Reply:
        return call.perform(self._models[index])

    async def run(self, index: int, call: Call, departure: Departure) -> Reply:
        """Answer a call to the model of this index."""
        if self._waiting >= limits.WAITING_CALLS:
            raise ProtocolError("ServerBusy", f"{self._waiting} calls are waiting. Try again shortly.", 503)
        return await self._await(self._submit(partial(self._perform, index, call)), departure)

    def close(self) -> str | None:
        """Stop, and return a sentence on the files that are kept, if any are."""
        for _ in range(self.lanes):
            self._queue.put(None)
        return None


class ProgramRunner(Runner):
    """A program's runs are processes already, which it ends itself."""

    def __init__(self, program: Any, lanes: int, timeout: float | None) -> None:
        super().__init__([program.for_one_user(timeout, provisional=False)], lanes)

    def close(self) -> str | None:
        super().close()
        return self._models[0].close()


def _performer(load: Loader) -> Callable[[int, tuple[Any, ...]], tuple[Reply, float]]:
    """Return what answers a call in a worker, and tells how many seconds that took."""
    models = load()

    def perform(index: int, plain: tuple[Any, ...]) -> tuple[Reply, float]:
        started = time.perf_counter()
        return Call.from_plain(*plain).perform(models[index]), time.perf_counter() - started

    return perform


class WorkerRunner(Runner):
    """Each lane waits for a worker process, which has its own copy of the models.

    Handing a call to a lane takes longer than a quick model does. So the event loop sends such a model the calls of one
    turn together, and waits for their replies itself. It hands over any that prove slow.
    """

    def __init__(self, load: Loader, lanes: int, timeout: float | None, private_folders: bool) -> None:
        self._resident = Resident(partial(_performer, load))
        self._workers = Workers(timeout, private_folders)
        try:
            self._workers.prepare(self._resident, lanes)
        except BrokenModel as error:
            self._workers.close()
            raise UmfastError(str(error)) from None
        self._is_quick = False
        self._gathered: list[tuple[int, Call, asyncio.Future[Reply | _Job]]] = []
        super().__init__((), lanes)

    def _finish(self, call: Call, sent: Calls, place: int) -> Reply:
        try:
            reply, seconds = sent.result(place, call.runs)
        except WorkerDied:
            return call.ended("The model crashed its worker process.", "crash")
        except FinalFailure as timed_out:
            return call.ended(str(timed_out), "result")
        self._is_quick = seconds < _QUICK
        return reply

    def _perform(self, index: int, call: Call) -> Reply:
        return self._finish(call, Calls(self._workers, self._resident, [(index, call.plain())]), 0)

    def _answer_gathered(self) -> None:
        """Give each gathered call its reply, or else its job on the lanes."""
        gathered, self._gathered = self._gathered, []
        sent = None
        if not self._waiting and self._workers.is_ready_for(self._resident):
            sent = Calls(self._workers, self._resident, [(index, call.plain()) for index, call, _ in gathered])
        for place, (index, call, outcome) in enumerate(gathered):
            found: Reply | _Job
            if sent is None:
                found = self._submit(partial(self._perform, index, call))
            elif not self._waiting and sent.next_is_done(_BRIEFLY):
                found = _reply_of(partial(self._finish, call, sent, place))
            else:
                found = self._submit(partial(self._finish, call, sent, place), has_begun=True)
            if not outcome.done():
                outcome.set_result(found)

    async def run(self, index: int, call: Call, departure: Departure) -> Reply:
        if self._is_quick and not self._queue.empty():
            await asyncio.sleep(_BRIEFLY)  # That lets the lanes empty their queue, which would otherwise never end.
        numbers = (len(self._gathered) + 1) * (sum(call.signature.shape) + 16)  # The rest takes as much as 16 of them.
        if not self._is_quick or self._waiting or call.method == "batch" or numbers > _NUMBERS_SENT_AHEAD:
            return await super().run(index, call, departure)
        loop = asyncio.get_running_loop()
        if not self._gathered:
            loop.call_soon(self._answer_gathered)
        outcome: asyncio.Future[Reply | _Job] = loop.create_future()
        self._gathered.append((index, call, outcome))
        found = await outcome
        return await self._await(found, departure) if isinstance(found, _Job) else found

    def close(self) -> str | None:
        super().close()
        return self._workers.close()
