"""Which requests a server takes: those with its token or, if it has none, those that no foreign web page has sent.

A browser lets any page send a POST to a loopback port, but names that page in the header Origin. A page can also point
its own host name at the loopback address, and its requests then have that name in the header Host.
"""

import ipaddress
import secrets
import socket
from collections.abc import Mapping, Sequence
from urllib.parse import urlsplit

from umfast_surrogate.common import UmfastError
from umfast_surrogate.protocol.hosts import host_name, is_loopback

from .calls import ProtocolError

_SET_BY_PROXIES = (b"forwarded", b"x-forwarded-for", b"x-forwarded-host", b"x-forwarded-proto", b"x-real-ip", b"via")
_CONTAINERS_NAMES = ("host.docker.internal", "host.containers.internal")  # By these, a container reaches its machine.


def _checked_origin(text: str) -> str:
    parts = urlsplit(text.lower())
    if parts.scheme not in ("http", "https") or not parts.netloc:
        raise UmfastError(f"An origin has a scheme and a host, like https://example.org, and '{text}' has not.")
    return f"{parts.scheme}://{parts.netloc}"


def _is_address(host: str) -> bool:
    try:
        ipaddress.ip_address(host)
    except ValueError:
        return False
    return True


class Admission:
    """`host` is the address that the server listens on, and `origins` are the web pages that may call it."""

    def __init__(self, host: str = "127.0.0.1", token: str | None = None, origins: Sequence[str] = ()) -> None:
        self.origins = [_checked_origin(origin) for origin in origins]
        self.has_token = bool(token)
        self._authorization = f"Bearer {token}".encode()
        self._is_public = not is_loopback(host)
        self._names = {"", socket.gethostname().lower(), *_CONTAINERS_NAMES, *map(host_name, self.origins)}

    def _takes_host(self, host: str) -> bool:
        name = host_name(f"//{host}")
        return self._is_public or is_loopback(name) or _is_address(name) or name in self._names

    def refusal(self, route: str, headers: Mapping[bytes, bytes]) -> ProtocolError | None:
        """Return why a request is refused, or None if it is taken."""
        if self.has_token:
            if route == "/Health" or secrets.compare_digest(headers.get(b"authorization", b""), self._authorization):
                return None
            return ProtocolError("Unauthorized", "A valid bearer token is needed.", 401)
        origin = headers.get(b"origin", b"").decode("latin-1").lower()
        host = headers.get(b"host", b"").decode("latin-1")
        if origin and origin not in self.origins and not is_loopback(host_name(origin)):
            foreign = origin
        elif not (self._takes_host(host) or any(header in headers for header in _SET_BY_PROXIES)):
            foreign = f"http://{host}"
        else:
            return None
        text = (
            f"This request may come from a foreign web page, {foreign[:80]}. The server allows one with --allow-origin."
        )
        return ProtocolError("Forbidden", text, 403)
