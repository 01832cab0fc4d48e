"""Run the frameworks' examples through `umfast accelerate`, each from nothing. Needs the `frameworks` extra."""

import subprocess
import sys
import tempfile
from pathlib import Path

import requests

from umfast.sources.launch import launched

DONUT = ["--model", "donut", "--atol", "0.05", "--log-density", "--inputs", "uniform(-10,10)*2"]
EXAMPLES = {
    "with_emcee.py": DONUT,
    "with_pymc.py": DONUT,
    "with_scipy.py": DONUT,
    "with_qmcpy.py": ["--model", "darcy", "--atol", "1e-4", "--config", '{"terms": 8}'],
}

with tempfile.TemporaryDirectory() as folder, launched("donut", "darcy") as solver:
    for example, options in EXAMPLES.items():
        print(f"== {example}", flush=True)
        with launched(solver.url, *options, "-o", f"{folder}/{example}.npz", verb="accelerate") as fast:
            subprocess.run([sys.executable, Path(__file__).parent / example, fast.url, solver.url], check=True)
            work = requests.post(f"{fast.url}/InputDescription", json={"name": options[1]}).json()["acceleration"]
            print(f"{work['queries']} queries took {work['runs']} runs", flush=True)
