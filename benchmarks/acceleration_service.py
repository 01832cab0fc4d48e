"""`accelerate` as a service on loopback: the latency of its sure answers while it learns, and its memory."""

import json
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from functools import partial
from http.client import HTTPConnection
from urllib.parse import urlsplit

import numpy as np
import psutil

import umfast
from umfast.launch import launched
from umfast_surrogate.common import Array

from .measure import duration, header, row
from .problems import PISTON

CLIENTS, SLEEP = 16, 0.5
_PAUSE = 0.03  # A client works for this long between two queries, so that two cores can keep up with all of them.


def _slow_piston(x: Array) -> Array:
    time.sleep(SLEEP)
    return PISTON.run(x[None]).values[0]


slow_piston = umfast.model(_slow_piston, PISTON.inputs, name="piston", outputs=1)


def _latencies(url: str, seed: int, seconds: float, queries: int, pause: float) -> list[float]:
    """Query fresh random points on one connection, until either the time or the queries are used up."""
    rng, end, found = np.random.default_rng(seed), time.perf_counter() + seconds, []
    with closing(HTTPConnection(urlsplit(url).netloc)) as connection:
        for point in PISTON.inputs.quantile(rng.random((queries, len(PISTON.inputs)))).tolist():
            body = json.dumps({"name": "piston", "input": [point], "config": {}}).encode()
            if (started := time.perf_counter()) > end:
                break
            connection.request("POST", "/Evaluate", body)
            if b'"output"' not in (reply := connection.getresponse().read()):
                raise RuntimeError(reply.decode())
            found.append(time.perf_counter() - started)
            time.sleep(pause * rng.exponential())
    return found


def _crowd(url: str, round_: int, seconds: float, queries: int = 10_000, pause: float = _PAUSE) -> Array:
    client = partial(_latencies, url, seconds=seconds, queries=queries, pause=pause)
    with ThreadPoolExecutor(CLIENTS) as pool:
        return np.concatenate(list(pool.map(client, range(round_ * CLIENTS, (round_ + 1) * CLIENTS))))


def _sure_latency(latencies: Array) -> float:
    return float(np.median(latencies[latencies < SLEEP]))


def run() -> None:
    atol = 0.01 * PISTON.fresh[1].std()
    with tempfile.TemporaryDirectory() as folder:
        options = "--atol", atol, "--concurrency", CLIENTS, "-o", f"{folder}/s.npz"
        with launched(f"{__name__}:slow_piston", *options, verb="accelerate") as fast:
            learning, _, learned = (
                _sure_latency(_crowd(fast.url, k, seconds)) for k, seconds in enumerate((25, 30, 10))
            )
            process, memory = psutil.Process(fast.process.pid), []
            for round_ in (3, 4):
                _crowd(fast.url, round_, np.inf, 100_000 // CLIENTS, pause=0)
                memory.append(process.memory_info().rss / 1e6)
        with launched(f"{folder}/s.npz") as server:
            plain = _sure_latency(_crowd(server.url, 0, 10))
    header(f"{CLIENTS} clients, and runs of {SLEEP} s", "measured")
    for when, latency in (("while it refits", learning), ("later", learned)):
        measured = f"{latency / plain:.2f} ({duration(latency)} and {duration(plain)})"
        row(f"a sure answer's median latency over a plain surrogate's, {when}", measured, met=latency < 2 * plain)
    row("memory after 100,000 queries, and after as many more", f"{memory[0]:.0f} and {memory[1]:.0f} MB")
