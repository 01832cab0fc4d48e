"""One request to one server, by `requests`, which brings proxies, credentials, redirects and certificates."""

import json
import os
import re
import socket
from fnmatch import fnmatchcase
from typing import Any
from urllib.parse import urlsplit

import orjson
import requests
from requests.adapters import HTTPAdapter
from urllib3.connection import HTTPConnection
from urllib3.exceptions import MaxRetryError

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.calls import NOT_FINITE
from umfast_surrogate.protocol.hosts import is_loopback

from ..faults import Failed, Impossible, Killed, Refused, SourceLost, Unseen

_CONNECT_TIMEOUT = 5.0
_PYTHON_REPR = re.compile(r'("(?:[^"\\]|\\.)*")|(?:np|numpy)\.\w+\(([^()]*)\)')
_PYTHON_WORD = re.compile(r'("(?:[^"\\]|\\.)*")|-?\b(?:nan|inf|None)\b')
_CREDENTIALS = re.compile(r"[^\s/'\"]*:[^\s/'\"]*@")
# A peer that vanishes during a run of hours is noticed in three minutes, and firewalls see the connection in use.
_PROBES = {"TCP_KEEPIDLE": 60, "TCP_KEEPALIVE": 60, "TCP_KEEPINTVL": 20, "TCP_KEEPCNT": 6}
SOCKET_OPTIONS = [
    *HTTPConnection.default_socket_options,
    (socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1),
    *((socket.IPPROTO_TCP, getattr(socket, name), value) for name, value in _PROBES.items() if hasattr(socket, name)),
]
# A umfast server's batches name these causes.
_CAUSES: dict[str, type[Exception]] = {"result": Refused, "crash": Killed, "model": SourceLost}
# The stock servers and ours begin their complaints about the shape of a result like this.
_WRONG_SHAPE = re.compile(
    r"Output vector|Number of output|Model output is not|The model (declared|returned|must return)"
)
# UM-Bridge's load balancer turns a model's error into a 500 with this text.
_WRAPPED = re.compile(r"Model server returned error of type (?P<type>\w+), message: (?P<message>.*)")


def fault_kind(error: dict[str, Any]) -> type[Exception] | None:
    """Return the fault that a UM-Bridge error stands for, or None if only its HTTP status can tell."""
    kind, message = error.get("type"), str(error.get("message"))
    if kind == "InvalidInput" or message == NOT_FINITE:
        return Impossible
    if kind == "ModelUnavailable":
        return SourceLost
    if kind == "InvalidOutput" and _WRONG_SHAPE.match(message):
        return Refused
    return _CAUSES.get(str(error.get("cause")))


def _keep_the_method(response: requests.Response, **_: Any) -> None:
    """`requests` follows a 301 or 302 with a GET, as browsers do. A model's route needs the POST and its body."""
    if response.status_code in (301, 302):
        response.status_code = 307


class Dropped(Failed):
    """The connection broke, or a gateway lost the server. It may have died."""


class Unreachable(Unseen):
    """Nothing listens there."""


def without_credentials(text: str) -> str:
    return _CREDENTIALS.sub("", text)


def parse_reply(raw: bytes) -> dict[str, Any] | None:
    """Parse JSON, in which Python servers may print nan, inf or np.float64(1.0). Return None for other text."""
    try:
        reply = orjson.loads(raw)
    except orjson.JSONDecodeError:
        text = _PYTHON_REPR.sub(lambda match: match[1] or match[2], raw.decode(errors="replace"))
        try:
            reply = json.loads(_PYTHON_WORD.sub(lambda match: match[1] or "null", text))
        except (ValueError, RecursionError):
            return None
    return reply if isinstance(reply, dict) else None


def _root_cause(error: BaseException) -> str:
    inner = getattr(error, "reason", None) or error.__cause__ or error.__context__
    return _root_cause(inner) if isinstance(inner, BaseException) else without_credentials(str(error))


class _Adapter(HTTPAdapter):
    def init_poolmanager(self, *arguments: Any, **settings: Any) -> None:
        super().init_poolmanager(*arguments, **settings, socket_options=SOCKET_OPTIONS)

    def proxy_manager_for(self, proxy: str, **settings: Any) -> Any:
        return super().proxy_manager_for(proxy, **settings, socket_options=SOCKET_OPTIONS)


def _token_for(host: str) -> str | None:
    """The token in the environment goes only to this machine, and to the hosts that the user has named for it."""
    named = os.environ.get("UMFAST_TOKEN_HOSTS", "").lower().replace(",", " ").split()
    is_trusted = is_loopback(host) or any(fnmatchcase(host, pattern) for pattern in named)
    return os.environ.get("UMFAST_TOKEN") if is_trusted else None


