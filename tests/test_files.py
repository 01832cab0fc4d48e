"""Surrogate files: round trips, files of every released format, and hostile ones."""

import io
import json
import pickle
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.stats as st

import umfast
from helpers import Counted, draw, wave, wave_gradient
from umfast import UmfastError
from umfast_server.models import built_in
from umfast_surrogate.designs import METHODS

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
@pytest.mark.parametrize("method", METHODS)
def test_a_round_trip_changes_nothing(method, tmp_path):
    inputs = {"flow rate": st.loguniform(0.1, 1), "k": st.gamma(9, scale=0.1)}
    s = umfast.fit(wave, inputs, 32, gradient=wave_gradient, method=method)
    s.save(tmp_path / "no-suffix")
    loaded, x = umfast.load(tmp_path / "no-suffix"), draw(s, 5)
    assert json.dumps(loaded.info()) == json.dumps(s.info())
    np.testing.assert_array_equal(loaded.mean(x), s.mean(x))
    np.testing.assert_allclose(loaded.std(x), s.std(x), rtol=1e-9)
    np.testing.assert_array_equal(loaded.runs.data, s.runs.data)
    assert [path.name for path in tmp_path.iterdir()] == ["no-suffix"]


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.npz")), ids=lambda path: path.stem)
def test_released_files_predict_what_they_did(path):
    s, then = umfast.load(path), json.loads((FIXTURES / "predictions.json").read_text())[path.name]
    np.testing.assert_allclose(s.mean(then["points"]), then["mean"], rtol=1e-7)
    np.testing.assert_allclose(s.std(then["points"]), then["std"], rtol=1e-3)
    assert s.error == then["error"]


def test_the_random_fields_are_those_that_released_surrogates_saw():
    for name in ("darcy", "aquifer-travel-time"):
        s = umfast.load(FIXTURES / f"v1-{name}.npz")
        model = built_in(name)
        np.testing.assert_allclose(
            model.values(s.runs.points, model.settings(s.origin.config)), s.runs.values, rtol=1e-7
        )


def test_a_released_journal_is_still_found_and_used(tmp_path):
    for journal in FIXTURES.glob("v1-wave.npz.*.journal"):
        shutil.copy(journal, tmp_path)
    function = Counted(wave)
    model = umfast.model(function, "uniform(-1,1)*2", wave_gradient, name="wave")
    s = umfast.fit(model, n=32, method="chebyshev", save_to=tmp_path / "v1-wave.npz")
    assert len(function.calls) == 1  # to see that the model is still the same
    np.testing.assert_array_equal(s.runs.data, umfast.load(FIXTURES / "v1-wave.npz").runs.data)


def rewritten(path, change):
    arrays = dict(np.load(FIXTURES / "v1-wave.npz"))
    tree = json.loads(arrays["metadata"].tobytes())
    change(tree, arrays)
    np.savez(path, **{**arrays, "metadata": np.frombuffer(json.dumps(tree).encode(), np.uint8)})


def shorten_weights(tree, arrays):
    name = tree["emulator"]["groups"][0]["weights"]["$array"]
    arrays[name] = arrays[name][..., :3]


def with_member(path, content):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("metadata.npy", content)


def npy(shape, descr="<f8"):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": descr, "fortran_order": False, "shape": shape})
    return stream.getvalue()


class Trap:
    def __reduce__(self):
        return pytest.fail, ("loading ran code",)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: None, "No such file"),
        (lambda path: path.write_bytes((FIXTURES / "v1-wave.npz").read_bytes()[:-100]), "truncated"),
        (lambda path: path.write_text("x,y\n1,2\n"), "not a umfast file"),
        (lambda path: np.savez(path, a=np.ones(3)), "not a umfast surrogate"),
        (lambda path: rewritten(path, lambda tree, arrays: tree.update(format_version=2)), "version 2.*Upgrade"),
        (lambda path: rewritten(path, shorten_weights), "damaged"),
        (lambda path: with_member(path, npy((1,), "|O") + pickle.dumps(Trap())), "not a plain array"),
        (lambda path: with_member(path, npy((10**12,))), "size that it claims"),
        (lambda path: with_member(path, npy((10**7,)) + bytes(8 * 10**7)), "far more data"),
    ],
)
def test_a_bad_file_gets_a_clear_error(make, message, tmp_path):
    make(tmp_path / "s.npz")
    with pytest.raises(UmfastError, match=message):
        umfast.load(tmp_path / "s.npz")


def test_a_failed_save_leaves_the_old_file(donut, tmp_path, monkeypatch):
    def full(*_, **__):
        raise OSError(28, "No space left on device")

    (tmp_path / "s.npz").write_text("old")
    monkeypatch.setattr(np, "savez", full)
    with pytest.raises(UmfastError, match="No space left"):
        donut.save(tmp_path / "s.npz")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
