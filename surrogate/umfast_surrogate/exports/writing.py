"""Writing an export, once it has been compared with the surrogate."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ..common import Array, UmfastError, listed
from ..designs import validation_points
from ..emulators.one_point import Program
from ..files.atomic import atomic_write, require_writable
from ..fitting.result import Fit
from ..graph import in_order
from .c import c_files, called, compiled_library, compiler, prefix_of
from .description import SIGNATURE
from .fmu import INTERFACE, PLATFORM, fmu_archive, fmu_texts
from .onnx_model import onnx_model, run_by_onnxruntime

_MOST_NUMBERS = 2**22  # A C file with so many has 100 MB, and takes a minute to compile.
_POINTS = 32
_SHARE_OF_THE_ERROR, _ROUNDING = 0.01, 30.0  # An export may be off by this share of the error, or so many roundings.
_STEP = 1e-7  # Over this share of the inputs' spread, a second difference of the mean is rounding alone.
_HEAD = 1024  # The signature lies within so many bytes.
Files = dict[Path, bytes]


class _Comparison:
    def __init__(self, fit: Fit) -> None:
        self.points = x = np.clip(validation_points(fit.inputs, _POINTS, 0), *fit.inputs.support)
        self._mean = mean = fit.predictor.mean(x)
        step = _STEP * x.std(axis=0) * ~fit.inputs.discrete
        second_differences = fit.predictor.mean(x + step) - 2 * mean + fit.predictor.mean(x - step)
        rounding = abs(second_differences).max(axis=0) + 1e-12 * abs(mean).max()
        self._allowed = np.fmax(_SHARE_OF_THE_ERROR * fit.assessment.rms, _ROUNDING * rounding)

    def require_agreement(self, values: Array, subject: str) -> str:
        """Raise unless these are the surrogate's means. Return the words that say so."""
        differences = abs(values - self._mean)
        if not (differences <= self._allowed).all():
            raise UmfastError(
                f"{subject} differs from the surrogate by up to {differences.max():.2g}, so nothing was written. "
                "That is a fault in umfast or in the tool that ran it."
            )
        return f"{subject} agrees with the surrogate at {len(values)} points."

    def of_library(self, library: Path, prefix: str, subject: str) -> str:
        return self.require_agreement(called(library, f"{prefix}_evaluate", self.points, self._mean.shape[1]), subject)


def _as_c(fit: Fit, path: Path, comparison: _Comparison, scratch: Path) -> tuple[Files, str]:
    prefix = prefix_of(path)
    source, header = (text.encode() for text in c_files(fit, prefix))
    verdict = "No C compiler was found, so the file itself was not run."
    if compiler():
        (scratch / "source.c").write_bytes(source)
        verdict = comparison.of_library(compiled_library([scratch / "source.c"]), prefix, "The compiled file")
    return {
        path: source,
        path.with_suffix(".h"): header,
    }, f"They define {prefix}_evaluate and {prefix}_jacobian. {verdict}"


def _as_onnx(fit: Fit, path: Path, comparison: _Comparison, scratch: Path) -> tuple[Files, str]:
    model = onnx_model(fit)
    values = run_by_onnxruntime(model, comparison.points)
    if values is None:
        return {path: model}, "onnxruntime is not installed, so the file itself was not run."
    return {path: model}, comparison.require_agreement(values, "In onnxruntime, it")


def _as_fmu(fit: Fit, path: Path, comparison: _Comparison, scratch: Path) -> tuple[Files, str]:
    prefix = prefix_of(path)
    texts = fmu_texts(fit, prefix)
    if not compiler():
        return {
            path: fmu_archive(texts, prefix, None)
        }, "It has the sources and no binary, since no C compiler was found."
    for name, text in texts.items():
        (scratch / Path(name).name).write_bytes(text.encode())
    library = compiled_library([scratch / INTERFACE], "-O2")
    verdict = comparison.of_library(library, prefix, "That")
    return {path: fmu_archive(texts, prefix, library)}, f"It has the sources, and a binary for {PLATFORM}. {verdict}"


TARGETS: dict[str, Callable[[Fit, Path, _Comparison, Path], tuple[Files, str]]] = {
    ".c": _as_c,
    ".onnx": _as_onnx,
    ".fmu": _as_fmu,
}


def _require_no_other_file(path: Path) -> None:
    require_writable(path)
    if path.exists():
        with path.open("rb") as stream:
            head = stream.read(_HEAD)
        if head and SIGNATURE.encode() not in head:
            raise UmfastError(f"{path} is no export of umfast's, and would be lost. Choose another name, or remove it.")


def _require_small(numbers: float) -> None:
    if numbers > _MOST_NUMBERS:
        raise UmfastError(
            f"This surrogate has some {numbers:,.0f} numbers, and an export may have {_MOST_NUMBERS:,}. Fit fewer runs "
            "or outputs, or serve it."
        )


def export(fit: Fit, path: Path) -> str:
    """Write the target that the suffix names. Return a sentence or two on what was written and checked."""
    suffix = path.suffix.lower()
    if suffix not in TARGETS:
        raise UmfastError(
            f"Choose another name than {path}: it must end in {listed(TARGETS)}, or in .csv for the runs."
        )
    for own in (path, path.with_suffix(".h")) if suffix == ".c" else (path,):
        _require_no_other_file(own)
    _require_small(fit.predictor.emulator.work.mean)
    y, x = fit.predictor.lowered
    _require_small(sum(node.data.size for node in in_order(y) if node.data is not None))
    comparison = _Comparison(fit)
    program = Program(y, x, (y.size,), np.array(fit.inputs.limits))
    comparison.require_agreement(np.array([program(point) for point in comparison.points]), "The export's formula")
    with TemporaryDirectory() as scratch:
        files, verdict = TARGETS[suffix](fit, path, comparison, Path(scratch))
    for own, content in files.items():
        with atomic_write(own) as stream:
            stream.write(content)
    return f"Wrote {' and '.join(map(str, files))}. {verdict}"
