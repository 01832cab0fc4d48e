"""Every surrogate as C, ONNX and an FMU, and the short way for one point."""

import ctypes
import shutil
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import cache
from pathlib import Path

import fmpy
import numpy as np
import onnx
import onnxruntime
import pytest
from fmpy.fmi2 import FMU2Slave
from fmpy.validation import validate_fmu

import umfast
from helpers import FIXTURES, ROOT, draw, wave
from umfast import UmfastError
from umfast_surrogate import graph
from umfast_surrogate.emulators import EMULATORS
from umfast_surrogate.emulators.base import Emulator
from umfast_surrogate.emulators.one_point import Program
from umfast_surrogate.exports import c, writing
from umfast_surrogate.transforms import TRANSFORMS

pytestmark = pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
STRICT = "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror"
STORED = {path.stem: path for path in sorted(FIXTURES.glob("*.npz"))}


def product(x):
    return np.exp(0.3 * x[0]) * (1 + x[1] ** 2 / 5) + np.log1p(abs(x[-1]) ** 2)


def second_derivatives():
    x = umfast.design("uniform(-1,1)*2", n=32, method="chebyshev", validate=0)
    f = np.exp(x[:, 0] + x[:, 1] / 2)
    orders = {(1, 0): f, (0, 1): f / 2, (2, 0): f, (1, 1): f / 2}
    return umfast.fit_data(x, f, derivatives=orders, inputs="uniform(-1,1)*2", method="chebyshev")


def skewed(**options):
    return umfast.fit(
        product, "scipy.gumbel_r(0,1), scipy.gamma(0.8), lognormal(0,0.4), scipy.beta(2,5), loguniform(1,9)", **options
    )


def of_rows(function, **options):
    x = np.random.default_rng(0).random((40, 2))
    return umfast.fit_data(x, function(*x.T), **options)


FITS = {
    "skewed": lambda: skewed(runs=60),
    "boxed": lambda: skewed(n=64, method="chebyshev"),
    "window": lambda: umfast.fit(wave, "scipy.beta(300,300), uniform(0,1)", n=32),
    "second derivatives": second_derivatives,
    "polar with gradients": lambda: umfast.fit("darcy", n=32, config={"terms": 3, "cells": 8}, method="polar"),
    "categories": lambda: umfast.fit(
        lambda x: np.sin(x[0] + x[1]) + x[2] * x[0] + x[3] / 9,
        "x=uniform(0,2), a=choice(p,q,r,s), b=choice(on,off), n=integer(1,9), g=fixed(2)",
        runs=60,
    ),
    "logit": lambda: of_rows(lambda a, b: 1 / (1 + np.exp(9 * (a - b))), transform="between(0,1)"),
    "amplitude": lambda: of_rows(lambda a, b: np.exp(3 * a) * np.sin(5 * b), transform="amplitude"),
    "logarithm": lambda: of_rows(lambda a, b: -np.exp(4 * a * b), transform="log"),
    "constant": lambda: of_rows(lambda a, b: 0 * a + 3),
    "best design": lambda: umfast.optimize(wave, "uniform(-1,1)*2", 12).surrogate,
}


@cache
def example(name):
    return umfast.load(STORED[name]) if name in STORED else FITS[name]()


def assert_agree(values, exact, error):
    """They agree to a hundredth of the error, or to rounding, which a process's large weights magnify to sqrt(eps)."""
    assert (
        abs(values - exact) <= np.nan_to_num(error) / 100 + 1e4 * np.finfo(float).eps ** 0.5 * abs(exact).max()
    ).all()


def assert_same_mean(values, surrogate, x):
    assert_agree(
        np.array(values), surrogate.predictor.emulator.mean(surrogate.inputs.to_standard(x)), surrogate.assessment.rms
    )


def assert_same_gradient(values, surrogate, x):
    assert_agree(np.array(values), surrogate.gradient(x), surrogate.assessment.rms[:, None] / x.std(axis=0))


def points_of(surrogate):
    return np.clip(draw(surrogate, 8), *surrogate.inputs.support)


def call(library, name, x, shape):
    result = np.empty(shape)
    pointers = (np.ascontiguousarray(own, float).ctypes.data_as(ctypes.c_void_p) for own in (x, result))
    return getattr(library, name)(*pointers), result


