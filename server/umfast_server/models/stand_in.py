"""What the server needs of a model that stands in front of another one, and answers some calls itself."""

from abc import ABC, abstractmethod
from typing import Any

import umbridge

from umfast_surrogate.protocol.calls import Config


class StandIn(umbridge.Model, ABC):
    """It stays in the server's process, where `lanes` threads may wait for the model behind it."""

    lanes: int
    stateless = True

    @abstractmethod
    def at_once(self, method: str, arguments: tuple[Any, ...]) -> Any:
        """Return the result of this call of a method of `umbridge.Model`, or None if it would have to wait."""

    @abstractmethod
    def describe(self, config: Config | None = None) -> dict[str, Any]:
        """Return what the route /InputDescription reports. The key "acceleration" has the account of its work."""

    @abstractmethod
    def faults(self) -> list[str]:
        """Return a sentence for each thing that is wrong now. Anyone may read them, so they name no path or host."""
