"""Running a checked request on a model. This is the part that may happen in a worker process."""

import math
import sys
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import orjson

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import (
    NOT_FINITE,
    BrokenModel,
    Signature,
    Unavailable,
    as_vector,
    as_vectors,
    describe_error,
    is_final,
    run_batch,
    without_log,
)

Reply = tuple[int, bytes]


class ProtocolError(Exception):
    def __init__(self, kind: str, message: str, status: int = 400) -> None:
        super().__init__(message)
        self.kind, self.status = kind, status


def _for_clients(message: str) -> str:
    """A run's folder and a program's log stay on the server, which prints them."""
    if (shown := without_log(message)) == message:
        return message
    with suppress(OSError):
        print(f"A run failed. {message}", file=sys.stderr, flush=True)
    return f"{shown} The server's log has more."


def _error_body(error: BaseException) -> tuple[int, dict[str, str]]:
    if isinstance(error, ProtocolError):
        status, kind = error.status, error.kind
    elif isinstance(error, Unavailable):
        status, kind = 503, "ModelUnavailable"
    elif isinstance(error, UmfastError):
        status, kind = 400, "InvalidInput"
    else:
        status, kind = 500, "InvalidOutput"
    message = str(error) if isinstance(error, ProtocolError) else _for_clients(describe_error(error))
    return status, {"type": kind, "message": message.encode(errors="replace").decode()}


def _cause(error: BaseException) -> dict[str, str]:
    """Tell a client if another try would give the same `result`, or if no run of the `model` can work."""
    if isinstance(error, BrokenModel):
        return {"cause": "model"}
    return {"cause": "result"} if is_final(error) or str(error) == NOT_FINITE else {}


def error_reply(error: BaseException) -> Reply:
    """An UmfastError is the caller's mistake; any other exception is the model's failure."""
    status, body = _error_body(error)
    return status, orjson.dumps({"error": body})


def json_reply(content: Any) -> Reply:
    return 200, orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)


def _finite(vector: Any) -> list[float]:
    numbers = vector.tolist()
    if not all(map(math.isfinite, numbers)):
        raise ProtocolError("InvalidOutput", NOT_FINITE, 500)
    return numbers


@dataclass(frozen=True)
class Call:
    """`method` is a method of `umbridge.Model` or "batch". A derivative's result must have `size` entries."""

    method: str
    arguments: tuple[Any, ...]
    signature: Signature
    size: int = 0

    def plain(self) -> tuple[Any, ...]:
        """Without our classes, which take longer to pickle than a quick model takes to run."""
        return self.method, self.arguments, tuple(vars(self.signature).values()), self.size

    @classmethod
    def from_plain(cls, method: str, arguments: tuple[Any, ...], signature: tuple[Any, ...], size: int) -> "Call":
        return cls(method, arguments, Signature(*signature), size)

    def perform(self, model: Any) -> Reply:
        try:
            if self.method == "batch":
                return json_reply(self._batch(model))
            return self.reply_with(getattr(model, self.method)(*self.arguments))
        except (Exception, SystemExit) as error:
            return error_reply(error)

    def reply_with(self, result: Any) -> Reply:
        """Return the reply for what the model's method returned, or raise if that is no valid result."""
        if self.method == "__call__":
            return json_reply({"output": [_finite(v) for v in as_vectors(result, self.signature.output_sizes)]})
        return json_reply({"output": _finite(as_vector(result, self.size))})

    def _batch(self, model: Any) -> dict[str, Any]:
        points, config, request = self.arguments
        batch = run_batch(model, self.signature, points, config, request)
        reply: dict[str, Any] = {}
        failed = np.zeros(len(points), bool)
        for key, array in (("outputs", batch.values), ("jacobians", batch.jacobians)):
            if array[:1].size:
                finite = np.asarray(np.isfinite(array).reshape(len(points), -1).any(axis=1))  # A gap is sent as null.
                array, failed = np.ascontiguousarray(array), failed | ~finite
                reply[key] = array if finite.all() else [row if ok else None for row, ok in zip(array, finite)]
        not_finite = ProtocolError("InvalidOutput", NOT_FINITE, 500)
        errors = ((int(k), batch.errors.get(int(k), not_finite)) for k in np.flatnonzero(failed))
        return {**reply, "errors": [{"index": k, **_error_body(error)[1], **_cause(error)} for k, error in errors]}

    @property
    def runs(self) -> int:
        return len(self.arguments[0]) if self.method == "batch" else 1

    def point_by_point(self) -> Iterator["Call"]:
        """Yield a batch for each of this batch's points."""
        points, *others = self.arguments
        return (replace(self, arguments=(point[None], *others)) for point in points)

    def ended(self, message: str, cause: str) -> Reply:
        """Return the reply of a call whose worker is gone. The protocol's own replies may hold no cause."""
        error = {"type": "InvalidOutput", "message": message}
        return 500, orjson.dumps({"error": {**error, "cause": cause} if self.method == "batch" else error})


def joined_batches(replies: list[Reply]) -> Reply:
    """Return one batch's reply, from those of its points."""
    bodies = [orjson.loads(body) for _, body in replies]
    errors = [
        {**error, "index": k}
        for k, body in enumerate(bodies)
        for error in ([body["error"]] if "error" in body else body["errors"])
    ]
    keys = [key for key in ("outputs", "jacobians") if any(key in body for body in bodies)]
    return json_reply({**{key: [body.get(key, [None])[0] for body in bodies] for key in keys}, "errors": errors})
