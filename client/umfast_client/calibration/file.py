"""Reading a calibration file. See docs/files.md."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from umfast_surrogate.common import UmfastError
from umfast_surrogate.files.atomic import PathLike

from .bound import FORMAT, Bound, Calibration, Decay
from .listed import LISTED_FORMAT, ListedCalibration


def _read(tree: dict[str, Any]) -> Bound:
    form = {key: tree[key] for key in FORMAT}
    if form == LISTED_FORMAT:
        return ListedCalibration(tree["model"], tree["levels"], tree["samples"], tree["differences"])
    if form != FORMAT:
        raise ValueError("it has another format or a newer version")
    keys = {key: Decay(part["values"], part["differences"]) for key, part in tree["keys"].items()}
    return Calibration(tree["model"], tree["level"], tree["samples"], keys)


def load_calibration(path: PathLike) -> Bound:
    try:
        calibration = _read(json.loads(Path(path).read_bytes()))
        with np.errstate(all="raise", under="ignore"):
            calibration.info()
        return calibration
    except OSError as error:
        raise UmfastError(f"Cannot read {path}: {error.strerror}.") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise UmfastError(f"{path} is not a file that umfast calibrate wrote ({error}).") from None
