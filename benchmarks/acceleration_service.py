"""`accelerate` as a service on loopback: the latency of its sure answers while it learns, and its memory."""

import json
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from functools import partial
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import psutil
import umbridge

import umfast
from umfast.sources.launch import Launched, launched
from umfast_surrogate.common import Array

from .measure import duration, header, row
from .problems import PISTON

CLIENTS, SLEEP = 16, 0.5
_PAUSE = 0.03  # A client works for this long between two queries, so that two cores can keep up with all of them.
Ask = Callable[[list[float]], object]
Client = Callable[[], AbstractContextManager[Ask]]


def _slow_piston(x: Array) -> Array:
    time.sleep(SLEEP)
    return PISTON.run(x[None]).values[0]


slow_piston = umfast.model(_slow_piston, PISTON.inputs, name="piston", outputs=1)


@contextmanager
def _bare_socket(url: str) -> Iterator[Ask]:
    """Ask on one kept connection, so that nearly all of the latency is the server's."""

    def ask(point: list[float]) -> None:
        connection.request("POST", "/Evaluate", json.dumps({"name": "piston", "input": [point], "config": {}}).encode())
        if b'"output"' not in (reply := connection.getresponse().read()):
            raise RuntimeError(reply.decode())

    with closing(HTTPConnection(urlsplit(url).netloc)) as connection:
        yield ask


@contextmanager
def _stock_client(url: str) -> Iterator[Ask]:
    model = umbridge.HTTPModel(url, "piston")
    yield lambda point: model([point])


def _latencies(client: Client, seed: int, seconds: float, queries: int, pause: float) -> list[float]:
    """Query fresh random points, until either the time or the queries are used up."""
    rng, end, found = np.random.default_rng(seed), time.perf_counter() + seconds, []
    with client() as ask:
        for point in PISTON.inputs.quantile(rng.random((queries, len(PISTON.inputs)))).tolist():
            if (started := time.perf_counter()) > end:
                break
            ask(point)
            found.append(time.perf_counter() - started)
            time.sleep(pause * rng.exponential())
    return found


def _crowd(client: Client, round_: int, seconds: float, queries: int = 10_000, pause: float = _PAUSE) -> Array:
    work = partial(_latencies, client, seconds=seconds, queries=queries, pause=pause)
    with ThreadPoolExecutor(CLIENTS) as pool:
        return np.concatenate(list(pool.map(work, range(round_ * CLIENTS, (round_ + 1) * CLIENTS))))


def _sure_latency(latencies: Array) -> float:
    return float(np.median(latencies[latencies < SLEEP]))


def _memory_in_use(fast: Launched, round_: int) -> float:
    """Return the server's megabytes after 100,000 more queries."""
    _crowd(partial(_bare_socket, fast.url), round_, np.inf, 100_000 // CLIENTS, pause=0)
    return psutil.Process(fast.process.pid).memory_info().rss / 1e6


def run() -> None:
    header(f"{CLIENTS} clients, and runs of {SLEEP} s", "measured")
    for name, connect in (("the stock client", _stock_client), ("a bare socket", _bare_socket)):
        with tempfile.TemporaryDirectory() as folder:
            options = "--atol", 0.01 * PISTON.fresh[1].std(), "--concurrency", CLIENTS, "-o", f"{folder}/s.npz"
            with launched(f"{__name__}:slow_piston", *options, verb="accelerate") as fast:
                learning, _, learned = (
                    _sure_latency(_crowd(partial(connect, fast.url), k, seconds))
                    for k, seconds in enumerate((25, 30, 10))
                )
                memory = [_memory_in_use(fast, round_) for round_ in (3, 4) if connect is _bare_socket]
            with launched(f"{folder}/s.npz") as server:
                plain = _sure_latency(_crowd(partial(connect, server.url), 0, 10))
        for when, latency in (("while it refits", learning), ("later", learned)):
            measured = f"{latency / plain:.2f} ({duration(latency)} and {duration(plain)})"
            work = f"a sure answer's median latency over a plain surrogate's, from {name}, {when}"
            row(work, measured, met=latency < 2 * plain)
    row("memory after 100,000 queries, and after as many more", f"{memory[0]:.0f} and {memory[1]:.0f} MB")
