"""Reading a calibration file. See docs/files.md."""

import json
from pathlib import Path

import numpy as np

from umfast_surrogate.common import UmfastError
from umfast_surrogate.files.atomic import PathLike

from .bound import FORMAT, Calibration, Decay


def load_calibration(path: PathLike) -> Calibration:
    try:
        tree = json.loads(Path(path).read_bytes())
        if {key: tree[key] for key in FORMAT} != FORMAT:
            raise ValueError("it has another format or a newer version")
        keys = {key: Decay(part["values"], part["differences"]) for key, part in tree["keys"].items()}
        calibration = Calibration(tree["model"], tree["level"], tree["samples"], keys)
        with np.errstate(all="raise", under="ignore"):
            calibration.info()
        return calibration
    except OSError as error:
        raise UmfastError(f"Cannot read {path}: {error.strerror}.") from None
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise UmfastError(f"{path} is not a file that umfast calibrate wrote ({error}).") from None
