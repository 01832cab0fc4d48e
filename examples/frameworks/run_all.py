"""Fit and serve the three surrogates, and run each framework's example on them. Needs the `frameworks` extra."""

import subprocess
import sys
import tempfile
from pathlib import Path

import umfast
from umfast.launch import launched

FITS = {
    "donut": {"n": 1024, "method": "periodic"},
    "darcy": {"n": 1024, "config": {"terms": 8}},
    "ishigami": {"n": 1024},
}

with tempfile.TemporaryDirectory() as folder:
    for name, settings in FITS.items():
        umfast.fit(name, **settings).save(f"{folder}/{name}.npz")
    with launched(*Path(folder).iterdir(), "--outside", "-1e30") as surrogates, launched("darcy") as solver:
        for example in sorted(Path(__file__).parent.glob("with_*.py")):
            print(f"== {example.name}", flush=True)
            subprocess.run([sys.executable, example, surrogates.url, solver.url], check=True)
