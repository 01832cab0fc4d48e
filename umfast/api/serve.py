"""The library's function that serves models."""

import asyncio
import atexit
import os
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from typing import Any, Self

from umfast_server.running import ServerOptions, in_background, run
from umfast_server.targets import Recipe
from umfast_surrogate.common import UmfastError, UmfastWarning


class Server:
    """A server that runs in the background, as `serve` returns it inside a notebook.

    It is a context manager too, and stops at the latest when Python exits.

    Attributes
    ----------
    url : str
        The address at which it listens.
    """

    def __init__(self, serving: AbstractContextManager[str]) -> None:
        self._stack = ExitStack()
        self.url = self._stack.enter_context(serving)
        atexit.register(self.stop)  # That also keeps it running if the user keeps no reference to it.

    def __repr__(self) -> str:
        return f"<Server at {self.url}; call its stop() to end it>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        """Stop serving and free the port. Calls that are under way get five seconds to finish."""
        atexit.unregister(self.stop)
        self._stack.close()


def _in_an_event_loop() -> bool:
    try:
        return asyncio.get_running_loop().is_running()
    except RuntimeError:
        return False


def serve(
    targets: Any,
    host: str = "127.0.0.1",
    port: int = 4242,
    *,
    workers: int = 1,
    name: str | None = None,
    outside: str | float = "error",
    control: str | None = None,
    output: str | None = None,
    ignore_config: Sequence[str] = (),
    token: str | None = None,
    timeout: float | None = None,
    allow_origin: Sequence[str] = (),
) -> Server | None:
    """Serve models, surrogates and posteriors over UM-Bridge HTTP.

    The call blocks until it is interrupted. Inside a running event loop, as in a notebook, it serves in the background.

    Parameters
    ----------
    targets : object or list
        What to serve: surrogates, posteriors, their files, `umbridge.Model` objects, built-in models,
        "file.py:object", or programs and their TOML files.
    host : str, default "127.0.0.1"
        The address to listen on.
    port : int, default 4242
        The port. With 0, a free one is taken.
    workers : int, default 1
        The number of processes that run each model side by side. With more than one, each has a folder of its own.
    name : str, optional
        Another name for the only target.
    outside : str or float, default "error"
        What a surrogate does outside its inputs' ranges: "error", "clamp", or a value to return.
    control, output : str, optional
        With these, the model NAME-confidence is served too. It maps (control, threshold) to P(output <= threshold).
    ignore_config : list of str, optional
        Config keys that a request may set, to no effect.
    token : str, optional
        A bearer token that clients must send. By default it is the environment variable UMFAST_TOKEN.
    timeout : float, optional
        The seconds that one run may take. It is then ended with its child processes, and its worker is replaced.
    allow_origin : list of str, optional
        The web pages that may call the server, such as "https://example.org". Their hosts may also be its proxies.

    Returns
    -------
    Server or None
        Inside an event loop, the running server, which has `url` and `stop()`.

    Raises
    ------
    UmfastError
        If a target cannot be loaded, or the port is in use.
    """
    sources = list(targets) if isinstance(targets, Sequence) and not isinstance(targets, str) else [targets]
    if name is not None and len(sources) > 1:
        raise UmfastError("A name can be given only when there is one target.")
    ignored = (ignore_config,) if isinstance(ignore_config, str) else tuple(ignore_config)
    loaded = [Recipe(source, name, outside, control, output, ignored).target() for source in sources]
    models = [served for target in loaded for served in target.models]
    if (control or outside != "error") and len(models) == len(loaded):
        raise UmfastError("'outside' and 'control' apply to surrogates, and none is being served.")

    for served in models:
        if warning := getattr(served, "warning", None):
            warnings.warn(f"{served.name}: {warning}", UmfastWarning, stacklevel=2)

    def ready(url: str) -> None:
        print(f"Serving {', '.join(served.name for served in models)} at {url}", flush=True)

    origins = (allow_origin,) if isinstance(allow_origin, str) else allow_origin
    options = ServerOptions(host, port, workers, timeout, token or os.environ.get("UMFAST_TOKEN"), origins)
    if not _in_an_event_loop():
        run(loaded, options, ready)
        return None
    server = Server(in_background(loaded, options))
    ready(server.url)
    return server
