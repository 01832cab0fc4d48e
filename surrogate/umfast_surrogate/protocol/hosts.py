"""Telling this machine's own addresses from those of others."""

import ipaddress
from functools import lru_cache
from urllib.parse import urlsplit


def host_name(url: str) -> str:
    """Return a URL's host in small letters, or the whole text if it has none that can be read."""
    try:
        return urlsplit(url).hostname or url.removeprefix("//")
    except ValueError:
        return url


@lru_cache(maxsize=16)
def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost" or host.endswith(".localhost")