class Connection:
    """`url` has no credentials, and is safe to show.

    Connections are kept only where that is known to help: with TLS, and with umfast's and the stock Python server.
    The stock C++ server answers 40 ms late on a kept connection, and gives an idle one one of its few threads.
    """

    def __init__(self, url: str, token: str | None) -> None:
        try:
            parts = urlsplit(url)
            host, _ = parts.hostname or "", parts.port
            self.url = parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl().rstrip("/")
            requests.Request("GET", self.url).prepare()
        except ValueError:
            shown = re.sub(r"//.*@", "//", url)
            raise UmfastError(f"'{shown}' is not a URL like http://localhost:4242.") from None
        self.keep_alive = parts.scheme == "https"
        self._session = session = requests.Session()
        for scheme in ("http://", "https://"):
            session.mount(scheme, _Adapter(pool_maxsize=1024))
        if parts.username:
            session.auth = requests.utils.get_auth_from_url(url)
        self._template = session.prepare_request(
            requests.Request("GET", self.url, {"Content-Type": "application/json"})
        )
        self._template.register_hook("response", _keep_the_method)
        token = token or _token_for(host)
        if token and not parts.username:
            self._template.headers["Authorization"] = f"Bearer {token}"
        # Reading the environment takes longer than a request, so it is done once. Loopback never has a proxy.
        self._settings = session.merge_environment_settings(self.url, {}, None, None, None)
        if is_loopback(host):
            self._settings["proxies"] = {}

    def _send(self, route: str, body: bytes | None, timeout: float | None) -> requests.Response:
        request = self._template.copy()
        request.url = f"{(request.url or '').rstrip('/')}{route}"
        if body is not None:
            request.method, request.body, request.headers["Content-Length"] = "POST", body, str(len(body))
        if not self.keep_alive:
            request.headers["Connection"] = "close"
        try:
            return self._session.send(request, timeout=(_CONNECT_TIMEOUT, timeout), **self._settings)
        except requests.exceptions.SSLError as error:
            advice = "If its certificate is your own, name it in the variable REQUESTS_CA_BUNDLE"
            raise SourceLost(
                f"Cannot make a secure connection to {self.url}: {_root_cause(error)}. {advice}."
            ) from None
        except requests.ReadTimeout:
            raise Refused("The run timed out.") from None
        except (requests.ConnectionError, requests.exceptions.ChunkedEncodingError) as error:
            if error.args and isinstance(error.args[0], MaxRetryError):  # raised only while connecting
                raise Unreachable(f"Cannot reach {self.url}: {_root_cause(error)}") from None
            raise Dropped(f"The connection to {self.url} broke: {_root_cause(error)}") from None
        except (requests.RequestException, ValueError) as error:
            raise SourceLost(f"Cannot ask {self.url}: {without_credentials(str(error))}") from None

    def ask(self, route: str, content: dict[str, Any] | None = None, timeout: float | None = None) -> dict[str, Any]:
        """POST `content`, or GET, once. Raise a `Fault` or `SourceLost` if that fails."""
        body = None if content is None else orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
        response = self._send(route, body, timeout)
        reply = parse_reply(response.content)
        if response.status_code != 200 or reply is None or "error" in reply:
            raise self._fault(response, reply)
        self.keep_alive |= "aiohttp" in response.headers.get("Server", "")
        return reply

    def _fault(self, response: requests.Response, reply: dict[str, Any] | None) -> Exception:
        status, error = response.status_code, reply.get("error") if reply else None
        if isinstance(error, dict) and error.get("type") == "Forbidden":
            return SourceLost(f"{self.url} refused access: {str(error.get('message'))[:500]}")
        if status in (401, 403):
            return SourceLost(
                f"{self.url} refused access. Give its token with --token or UMFAST_TOKEN, or check the password. "
                "UMFAST_TOKEN goes to another machine only if UMFAST_TOKEN_HOSTS names it."
            )
        if status == 407:
            return SourceLost(f"The proxy on the way to {self.url} refused access. Check the password in its variable.")
        text = response.headers.get("EXCEPTION_WHAT") or " ".join(
            response.content[:200].decode(errors="replace").split()
        )
        reason = without_credentials(f"HTTP {status}: {text or 'an empty reply'}")
        if wrapped := _WRAPPED.search(text):
            error = wrapped.groupdict()
        if isinstance(error, dict):
            reason = str(error.get("message"))[:500]
            if kind := fault_kind(error):
                return kind(reason)
        if status in (408, 429, 503):
            return Unseen(f"Cannot reach a model at {self.url}: {reason}")
        if status == 504:  # the run goes on behind the gateway, and another would meet the same limit
            return Refused(f"{reason}. A gateway's time limit is shorter than the run")
        if status == 502:
            return Dropped(reason)
        garbled = status == 200 and not reply
        return Failed(reason) if status >= 500 or garbled else Refused(reason)
