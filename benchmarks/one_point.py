"""One answer at a time: in Python, in exported C, and served. The peer is the path that many points take."""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import umfast

from .measure import duration, header, row, seconds

_CALLS = 200
_LOOP = """
void repeat(const double *x, double *y, int count, int jacobian)
{
    for (int k = 0; k < count; k++) (jacobian ? s_jacobian : s_evaluate)(x, y);
}
"""


def _each(call: Callable[[np.ndarray], object], x: np.ndarray) -> float:
    return seconds(lambda: [call(x) for _ in range(_CALLS)]) / _CALLS


def in_c(surrogate: umfast.Surrogate, x: np.ndarray, *flags: str) -> list[float]:
    """Return the time of a mean, and of a Jacobian."""
    with tempfile.TemporaryDirectory() as folder:
        surrogate.export(source := Path(folder, "s.c"))
        Path(folder, "loop.c").write_text('#include "s.h"' + _LOOP)
        subprocess.run(
            ["cc", *flags, "-shared", "-fPIC", source, "loop.c", "-o", "s.so", "-lm"], cwd=folder, check=True
        )
        repeat = ctypes.CDLL(str(Path(folder, "s.so"))).repeat
    out = np.empty(len(x) * len(surrogate.output_names))
    pointers = [array.ctypes.data_as(ctypes.c_void_p) for array in (x, out)]
    return [seconds(lambda kind=kind: repeat(*pointers, _CALLS, kind)) / _CALLS for kind in (0, 1)]


def compare(name: str, surrogate: umfast.Surrogate) -> None:
    x = surrogate.runs.points[1].copy()
    functions = surrogate.mean, surrogate.gradient
    as_arrays = [_each(function, np.array([x, x])) for function in functions]
    alone = [_each(function, x) for function in functions]
    compiled = in_c(surrogate, x, "-O2"), in_c(surrogate, x, "-O2", "-march=native", "-fno-math-errno")
    for what, *times in zip(("mean", "gradient"), as_arrays, alone, *compiled):
        row(f"{name}: {what}", *map(duration, times), met=times[0] >= 5 * times[1])


def run() -> None:
    from examples.pond import pond

    header("surrogate", "NumPy, two points", "one point", "C, -O2", "C, with SIMD")
    compare("borehole, 200 runs", umfast.fit("borehole", runs=200, gradients=False))
    compare("the same with gradients", umfast.fit("borehole", runs=200))
    compare("the pond, 400 runs", umfast.fit(pond.model, runs=400))