def library_of(source):
    subprocess.run(["cc", *STRICT, "-O1", "-shared", "-fPIC", source, "-o", f"{source}.so", "-lm"], check=True)
    return ctypes.CDLL(f"{source}.so")


@pytest.mark.parametrize("name", [*STORED, *(pytest.param(name, marks=pytest.mark.slow) for name in FITS)])
def test_one_point_and_onnx_agree_with_many_points(name, tmp_path):
    surrogate = example(name)
    x = points_of(surrogate)
    assert_same_mean([surrogate.mean(point)[0] for point in x], surrogate, x)
    if surrogate.predictor.differentiable:
        assert_same_gradient([surrogate.gradient(point)[0] for point in x], surrogate, x)
    assert "agrees" in surrogate.export(tmp_path / "s.onnx")
    onnx.checker.check_model(tmp_path / "s.onnx", full_check=True)
    session = onnxruntime.InferenceSession(tmp_path / "s.onnx")
    assert_same_mean(session.run(["y"], {"x": x})[0], surrogate, x)
    assert session.run(["y"], {"x": x[:1]})[0].shape == (1, len(surrogate.output_names))


@pytest.mark.slow
@pytest.mark.parametrize("name", [*STORED, *FITS])
def test_c_and_the_fmu_agree_with_python(name, tmp_path):
    surrogate = example(name)
    x, outputs = points_of(surrogate), surrogate.output_names
    surrogate.export(tmp_path / "s.c")
    library = library_of(tmp_path / "s.c")
    statuses, values = zip(*(call(library, "s_evaluate", point, len(outputs)) for point in x))
    assert not any(statuses)
    assert_same_mean(values, surrogate, x)
    if surrogate.predictor.differentiable:
        assert_same_gradient(
            [call(library, "s_jacobian", point, (len(outputs), len(point)))[1] for point in x], surrogate, x
        )
    assert "a binary" in surrogate.export(path := tmp_path / "s.fmu")
    assert validate_fmu(str(path)) == []
    ends = [
        fmpy.simulate_fmu(path, start_values=dict(zip(surrogate.input_names, point)), fmi_type=kind, output_interval=1)[
            -1
        ]
        for point, kind in zip(x, ["CoSimulation", "ModelExchange"])
    ]
    assert_agree(
        np.array([[end[name] for name in outputs] for end in ends]), np.array(values[:2]), surrogate.assessment.rms
    )


@pytest.mark.slow
def test_the_examples_have_every_emulator_and_transform():
    parts = [part for name in (*STORED, *FITS) for part in example(name).predictor.emulator.walk()]
    transforms = {getattr(getattr(part, "map", part), "transform", None).__class__ for part in parts}
    assert {part.kind for part in parts} >= set(EMULATORS)
    assert all(
        any(issubclass(own, kind) or issubclass(kind, own) for own in transforms) for kind in TRANSFORMS.values()
    )


def test_an_emulator_must_lower_itself():
    assert "lowered" in Emulator.__abstractmethods__
    for kind in (*EMULATORS.values(), *TRANSFORMS.values()):
        assert not kind.__abstractmethods__


def test_the_graphs_functions_keep_their_digits():
    x = graph.variable(3)
    tiny, anywhere = np.array([1e-13, -1e-7, 0.4]), np.outer([-9, 9], np.ones(3))
    for ours, exact in ((graph.log1p, np.log1p), (graph.expm1, np.expm1)):
        np.testing.assert_allclose(Program(ours(x), x, (3,), anywhere)(tiny), exact(tiny), rtol=1e-12)
    np.testing.assert_allclose(
        Program(graph.tabulated(np.arctan, x, 8), x, (3,), anywhere)(9 * tiny), np.arctan(9 * tiny), atol=1e-10
    )


def test_single_points_are_checked_and_safe_on_threads():
    surrogate = example("v5-committee")
    x = points_of(surrogate)
    alone = [surrogate.mean(point).tolist() for point in x]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda point: surrogate.mean(point).tolist(), np.tile(x, (50, 1)))) == 50 * alone
    for bad in ([0.5, 1.5], [0.5, np.nan]):
        with pytest.raises(UmfastError, match="outside its range"):
            surrogate.mean(bad)


