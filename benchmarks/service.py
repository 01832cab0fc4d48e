"""The server and the client against the stock `umbridge` ones, under load, and with replicas. All on loopback.

For the stock C++ server too, set UMFAST_BENCHMARK_CPP_URL to one that serves the models of stock_server.py in parallel.
"""

import os
import socket
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import psutil
import umbridge

import umfast
from umfast.jobs.options import RunOptions
from umfast.sources.launch import Launched, launched
from umfast.sources.opening import open_source
from umfast_client.execution.runner import Runner
from umfast_client.reporter import Reporter
from umfast_surrogate.protocol.calls import Request

from .load import hammer
from .measure import RACE, duration, header, race, row, seconds, timed
from .problems import BOREHOLE, DONUT

_DONUT = {"name": "donut", "input": [[1.5, 2.0]], "config": {}}


@contextmanager
def _stock_server() -> Iterator[str]:
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    with subprocess.Popen(
        [sys.executable, "-um", "benchmarks.stock_server", str(port)], stdout=subprocess.PIPE
    ) as process:
        try:
            process.stdout.readline()
            yield f"http://127.0.0.1:{port}"
        finally:
            process.terminate()


def _sampling(urls: list[str], nodes: int, gradients: bool = True, **access: Any) -> float:
    """Our client's seconds for each node."""
    source, points = (
        open_source(RunOptions(**access), urls, None, print),
        umfast.design(DONUT.inputs, nodes, validate=0),
    )
    return seconds(lambda: Runner(source, Reporter()).run(points, Request(jacobian=gradients)), 3) / nodes


def _stock_sampling(url: str, name: str, nodes: int, concurrency: int) -> float:
    client, points = umbridge.HTTPModel(url, name), umfast.design(DONUT.inputs, nodes, validate=0).tolist()
    with ThreadPoolExecutor(concurrency) as pool:
        return seconds(lambda: list(pool.map(lambda x: client([x]), points)), 3) / nodes


def _against_the_stock_client(server: str, url: str) -> None:
    """Waiting takes the same time for both, so a tie there is within 3 %."""
    for name, runs, concurrency, target in (("donut", 256, 1, 1), ("donut", 256, 4, 1), ("waiting", 64, 32, 0.97)):
        ours = _sampling([url], runs, False, model=name, concurrency=concurrency)
        kind = "instant runs" if name == "donut" else "runs of 0.2 s"
        race(
            f"{runs} {kind} on the stock {server} server, {concurrency} at once",
            ours,
            _stock_sampling(url, name, runs, concurrency),
            target,
        )


def _against_stock(ours: str) -> None:
    header(*RACE)
    with _stock_server() as stock:
        with launched("benchmarks.stock_server:quick") as same:
            for connections in (1, 16):
                rounds = [[hammer(url, _DONUT, connections, 4000)[0] for url in (same.url, stock)] for _ in range(3)]
                work = f"a request to the same Python class, {connections} at once"
                race(work, *map(statistics.median, zip(*rounds)), 1)
        _against_the_stock_client("Python", stock)
        if cpp := os.environ.get("UMFAST_BENCHMARK_CPP_URL"):
            _against_the_stock_client("C++", cpp)
        theirs = _stock_sampling(stock, "donut", 256, 4)
        race(
            "4096 instant runs on our server, in batches, over their client on theirs; 4 at once",
            _sampling([ours], 4096, False),
            theirs,
            50,
        )


def _latency() -> None:
    body = {"name": "borehole", "input": BOREHOLE.fresh[0][:1].tolist(), "config": {}}
    with tempfile.TemporaryDirectory() as folder:
        BOREHOLE.fit(runs=200, gradients=False).save(f"{folder}/s.npz")
        fit = umfast.fit(lambda x: 1.0, BOREHOLE.inputs, runs=16)
        replace(fit, origin=replace(fit.origin, name="borehole")).save(f"{folder}/constant.npz")
        with launched(f"{folder}/s.npz") as server, launched(f"{folder}/constant.npz") as constant:
            pairs = ((server.url, body), (constant.url, body))
            calls = [partial(umbridge.HTTPModel(url, request["name"]), request["input"]) for url, request in pairs]
            clients = {
                "a bare socket": [[hammer(*pair, 1, 1000)[0] for pair in pairs] for _ in range(9)],
                "the stock client": [[seconds(call, 51) for call in calls] for _ in range(9)],
            }
    for client, rounds in clients.items():
        surrogate, plain = map(statistics.median, zip(*rounds))
        measured = f"{surrogate / plain:.2f} ({duration(surrogate)} and {duration(plain)})"
        row(
            f"latency of a surrogate of 200 runs over a constant's, from {client}",
            measured,
            "1.2",
            met=surrogate <= 1.2 * plain,
        )


def _soak(server: Launched) -> None:
    process = psutil.Process(server.process.pid)
    before = process.memory_info().rss
    errors = hammer(server.url, _DONUT, 32, 100_000)[1]
    growth = (process.memory_info().rss - before) / 1e6
    measured = f"{errors} errors, memory {growth:+.1f} MB"
    row("100,000 requests over 32 connections", measured, "none, flat", met=not errors and growth < 2)


def _programs() -> None:
    """Time whole journalled jobs on a program that writes one file, against starting it as often with no umfast."""

    def job(script: str, runs: int, workers: int) -> float:
        outputs = {"y": {"file": "result", "pattern": r"(\S+)"}}
        model = umfast.program(command=["sh", "-c", script, "{{ a }}"], inputs="a=uniform(0,1)", outputs=outputs)
        with tempfile.TemporaryDirectory() as folder:
            points = np.linspace(0, 1, runs)[:, None]
            return (
                timed(partial(umfast.evaluate, model, points, workers=workers, save_to=f"{folder}/runs.csv"))[0] / runs
            )

    instant, sleeping = "echo $0 > result", "sleep 0.2; echo $0 > result"
    with tempfile.TemporaryDirectory() as folder:
        bare = seconds(partial(subprocess.run, ["sh", "-c", instant, "0.5"], cwd=folder), 201)
    own, gain = job(instant, 500, 1) - bare, job(sleeping, 40, 1) / job(sleeping, 40, 4)
    row("our own cost for each run of a program", duration(own), "10 ms", met=own < 0.01)
    row("speed of a program that sleeps 0.2 s with four workers, over one's", f"{gain:.2f}", "3.5", met=gain >= 3.5)


def run() -> None:
    with launched("donut") as server:
        _against_stock(server.url)
        header("figure", "measured", "target")
        _latency()
        _soak(server)
    with ExitStack() as stack:
        urls = [stack.enter_context(launched("benchmarks.stock_server:slow")).url for _ in range(4)]
        gain = _sampling(urls[:1], 64, False) / _sampling(urls, 256, False)
    row("sampling speed of four replicas that sleep 50 ms, over one's", f"{gain:.2f}", "3.5", met=gain >= 3.5)
    _programs()
