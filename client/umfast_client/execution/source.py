"""What dispatch needs of a model. The folder `sources` has the ways to provide it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass
from typing import Any, Self

from umfast_surrogate.common import Array
from umfast_surrogate.protocol.calls import Batch, Config, Request, Signature


@dataclass(frozen=True)
class Description:
    """A model under one config. Where the model tells, `inputs` is a SPEC and `full_config` has the defaults."""

    config: Config
    signature: Signature
    inputs: str | None
    full_config: Config
    output_names: tuple[str, ...] = ()

    @classmethod
    def of(cls, config: Config, signature: Signature, told: dict[str, Any]) -> "Description":
        """`told` is what the route /InputDescription reports, and is empty for a model that does not have it."""
        return cls(config, signature, told.get("inputs"), told.get("config", config), tuple(told.get("outputs", ())))


class Source(ABC):
    """A model under one config, somewhere."""

    name: str
    description: Description
    pinned = ""  # names code whose results cannot change; else empty
    parts: Mapping[str, str] = {}  # For a local model, it has a digest of each thing that its results rest on.
    largest_batch = 1
    in_this_process = False  # If so, its crash is ours.
    # A point and its value, against which a server that comes back after an outage is checked.
    reference_run: tuple[Array, Array] | None = None

    @abstractmethod
    def describe(self, config: Config) -> Description: ...

    @abstractmethod
    def slots(self) -> int:
        """Return how many requests should be under way now."""

    @abstractmethod
    def run(self, points: Array, request: Request) -> Batch:
        """Make one attempt. A `Fault` is raised for all points, or stands in the batch's errors for one."""

    @abstractmethod
    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """Call one method of `umbridge.Model` once, and return its result as it is."""

    def close(self, interrupted: bool) -> None:  # noqa: B027
        """End whatever has been started for the model, when its job is over."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self.close(interrupted=kind is not None and not issubclass(kind, Exception))

    @property
    def signature(self) -> Signature:
        return self.description.signature

    def describe_thriftily(self, config: Config) -> Description:
        """It may take the sizes for granted, where questions are costly."""
        return self.describe(config)

    def with_config(self, config: Config, thrifty: bool = False) -> Self:
        other = copy(self)
        other.description = self.describe_thriftily(config) if thrifty else self.describe(config)
        other.reference_run = None
        return other
