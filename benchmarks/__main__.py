"""Run the parts named on the command line, or all. The exit status is 1 if a target was missed."""

import os
import platform
import sys
import warnings
from importlib import import_module

from .measure import MISSES, timed

PARTS = (
    "headline",
    "values",
    "thresholds",
    "gradients",
    "spoilt",
    "curves",
    "peers",
    "inference",
    "generated",
    "answers",
    "reliability",
    "optimization",
    "acceleration",
    "tables",
    "levels",
    "doubling",
    "accuracy",
    "engine",
    "solver",
    "one_point",
    "service",
    "workflows",
)

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()}. Choose from {', '.join(PARTS)}.")
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for part in sys.argv[1:] or PARTS:
        print(f"\n## {part}", flush=True)
        time = timed(import_module(f"benchmarks.{part}").run)[0]
        print(f"\nThis part took {time / 60:.1f} minutes.", flush=True)
    sys.exit("Missed: " + "; ".join(MISSES) if MISSES else 0)
