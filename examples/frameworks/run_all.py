"""Serve a posterior and two surrogates, and run each framework's example on them. Needs the `frameworks` extra."""

import subprocess
import sys
import tempfile
from pathlib import Path

import umfast
from umfast.sources.launch import launched

FITS = {
    "darcy": {"n": 1024, "config": {"terms": 8}},
    "ishigami": {"n": 1024},
}

with tempfile.TemporaryDirectory() as folder:
    umfast.infer("donut", "uniform(-3.5,3.5)*2", runs=120).save(f"{folder}/donut.npz")
    for name, settings in FITS.items():
        umfast.fit(name, **settings).save(f"{folder}/{name}.npz")
    with launched(*Path(folder).iterdir()) as surrogates, launched("darcy") as solver:
        for example in sorted(Path(__file__).parent.glob("with_*.py")):
            print(f"== {example.name}", flush=True)
            subprocess.run([sys.executable, example, surrogates.url, solver.url], check=True)
