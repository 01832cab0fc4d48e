"""A real server process on a free loopback port, for the demo, the studies and the benchmarks."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from umfast_surrogate.common import UmfastError


@dataclass(frozen=True)
class Launched:
    url: str
    process: "subprocess.Popen[str]"


@contextmanager
def launched(*arguments: object, verb: str = "serve") -> Iterator[Launched]:
    command = [sys.executable, "-m", "umfast", verb, *map(str, arguments), "--port", "0"]
    environment = {key: value for key, value in os.environ.items() if key != "UMFAST_TOKEN"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        try:
            line = next((line for line in process.stdout or () if line.startswith("Serving ")), None)
            if line is None:
                raise UmfastError("The server did not start; the cause is printed above.")
            yield Launched(line.split()[-1], process)
        finally:
            process.terminate()
            process.communicate()  # It may still print, and must find its pipe open.
