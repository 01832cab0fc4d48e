"""Surrogate files: round trips, files of every released format, and hostile ones."""

import io
import json
import pickle
import shutil
import warnings
import zipfile

import numpy as np
import pytest
import scipy.stats as st

import umfast
from helpers import FIXTURES, Counted, assert_same_std, draw, true_error, wave, wave_gradient
from umfast import UmfastError
from umfast_server.models import built_in
from umfast_surrogate.methods import METHODS
from umfast_surrogate.runs.matching import find_points


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
@pytest.mark.parametrize("method", ["auto", *METHODS])
def test_a_round_trip_changes_nothing(method, tmp_path):
    inputs = {"flow rate": st.loguniform(0.1, 1), "k": st.gamma(9, scale=0.1)}
    s = umfast.fit(wave, inputs, 32, gradient=wave_gradient, method=method)
    s.save(tmp_path / "no-suffix")
    loaded, x = umfast.load(tmp_path / "no-suffix"), draw(s, 5)
    assert json.dumps(loaded.info()) == json.dumps(s.info())
    np.testing.assert_array_equal(loaded.mean(x), s.mean(x))
    assert_same_std(loaded.std(x), s.std(x), s)
    np.testing.assert_array_equal(loaded.runs.data, s.runs.data)
    assert [path.name for path in tmp_path.iterdir()] == ["no-suffix"]


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.npz")), ids=lambda path: path.stem)
def test_released_files_predict_what_they_did(path, tmp_path):
    s, then = umfast.load(path), json.loads((FIXTURES / "predictions.json").read_text())[path.name]
    s.save(tmp_path / "again.npz")
    # Large weights cancel in a mean. With a nugget of at least 16 eps they are under 1 / sqrt(eps) times the
    # outputs, so rounding can move the mean by a few sqrt(eps) of those.
    limit = 1e-2 * np.array(then["std"]) + 4 * np.sqrt(np.finfo(float).eps) * np.nanmax(abs(s.runs.values))
    for surrogate in (s, umfast.load(tmp_path / "again.npz")):
        assert (abs(surrogate.mean(then["points"]) - then["mean"]) <= limit).all()
        assert_same_std(surrogate.std(then["points"]), then["std"], surrogate)
        assert surrogate.error == then["error"]


def test_the_random_fields_are_those_that_released_surrogates_saw():
    for name in ("darcy", "aquifer-travel-time"):
        s = umfast.load(FIXTURES / f"v1-{name}.npz")
        model = built_in(name)
        # Eigenvectors are exact to about epsilon over the gaps between eigenvalues, which go down to 1e-8.
        values = model.values(s.runs.points, model.settings(s.origin.config))
        np.testing.assert_allclose(values, s.runs.values, atol=1e-6 * values.std())


@pytest.mark.parametrize("version", [1, 2])
def test_a_released_journal_is_still_found_and_used(version, tmp_path):
    (journal,) = FIXTURES.glob(f"v{version}-wave.npz.*.journal")
    shutil.copy(journal, tmp_path)
    function, stored = Counted(wave), umfast.load(FIXTURES / f"v{version}-wave.npz")
    model = umfast.model(function, "uniform(-1,1)*2", wave_gradient, name="wave")
    s = umfast.fit(model, n=32, method="chebyshev", save_to=tmp_path / f"v{version}-wave.npz")
    assert len(function.calls) == 1  # to see that the model is still the same
    np.testing.assert_array_equal(s.runs.data, stored.runs.data)
    umfast.fit(model, n=64, method="chebyshev", save_to=tmp_path / f"v{version}-wave.npz")
    assert len(function.calls) == 1 + 1 + 32
    assert version > 1 or (tmp_path / journal.name).read_bytes() == journal.read_bytes()


@pytest.mark.parametrize("budget", [{"n": 64}, {"runs": 150}])
def test_a_version_1_file_grows_without_repeating_a_run(budget):
    old, function = umfast.load(FIXTURES / "v1-wave.npz"), Counted(wave)
    grown = umfast.grow(old, function, gradient=wave_gradient, **budget)
    assert len(function.calls) == 1 + grown.info()["runs"] - old.info()["runs"]
    assert grown.info()["runs"] == budget.get("runs", 64 + 40) and true_error(grown, wave) < true_error(old, wave)


@pytest.mark.parametrize("name", ["darcy", "aquifer-travel-time"])
def test_version_1_files_of_the_flow_models_grow(name):
    old = umfast.load(FIXTURES / f"v1-{name}.npz")
    with warnings.catch_warnings(action="ignore", category=umfast.UmfastWarning):
        grown = umfast.grow(old, name, 2 * old.nodes)
    assert grown.nodes == 2 * old.nodes and (find_points(old.runs.points, grown.runs.points) >= 0).all()


def test_a_released_design_table_is_still_recognised_and_grows():
    x, inputs = np.loadtxt(FIXTURES / "v1-design.csv", delimiter=",", skiprows=1), "a=uniform(-1,1), b=normal(0,0.5)"
    np.testing.assert_allclose(umfast.design(inputs, 32, seed=2), x, atol=1e-14)
    s, function = umfast.fit_data(x, wave(x.T), inputs=inputs), Counted(wave)
    assert (s.info()["design"], s.nodes, s.info()["seed"]) == ("polar", 32, 2)
    assert umfast.grow(s, function, 64).nodes == 64 and len(function.calls) == 1 + 32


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
        (lambda path: rewritten(path, lambda tree, arrays: tree.update(format_version=6)), "version 6.*Upgrade"),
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
