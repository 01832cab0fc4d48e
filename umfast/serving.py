"""The library's functions for serving: model and serve."""

import asyncio
import atexit
import os
import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager, ExitStack
from numbers import Integral
from typing import Any, Self

from umfast_server.models.function import Function, FunctionModel
from umfast_server.running import in_background, run
from umfast_server.targets import Recipe
from umfast_surrogate.common import UmfastError, UmfastWarning
from umfast_surrogate.inputs.spec import as_inputs


def model(
    function: Function, inputs: Any, gradient: Function | None = None, *, outputs: int = 1, name: str = "forward"
) -> FunctionModel:
    """A `umbridge.Model` from a function of one point, an array with an entry for each of `inputs`.

    `gradient` takes the same point and returns (inputs,), or (outputs, inputs) for several outputs.
    """
    if not (isinstance(outputs, Integral) and outputs > 0):
        raise UmfastError(f"The number of outputs must be a whole number above 0, not {outputs}.")
    return FunctionModel(name, function, as_inputs(inputs), gradient, int(outputs))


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
) -> Server | None:
    """Serve surrogates, posteriors, `umbridge.Model`s and TARGETs until interrupted. Port 0 takes a free port.

    workers: processes that run each model side by side.
    name: another name for the only target.
    outside: what a surrogate does outside its ranges: "error", "clamp", or a value to return.
    control, output: also serve NAME-confidence, (control, threshold) -> P(output <= threshold).
    ignore_config: keys that a request may set although the model was not sampled with them.
    token: a bearer token that clients must send; by default the variable UMFAST_TOKEN.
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

    token = token or os.environ.get("UMFAST_TOKEN")
    if not _in_an_event_loop():
        run(loaded, host, port, workers, token, ready)
        return None
    server = Server(in_background(loaded, workers, token, host, port))
    ready(server.url)
    return server
