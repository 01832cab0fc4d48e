"""A model behind one or more UM-Bridge URLs."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.protocol.calls import NOT_FINITE, Batch, Config, Request, Signature, WrongShape, run_batch

from .faults import Refused, RunFailed, SourceLost
from .replicas import PATIENCE, Replicas
from .source import Description, Source

_FIRST_PATIENCE = 4.0  # enough for a server that is starting, and a mistyped URL still fails soon
_REQUESTS_A_REPLICA = 4
Vectors = list[list[float]]


@dataclass(frozen=True)
class _Protocol:
    """The methods of `umbridge.Model` that sampling uses, over HTTP."""

    replicas: Replicas
    name: str

    def post(self, route: str, config: Config, **arguments: Any) -> dict[str, Any]:
        return self.replicas.request(route, {"name": self.name, "config": config, **arguments})

    def __call__(self, parameters: Vectors, config: Config) -> Any:
        return self.post("/Evaluate", config, input=parameters).get("output")

    def gradient(self, out_wrt: int, in_wrt: int, parameters: Vectors, sens: list[float], config: Config) -> Any:
        return self.post("/Gradient", config, outWrt=out_wrt, inWrt=in_wrt, input=parameters, sens=sens).get("output")

    def apply_jacobian(self, out_wrt: int, in_wrt: int, parameters: Vectors, vec: list[float], config: Config) -> Any:
        reply = self.post("/ApplyJacobian", config, outWrt=out_wrt, inWrt=in_wrt, input=parameters, vec=vec)
        return reply.get("output")

    def extension(self, config: Config) -> dict[str, Any]:
        """What a umfast server says of the model, and nothing for any other server."""
        try:
            reply = self.post("/InputDescription", config)
        except RunFailed:
            return {}
        return reply if {"inputs", "config", "batchPoints", "workers"} <= set(reply) else {}

    def describe(self, config: Config) -> tuple[Description, dict[str, Any]]:
        try:
            support = self.replicas.request("/ModelInfo", {"name": self.name})["support"]
            inputs = tuple(map(int, self.post("/InputSizes", config)["inputSizes"]))
            outputs = tuple(map(int, self.post("/OutputSizes", config)["outputSizes"]))
            features = [bool(support.get(key)) for key in ("Gradient", "ApplyJacobian")]
        except UmfastError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise UmfastError(f"The server's description of '{self.name}' is not UM-Bridge 1.0: {error!r}.") from None
        if not support.get("Evaluate", True):
            raise UmfastError(f"Model '{self.name}' does not support Evaluate.")
        told = self.extension(config)
        signature = Signature(inputs, outputs, *features)
        return Description(config, signature, told.get("inputs"), told.get("config", config)), told


@dataclass(frozen=True)
class RemoteSource(Source):
    protocol: _Protocol

    def describe(self, config: Config) -> Description:
        return self.protocol.describe(config)[0]

    def run(self, points: Array, request: Request) -> Batch:
        config = self.description.config
        if self.largest_batch > 1:
            try:
                return self._run_batch(points, request)
            except RunFailed:
                if len(points) == 1:
                    raise
                # Perhaps one point crashes the model and took the others with it: go one by one.
        return run_batch(self.protocol, self.signature, points, config, request)

    def _run_batch(self, points: Array, request: Request) -> Batch:
        sens = None if request.sens is None else np.ascontiguousarray(request.sens)
        wanted = {"values": request.values, "jacobians": request.jacobian, "sens": sens}
        reply = self.protocol.post("/EvaluateBatch", self.description.config, points=points, **wanted)
        batch = Batch.empty(len(points), self.signature.shape, request)
        for key, array in (("outputs", batch.values), ("jacobians", batch.jacobians)):
            rows = reply.get(key) or []
            good = [k for k, row in enumerate(rows) if row is not None]
            if good:
                received = np.array([rows[k] for k in good], dtype=float)
                if (len(rows), *received.shape[1:]) != array.shape:
                    raise WrongShape(f"The batch reply's '{key}' do not have shape {array.shape}.")
                array[good] = received
        for error in reply["errors"]:
            final = error["type"] == "InvalidInput" or error["message"] == NOT_FINITE
            batch.errors[error["index"]] = (Refused if final else Exception)(error["message"])
        return batch


def _model_name(replicas: Replicas, url: str, wanted: str | None, likely: str | None) -> str:
    try:
        info = replicas.request("/Info")
    except RunFailed as error:
        raise UmfastError(f"{url} does not answer like a UM-Bridge server: {error}") from None
    names = info.get("models")
    if info.get("protocolVersion") != 1.0 or not isinstance(names, list):
        raise UmfastError(f"{url} does not speak UM-Bridge 1.0: its /Info is {str(info)[:100]}.")
    if wanted is None and (likely in names or len(names) == 1):
        return str(likely if likely in names else names[0])
    if wanted not in names:
        problem = "serves several models" if wanted is None else f"has no model '{wanted}'"
        raise UmfastError(f"{url} {problem}. Choose one with --model: {', '.join(map(str, names))}.")
    return str(wanted)


def remote_source(
    urls: list[str],
    config: Config,
    *,
    name: str | None,
    token: str | None,
    timeout: float | None,
    concurrency: int | None,
    note: Callable[[str], None],
    likely_name: str | None = None,
) -> RemoteSource:
    """Check that the replicas agree. One that is down is noted, and used if it comes up."""

    def meet(url: str) -> tuple[str, Description, dict[str, Any]] | SourceLost:
        replica = Replicas([url], token, timeout, _FIRST_PATIENCE)
        try:
            found = _model_name(replica, url, name, likely_name)
            return found, *_Protocol(replica, found).describe(config)
        except SourceLost as error:
            return error

    with ThreadPoolExecutor(len(urls)) as pool:
        answers = dict(zip(urls, pool.map(meet, urls)))
    alive = {url: answer for url, answer in answers.items() if isinstance(answer, tuple)}
    for answer in answers.values():
        if isinstance(answer, SourceLost):
            if not alive:
                raise answer
            note(f"{answer} Going on with the other replicas.")
    (first, (name, description, _)), *others = alive.items()
    for url, (other_name, other, _) in others:
        if (other_name, other.signature) != (name, description.signature):
            raise UmfastError(
                f"{url} and {first} are not replicas of one model: their names, sizes or features differ."
            )
    batch = min(told.get("batchPoints", 1) for _, _, told in alive.values())
    workers = max(told.get("workers", 1) for _, _, told in alive.values())
    concurrency = concurrency or len(urls) * max(_REQUESTS_A_REPLICA, workers + 1)
    protocol = _Protocol(Replicas(urls, token, timeout, PATIENCE), name)
    return RemoteSource(name, description, " ".join(sorted(urls)), False, concurrency, batch, protocol)
