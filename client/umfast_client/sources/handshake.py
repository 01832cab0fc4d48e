"""Meeting the replicas of a model, and checking that they agree."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import Config, Signature

from ..execution.policy import Policy, Tries
from ..execution.source import Description
from ..faults import Fault, SourceLost
from .connection import Connection, Unreachable
from .remote import RemoteSource, read_sizes
from .replicas import Replica, Replicas

_FIRST_PATIENCE = 4.0  # enough for a server that is starting, and a mistyped URL still fails soon
_REQUESTS_A_REPLICA = 4


@dataclass(frozen=True)
class _Meeting:
    """`told` is what a umfast server says of the model, and empty for any other."""

    name: str
    description: Description
    told: dict[str, Any]


def _ask(connection: Connection, route: str, content: dict[str, Any] | None = None) -> dict[str, Any]:
    """Ask about the model: patiently where a gateway answers, and briefly where nothing listens."""
    absent = Tries(Policy(_FIRST_PATIENCE))

    def attempt() -> dict[str, Any]:
        while True:
            try:
                return connection.ask(route, content)
            except Unreachable as fault:
                absent.after(fault)

    return Policy().persist(attempt)


def _model_name(connection: Connection, wanted: str | None, likely: str | None) -> str:
    url = connection.url
    try:
        info = _ask(connection, "/Info")
    except Fault as fault:
        raise UmfastError(f"{url} does not answer like a UM-Bridge server: {fault}") from None
    names = info.get("models")
    if info.get("protocolVersion") != 1.0 or not isinstance(names, list):
        raise UmfastError(f"{url} does not speak UM-Bridge 1.0: its /Info is {str(info)[:100]}.")
    if wanted is None and (likely in names or len(names) == 1):
        return str(likely if likely in names else names[0])
    if wanted not in names:
        problem = "serves several models" if wanted is None else f"has no model '{wanted}'"
        raise UmfastError(f"{url} {problem}. Choose one with --model: {', '.join(map(str, names))}.")
    return str(wanted)


def _extension(connection: Connection, question: dict[str, Any]) -> dict[str, Any]:
    """Ask for what a umfast server adds to the protocol. A gateway may refuse a route that it does not know."""
    try:
        reply = _ask(connection, "/InputDescription", question)
    except (Fault, SourceLost):
        return {}
    return reply if {"inputs", "config", "batchPoints", "workers"} <= set(reply) else {}


def _meet(connection: Connection, config: Config, wanted: str | None, likely: str | None) -> _Meeting:
    name = _model_name(connection, wanted, likely)
    question = {"name": name, "config": config}
    try:
        support = _ask(connection, "/ModelInfo", {"name": name}).get("support")
        inputs = read_sizes(_ask(connection, "/InputSizes", question), "inputSizes")
        outputs = read_sizes(_ask(connection, "/OutputSizes", question), "outputSizes")
    except Fault as fault:
        raise UmfastError(str(fault)) from None
    if not isinstance(support, dict):
        raise UmfastError(f"The server's description of '{name}' is not UM-Bridge 1.0: it has no 'support'.")
    if not support.get("Evaluate", True):
        raise UmfastError(f"Model '{name}' does not support Evaluate.")
    told = _extension(connection, question)
    connection.keep_alive |= bool(told)
    features = (bool(support.get(feature)) for feature in ("Gradient", "ApplyJacobian", "ApplyHessian"))
    signature = Signature(inputs, outputs, *features)
    return _Meeting(name, Description.of(config, signature, told), told)


def remote_source(
    urls: list[str],
    config: Config,
    *,
    name: str | None,
    likely_name: str | None,
    token: str | None,
    timeout: float | None,
    concurrency: int | None,
    note: Callable[[str], None],
) -> RemoteSource:
    """Connect to the model's replicas. One that is down is noted, and used if it comes up."""
    replicas = [Replica(Connection(url, token), timeout) for url in urls]

    def meet(replica: Replica) -> _Meeting | SourceLost:
        try:
            return _meet(replica.connection, config, name, likely_name)
        except SourceLost as error:
            replica.outages += 1
            return error

    with ThreadPoolExecutor(len(urls)) as pool:
        answers = list(pool.map(meet, replicas))
    alive = {replica.connection.url: met for replica, met in zip(replicas, answers) if isinstance(met, _Meeting)}
    for answer in answers:
        if isinstance(answer, SourceLost):
            if not alive:
                raise answer
            note(f"{answer} Going on with the other replicas.")
    (first_url, first), *others = alive.items()
    for url, other in others:
        if (other.name, other.description.signature) != (first.name, first.description.signature):
            raise UmfastError(
                f"{url} and {first_url} are not replicas of one model: their names, sizes or features differ."
            )
    batch = min(met.told.get("batchPoints", 1) for met in alive.values())
    workers = max(met.told.get("workers", 1) for met in alive.values())
    concurrency = concurrency or len(urls) * max(_REQUESTS_A_REPLICA, workers + 1)
    return RemoteSource(first.name, first.description, Replicas(replicas), concurrency, batch)