@pytest.mark.slow
def test_the_fmu_has_derivatives_and_compiles_without_a_warning(tmp_path):
    surrogate = example("v5-regimes")
    surrogate.export(path := tmp_path / "s.fmu")
    folder = Path(fmpy.extract(path, tmp_path / "unzipped"))
    library_of(folder / "sources" / "fmi_interface.c")
    unit = FMU2Slave(guid=fmpy.read_model_description(path).guid, unzipDirectory=folder, modelIdentifier="s")
    unit.instantiate()
    unit.setReal([0, 1], [0.2, 0.9])
    assert unit.getDirectionalDerivative([2], [0, 1], [1, 2]) == pytest.approx(
        surrogate.gradient([0.2, 0.9])[0] @ [1, 2], 1e-4
    )
    unit.freeInstance()


@pytest.mark.slow
def test_users_names_stay_text(tmp_path):
    surrogate = example("v5-regimes")
    hostile = '*/ int x = 1; /* ??/\n<&"\u202e é\\'
    origin = replace(surrogate.origin, name=hostile, output_names=[hostile])
    odd = replace(surrogate, origin=origin)
    assert "surrogate_2_my_pond_evaluate" in odd.export(tmp_path / "2 my-pond.c")
    library = library_of(tmp_path / "2 my-pond.c")
    assert [call(library, "surrogate_2_my_pond_evaluate", x, 1)[0] for x in ([0, 1], [0, 1.1], [np.nan, 0])] == [
        0,
        1,
        1,
    ]
    odd.export(tmp_path / "s.fmu")
    assert validate_fmu(str(tmp_path / "s.fmu")) == []
    assert '<&"' in fmpy.read_model_description(tmp_path / "s.fmu").modelVariables[-1].name


@pytest.mark.slow
@pytest.mark.parametrize(
    ("language", "compiler", "name"), [("c", "cc", "caller.c"), ("fortran", "gfortran", "caller.f90")]
)
def test_the_manuals_callers_run(language, compiler, name, tmp_path):
    if not shutil.which(compiler):
        pytest.skip(f"{compiler} is not installed")
    surrogate = umfast.fit("borehole", runs=20)
    surrogate.export(tmp_path / "well.c")
    (tmp_path / name).write_text((ROOT / "docs" / "export.md").read_text().split(f"```{language}\n")[1].split("```")[0])
    subprocess.run([compiler, name, "well.c", "-lm", "-o", "caller"], cwd=tmp_path, check=True)
    expected = surrogate.mean([0.1, 2000, 90000, 1050, 90, 760, 1400, 11000])[0, 0]
    assert float(subprocess.check_output([tmp_path / "caller"])) == pytest.approx(expected, abs=0.51)


def test_without_a_compiler_or_a_runtime_the_message_says_so(tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    monkeypatch.setitem(sys.modules, "onnxruntime", None)
    surrogate = example("v3-series")
    assert "was not run" in surrogate.export(tmp_path / "s.c")
    assert "was not run" in surrogate.export(tmp_path / "s.onnx")
    assert "no binary" in surrogate.export(tmp_path / "s.fmu")
    assert not any("binaries" in name for name in zipfile.ZipFile(tmp_path / "s.fmu").namelist())


def test_an_export_that_disagrees_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "called", lambda *arguments: c.called(*arguments) + 1)
    with pytest.raises(UmfastError, match="differs from the surrogate"):
        example("v3-series").export(tmp_path / "s.c")
    assert not list(tmp_path.iterdir())


def test_a_large_surrogate_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_MOST_NUMBERS", 10)
    with pytest.raises(UmfastError, match="an export may have 10"):
        example("v1-darcy").export(tmp_path / "s.onnx")


def test_the_commands_write_by_suffix_and_lose_no_file(cli):
    stored = STORED["v5-regimes"]
    assert "must end in" in cli("export", stored, "-o", "s.txt", status=1).err
    for _ in range(2):
        assert "Wrote s.onnx" in cli("export", stored, "-o", "s.onnx").err
        cli("export", stored, "-o", "runs.csv")
        cli("predict", stored, "runs.csv", "-o", "predicted.csv")
    assert Path("predicted.csv").read_text() == cli("predict", stored, "runs.csv").out
    Path("mine.h").write_text("int mine;")
    assert "would be lost" in cli("export", stored, "-o", "mine.c", status=1).err
    assert "would be lost" in cli("predict", stored, "predicted.csv", "-o", "runs.csv", status=1).err
    assert not Path("mine.c").exists()
