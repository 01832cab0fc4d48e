"""A model behind one or more UM-Bridge URLs."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import Batch, Config, Request, run_batch

from ..execution.policy import Policy
from ..execution.reference_run import reproduces
from ..execution.source import Description, Source
from ..faults import Failed, Fault, Killed, ModelChanged, Refused, SourceLost, Unseen
from .connection import fault_kind
from .replicas import Replica, Replicas

Vectors = list[list[float]]


@dataclass(frozen=True)
class _Protocol:
    """The methods of `umbridge.Model` that sampling uses, over HTTP."""

    replica: Replica
    name: str

    def post(self, route: str, config: Config, **arguments: Any) -> dict[str, Any]:
        return self.replica.ask(route, {"name": self.name, "config": config, **arguments})

    def __call__(self, parameters: Vectors, config: Config) -> Any:
        return self.post("/Evaluate", config, input=parameters).get("output")

    def gradient(self, out_wrt: int, in_wrt: int, parameters: Vectors, sens: list[float], config: Config) -> Any:
        return self.post("/Gradient", config, outWrt=out_wrt, inWrt=in_wrt, input=parameters, sens=sens).get("output")

    def apply_jacobian(self, out_wrt: int, in_wrt: int, parameters: Vectors, vec: list[float], config: Config) -> Any:
        reply = self.post("/ApplyJacobian", config, outWrt=out_wrt, inWrt=in_wrt, input=parameters, vec=vec)
        return reply.get("output")

    def apply_hessian(
        self,
        out_wrt: int,
        first: int,
        second: int,
        parameters: Vectors,
        sens: list[float],
        vec: list[float],
        config: Config,
    ) -> Any:
        places = {"outWrt": out_wrt, "inWrt1": first, "inWrt2": second}
        return self.post("/ApplyHessian", config, **places, input=parameters, sens=sens, vec=vec).get("output")


def read_sizes(reply: dict[str, Any], key: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, reply[key]))
    except (LookupError, TypeError, ValueError) as error:
        raise UmfastError(f"The server's description of the model is not UM-Bridge 1.0: {error!r}.") from None


class RemoteSource(Source):
    """A `largest_batch` above 1 means that every replica is a umfast server."""

    def __init__(
        self, name: str, description: Description, replicas: Replicas, concurrency: int, largest_batch: int
    ) -> None:
        self.name, self.description, self.largest_batch = name, description, largest_batch
        self._replicas, self._concurrency = replicas, concurrency
        self._sizeless_keys: set[str] = set()

    def slots(self) -> int:
        return self._concurrency

    def _ask(self, route: str, config: Config) -> dict[str, Any]:
        def attempt() -> dict[str, Any]:
            with self._replicas.lease() as replica:
                return _Protocol(replica, self.name).post(route, config)

        try:
            return Policy().persist(attempt)
        except Fault as fault:
            raise UmfastError(str(fault)) from None

    def describe(self, config: Config) -> Description:
        inputs = read_sizes(self._ask("/InputSizes", config), "inputSizes")
        outputs = read_sizes(self._ask("/OutputSizes", config), "outputSizes")
        signature = replace(self.signature, input_sizes=inputs, output_sizes=outputs)
        told = self._ask("/InputDescription", config) if self.largest_batch > 1 else {}
        return Description.of(config, signature, told)

    def describe_thriftily(self, config: Config) -> Description:
        """On a load balancer each question is a job, so a key that left the sizes alone is not asked about again."""
        known = self.description.config
        changed = {key for key in {*config, *known} if config.get(key) != known.get(key)}
        if self.largest_batch == 1 and changed <= self._sizeless_keys:
            return Description.of(config, self.signature, {})
        description = self.describe(config)
        if description.signature == self.signature:
            self._sizeless_keys |= changed
        return description

    def run(self, points: Array, request: Request) -> Batch:
        with self._replicas.lease() as replica:
            self._require_same_model(replica)
            batch = self._run_on(replica, points, request)
            if not batch.errors:
                self._require_same_model(replica, outage_may_go_on=True)
            return batch

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        with self._replicas.lease() as replica:
            return getattr(_Protocol(replica, self.name), method)(*arguments)

    def _require_same_model(self, replica: Replica, outage_may_go_on: bool = False) -> None:
        """A replica that has been down may have come back with another model."""
        if replica.checked == replica.outages:
            return

        def run_again() -> Array:
            batch = self._run_on(replica, point[None], Request())
            for error in batch.errors.values():
                if isinstance(error, Unseen | Killed | Failed | SourceLost):
                    raise error
            return batch.values[0]

        with replica.checking:
            outages = replica.outages
            if self.reference_run is not None and replica.checked != outages:
                point, value = self.reference_run
                try:
                    same = reproduces(run_again, value)
                except Fault as fault:
                    if outage_may_go_on and isinstance(fault, Unseen):
                        return  # it is still down, so the answer came from before
                    raise Unseen(str(fault)) from None
                if not same:
                    raise ModelChanged(
                        f"{replica.connection.url} came back with other results than before: the model has changed. "
                        "Repeat the command to start afresh with the new one. The old runs stay in their journal."
                    )
            replica.checked = outages

    def _run_on(self, replica: Replica, points: Array, request: Request) -> Batch:
        protocol, config = _Protocol(replica, self.name), self.description.config
        if self.largest_batch == 1:
            return run_batch(protocol, self.signature, points, config, request)
        sens = None if request.sens is None else np.ascontiguousarray(request.sens)
        wanted = {"values": request.values, "jacobians": request.jacobian, "sens": sens}
        reply = protocol.post("/EvaluateBatch", config, points=np.ascontiguousarray(points), **wanted)
        batch = Batch.empty(len(points), self.signature.shape, request)
        for key, array in (("outputs", batch.values), ("jacobians", batch.jacobians)):
            rows = reply.get(key) or []
            if good := [k for k, row in enumerate(rows) if row is not None]:
                received = np.array([rows[k] for k in good], dtype=float)
                if (len(rows), *received.shape[1:]) != array.shape:
                    raise Refused(f"The batch reply's '{key}' do not have shape {array.shape}.")
                array[good] = received
        for error in reply["errors"]:
            batch.errors[error["index"]] = (fault_kind(error) or Failed)(error["message"])
        return batch
