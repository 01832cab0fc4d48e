"""Listening on a port."""

import errno
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass

import uvicorn
from starlette.middleware.cors import CORSMiddleware
from starlette.types import ASGIApp

from umfast_surrogate.common import UmfastError

from .admission import Admission
from .app import App
from .service import Offering, Service


def _bind(host: str, port: int) -> tuple[socket.socket, str]:
    ipv6 = ":" in host
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ipv6 else socket.AF_INET)
    except (OSError, OverflowError) as error:
        in_use = getattr(error, "errno", None) == errno.EADDRINUSE
        reason = "the port is in use. Choose another with --port" if in_use else error
        raise UmfastError(f"Cannot listen on {host}:{port}: {reason}.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener, f"http://{f'[{host}]' if ipv6 else host}:{listener.getsockname()[1]}"


@dataclass(frozen=True)
class ServerOptions:
    """The arguments of `umfast.serve` that say how a server listens and runs its models."""

    host: str = "127.0.0.1"
    port: int = 0
    workers: int = 1
    timeout: float | None = None
    token: str | None = None
    origins: Sequence[str] = ()


@contextmanager
def _prepared(
    targets: Sequence[Offering], options: ServerOptions
) -> Iterator[tuple[uvicorn.Server, socket.socket, str]]:
    admission = Admission(options.host, options.token, options.origins)
    listener, url = _bind(options.host, options.port)
    with listener, closing(Service(targets, options.workers, options.timeout)) as service:
        app: ASGIApp = App(service, admission)
        if admission.origins:  # A browser shows a page the replies only if these headers allow it.
            app = CORSMiddleware(app, admission.origins, allow_methods=["GET", "POST"], allow_headers=["*"])
        config = uvicorn.Config(
            app,
            log_config=None,
            log_level="critical",
            access_log=False,
            lifespan="off",
            ws="none",
            proxy_headers=False,
            server_header=False,
            date_header=False,
            timeout_keep_alive=75,
            timeout_graceful_shutdown=5,
        )
        yield uvicorn.Server(config), listener, url


def run(targets: Sequence[Offering], options: ServerOptions, ready: Callable[[str], None]) -> None:
    """Serve until SIGINT or SIGTERM, giving calls under way 5 s to finish. `ready` is told the URL."""
    with _prepared(targets, options) as (server, listener, url):
        # uvicorn raises the signal again after it has stopped, which these handlers turn into a clean return.
        stops = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        previous = {number: signal.signal(number, server.handle_exit) for number in stops}
        try:
            ready(url)
            server.run([listener])
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)


@contextmanager
def in_background(targets: Sequence[Offering], options: ServerOptions | None = None) -> Iterator[str]:
    """Serve from a thread, by default on a free loopback port, and give the URL."""
    with _prepared(targets, options or ServerOptions()) as (server, listener, url):
        thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
        thread.start()
        while thread.is_alive() and not server.started:
            time.sleep(0.005)
        try:
            yield url
        finally:
            server.should_exit = True
            thread.join()
