"""HTTP requests to replicas of one server: kept-alive connections, balancing and retries."""

import json
import re
import socket
import threading
import time
import urllib.request
from dataclasses import dataclass
from typing import Any

import orjson
import urllib3
from urllib3.connection import HTTPConnection

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import NOT_FINITE

from .faults import Attempts, Refused, RunFailed, SourceLost

PATIENCE = 30.0  # seconds for which a request waits while no replica will take it
_CONNECT_TIMEOUT = 5.0
_PYTHON_REPR = re.compile(r'("(?:[^"\\]|\\.)*")|(?:np|numpy)\.\w+\(([^()]*)\)')
_PYTHON_WORD = re.compile(r'("(?:[^"\\]|\\.)*")|-?\b(?:nan|inf|None)\b')
_NOT_CONNECTED = (urllib3.exceptions.ConnectTimeoutError, urllib3.exceptions.ProxyError)


def parse_reply(raw: bytes) -> dict[str, Any] | None:
    """JSON, or what Python servers print in its place: nan, inf and np.float64(1.0). None if neither."""
    try:
        reply = orjson.loads(raw)
    except orjson.JSONDecodeError:
        text = _PYTHON_REPR.sub(lambda match: match[1] or match[2], raw.decode(errors="replace"))
        try:
            reply = json.loads(_PYTHON_WORD.sub(lambda match: match[1] or "null", text))
        except (ValueError, RecursionError):
            return None
    return reply if isinstance(reply, dict) else None


def _reason(response: urllib3.BaseHTTPResponse, reply: dict[str, Any] | None) -> str:
    error = reply.get("error") if reply else None
    if isinstance(error, dict):
        return str(error.get("message"))[:500]
    text = response.headers.get("EXCEPTION_WHAT") or " ".join(response.data[:200].decode(errors="replace").split())
    return f"HTTP {response.status}: {text or 'an empty reply'}"


@dataclass
class Replica:
    url: str
    pool: urllib3.PoolManager
    load: int = 0
    failures: int = 0  # in a row
    resting_until: float = 0.0


def _replica(url: str) -> Replica:
    try:
        host = urllib3.util.parse_url(url).host
    except urllib3.exceptions.LocationParseError:
        host = None
    if not host:
        raise UmfastError(f"'{url}' is not a URL like http://localhost:4242.")
    # Keep-alive probes notice a peer that vanishes during a run of hours.
    options = [*HTTPConnection.default_socket_options, (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)]
    settings: dict[str, Any] = {"maxsize": 1024, "socket_options": options}
    local = host in ("localhost", "[::1]") or host.startswith("127.")
    proxy = None if local or urllib.request.proxy_bypass(host) else urllib.request.getproxies().get(url.split(":")[0])
    return Replica(
        url.rstrip("/"), urllib3.ProxyManager(proxy, **settings) if proxy else urllib3.PoolManager(**settings)
    )


class Replicas:
    """Each request goes to the least loaded replica. One that fails rests, for longer each time, up to 4 s."""

    def __init__(self, urls: list[str], token: str | None, timeout: float | None, patience: float) -> None:
        self._replicas, self._lock, self._patience = ([_replica(url) for url in urls], threading.Lock(), patience)
        self._timeout = urllib3.Timeout(connect=_CONNECT_TIMEOUT, read=timeout)
        self._headers = {"Content-Type": "application/json", **({"Authorization": f"Bearer {token}"} if token else {})}

    def _choose(self) -> Replica:
        with self._lock:
            now = time.monotonic()
            replica = min(self._replicas, key=lambda r: (max(r.resting_until, now), r.load))
            replica.load += 1
            return replica

    def _send(self, route: str, body: bytes | None) -> tuple[str, urllib3.BaseHTTPResponse | Exception]:
        replica = self._choose()
        outcome: urllib3.BaseHTTPResponse | Exception
        try:
            method = "GET" if body is None else "POST"
            outcome = replica.pool.urlopen(
                method, replica.url + route, body=body, headers=self._headers, timeout=self._timeout, retries=False
            )
        except urllib3.exceptions.HTTPError as error:
            outcome = error
        with self._lock:
            replica.load -= 1
            replica.failures = replica.failures + 1 if isinstance(outcome, Exception) or outcome.status >= 500 else 0
            rest = 0.03 * 2 ** min(replica.failures, 7) if replica.failures else 0.0
            replica.resting_until = time.monotonic() + rest
        return replica.url, outcome

    def request(self, route: str, content: dict[str, Any] | None = None) -> dict[str, Any]:
        """POST `content`, or GET. Requests that no model saw do not use up attempts; they use up patience."""
        body = None if content is None else orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
        attempts, waited = Attempts(), 0.0
        while True:
            started = time.monotonic()
            url, outcome = self._send(route, body)
            if isinstance(outcome, Exception):
                unseen = isinstance(outcome, _NOT_CONNECTED)
                reason = str(outcome.__cause__ or outcome)
            else:
                reply = parse_reply(outcome.data)
                if outcome.status == 200 and reply is not None and "error" not in reply:
                    return reply
                unseen = outcome.status in (429, 503) and "Retry-After" in outcome.headers
                reason = _reason(outcome, reply)
                if outcome.status in (401, 403):
                    raise SourceLost(f"{url} refused access. Give its token with --token or UMFAST_TOKEN.")
                if reason == NOT_FINITE or (outcome.status < 500 and not unseen and (reply or outcome.status != 200)):
                    raise Refused(reason)
            if unseen:
                time.sleep(min(0.02 + waited / 4, 1.0))
                waited += time.monotonic() - started
                if waited > self._patience:
                    raise SourceLost(f"Cannot reach {url}: {reason.rstrip('.')}. Is the server running?")
            elif not attempts.again():
                raise RunFailed(f"{reason} ({attempts.failed} tries)")
