"""How a job reaches its model."""

from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Integral

from umfast_server.models.function import Gradient
from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import checked_timeout


@dataclass(frozen=True)
class Access:
    """It holds the arguments of `umfast.fit` that say where and how the runs are made."""

    model: str | None = None
    gradient: Gradient = None
    executor: Executor | None = None
    concurrency: int | None = None
    token: str | None = None
    timeout: float | None = None
    workers: int | None = None

    def __post_init__(self) -> None:
        if self.concurrency is not None and not 1 <= self.concurrency <= 1024:
            raise UmfastError(f"The concurrency must be from 1 to 1024, not {self.concurrency}.")
        if self.workers is not None and not (isinstance(self.workers, Integral) and 1 <= self.workers <= 256):
            raise UmfastError(f"The number of workers must be a whole number from 1 to 256, not {self.workers}.")
        if self.workers is not None and (self.executor is not None or self.concurrency not in (None, self.workers)):
            raise UmfastError("Give one way to make runs at once: --workers, --concurrency, or a cluster or executor.")
        checked_timeout(self.timeout)
