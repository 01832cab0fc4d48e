"""In-place LAPACK and BLAS calls that release the GIL, which SciPy's Python wrappers do not."""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_pointer_in = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(_pointer_in(capsule, _name_of(capsule)))


def _by_reference(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.ctypes.data
    if isinstance(value, int):
        return ctypes.byref(ctypes.c_int(value))
    if isinstance(value, float):  # serves as a real or a complex scalar
        return (ctypes.c_double * 2)(value, 0.0)
    return value


def blas(name: str, *arguments: Any) -> None:
    """Call a routine with Fortran's arguments: bytes, int, float, or an array for its address."""
    _routine(name, len(arguments))(*map(_by_reference, arguments))


def lapack(name: str, *arguments: Any) -> None:
    """As `blas`, with the final `info` argument supplied and checked."""
    info = ctypes.c_int(0)
    blas(name, *arguments, ctypes.byref(info))
    if info.value:
        raise np.linalg.LinAlgError(f"{name} stopped at row {info.value}")
