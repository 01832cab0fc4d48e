"""`.npz` archives of plain numeric arrays, read without trusting them."""

import math
import os
import zipfile
from typing import BinaryIO

import numpy as np
from numpy.lib import format as npy

from ..common import Array, UmfastError
from .atomic import PathLike, atomic_write

_MOST_INFLATION = 20  # ours are not compressed; this allows for a user who has compressed one


def write_archive(stream: BinaryIO, arrays: dict[str, Array]) -> None:
    np.savez(stream, allow_pickle=False, **arrays)


def write_archive_file(path: PathLike, arrays: dict[str, Array]) -> None:
    with atomic_write(path) as stream:
        write_archive(stream, arrays)


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as stream:
        header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = header(stream)
        if dtype.kind not in "biufU" or math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
            raise ValueError(f"{member.filename} is not a plain array of the size that it claims")
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def read_archive(stream: BinaryIO) -> dict[str, Array]:
    """Nothing is unpickled, checksums are verified, and no more is allocated than the file's size warrants."""
    size = stream.seek(0, os.SEEK_END)
    with zipfile.ZipFile(stream) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MOST_INFLATION * size + 2**20:
            raise ValueError("it claims far more data than it holds")
        return {m.filename.removesuffix(".npy"): _read_member(archive, m) for m in archive.infolist()}


def read_archive_file(path: PathLike) -> dict[str, Array]:
    try:
        with open(path, "rb") as stream:
            return read_archive(stream)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise UmfastError(f"Cannot read {path}: {error.strerror}.") from None
    except Exception as error:  # damaged archives fail in many ways, deep inside zipfile and NumPy
        raise UmfastError(f"{path} is truncated, damaged or not a umfast file ({error}).") from None
