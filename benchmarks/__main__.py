"""Run the parts named on the command line, or all. The exit status is 1 if a target was missed."""

import os
import platform
import sys
import traceback
import warnings
from functools import partial
from importlib import import_module

from .measure import MISSES, timed

PARTS = (
    "release",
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


def run_part(part: str) -> None:
    """A part that breaks counts as a miss, and does not cost the hours of those after it."""
    try:
        import_module(f"benchmarks.{part}").run()
    except Exception:
        traceback.print_exc()
        MISSES.append(f"the part {part} broke")


if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(PARTS):
        sys.exit(f"Unknown part {unknown.pop()}. Choose from {', '.join(PARTS)}.")
    warnings.simplefilter("ignore")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    for part in sys.argv[1:] or PARTS:
        print(f"\n## {part}", flush=True)
        time = timed(partial(run_part, part))[0]
        print(f"\nThis part took {time / 60:.1f} minutes.", flush=True)
    sys.exit("Missed: " + "; ".join(MISSES) if MISSES else 0)
