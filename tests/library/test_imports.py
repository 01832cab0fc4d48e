"""Every module imports. mypy and ruff let an import of a module that was renamed pass."""

import subprocess
import sys

from helpers import ROOT

PROGRAM = """
import importlib, pkgutil, sys
from unittest.mock import MagicMock

PEERS = "egobox fastgps openturns pyvbmc qmcpy smt smt.surrogate_models swmm Tasmanian torch uqtestfuns wntr".split()

class WithoutPeers:
    def find_spec(self, name, path, target):
        if name in PEERS:
            raise ModuleNotFoundError(name)

def import_all(name):
    for module in pkgutil.walk_packages(importlib.import_module(name).__path__, name + "."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)

sys.meta_path.insert(0, WithoutPeers())
for name in ("umfast", "umfast_client", "umfast_server", "umfast_surrogate"):
    import_all(name)
for part in importlib.import_module("benchmarks.__main__").PARTS:
    assert callable(importlib.import_module(f"benchmarks.{part}").run), part
sys.modules.update({peer: MagicMock() for peer in PEERS})  # The modules that drive the peers need them to exist.
import_all("benchmarks")
"""


def test_the_source_and_every_part_of_the_benchmark_import_without_the_peers():
    finished = subprocess.run([sys.executable, "-c", PROGRAM], cwd=ROOT, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
