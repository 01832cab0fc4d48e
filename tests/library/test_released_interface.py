"""The released interface, used as a user's script would. Nothing here may change, except by adding to it."""

import copy
import inspect
import json
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
import typer.main

import umfast
from helpers import FIXTURES, draw, wave, wave_gradient
from umfast.cli import app

pytestmark = pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
SQUARE = "uniform(-1,1)*2"
RELEASED = json.loads((FIXTURES / "released-interface.json").read_text())


def parameters(function):
    """Each parameter's name, kind and default. Those that may be given by position are in order."""
    return [[p.name, p.kind.name, repr(p.default)] for p in inspect.signature(function).parameters.values()]


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_released_call_is_still_valid(name):
    function = umfast
    for part in name.split("."):
        function = getattr(function, part)
    then, now = RELEASED["functions"][name], parameters(function)
    if ["access", "VAR_KEYWORD"] in [own[:2] for own in then]:  # Its keywords are now spelt out.
        keywords = ["model", "gradient", "workers", "executor", "concurrency", "token", "timeout"]
        then = then[:-1] + [[keyword, "KEYWORD_ONLY", "None"] for keyword in keywords]
    then = [[*own[:2], "None"] if own[0] == "progress" else own for own in then]  # It is off unless someone watches.
    then = [[*own[:2], "0.4"] if own[0] == "max_failures" else own for own in then]  # See docs/upgrading.md.
    by_position = [own for own in then if own[1] == "POSITIONAL_OR_KEYWORD"]
    assert now[: len(by_position)] == by_position and all(own in now for own in then)
    assert all(own in then or "empty" not in own[2] for own in now)


@pytest.mark.parametrize("command", RELEASED["commands"])
def test_a_released_flag_is_still_there(command):
    flags = {flag for option in typer.main.get_command(app).commands[command].params for flag in option.opts}
    assert set(RELEASED["commands"][command]) <= flags


def test_a_users_script(tmp_path):
    s = umfast.fit(wave, SQUARE, 32, gradient=wave_gradient)
    x = draw(s, 4)
    shapes = [f(x).shape for f in (s.mean, s.std, s.gradient, s.covariance)]
    assert shapes == [(4, 1), (4, 1), (4, 1, 2), (1, 4, 4)] and s.sample(x, 3, seed=0).shape == (3, 4, 1)
    assert (s.nodes, s.method, s.input_names, s.output_names) == (32, "chebyshev", ["x1", "x2"], ["y"])
    assert set(RELEASED["surrogate info"]) <= set(s.info()) and umfast.analyze(s)["outputs"]
    assert umfast.grow(s, wave, 64, gradient=wave_gradient).error < 1e-6
    p = umfast.infer(lambda x: -8 * x @ x, SQUARE, 60)
    assert set(RELEASED["posterior info"]) <= set(p.info()) and p.draws(5).shape == (5, 2) and p.mode.shape == (2,)
    assert p.converged and p.error < 0.1 and p.log_evidence == pytest.approx(np.log(np.pi / 8), abs=0.05)
    assert all(set(RELEASED["posterior round"]) <= set(done) for done in p.info()["rounds"])


@pytest.mark.parametrize("path", sorted(FIXTURES.rglob("*.npz")), ids=lambda path: path.stem)
def test_every_stored_result_pickles(path):
    result = umfast.load(path)
    x = result.inputs.quantile(np.full((1, len(result.inputs)), 0.4))
    predict = "log_density" if isinstance(result, umfast.Posterior) else "mean"
    for twin in (pickle.loads(pickle.dumps(result)), copy.deepcopy(result)):
        assert type(twin) is type(result)
        np.testing.assert_array_equal(getattr(twin, predict)(x), getattr(result, predict)(x))


def test_what_has_been_used_pickles_and_goes_to_other_processes(darcy, monkeypatch):
    monkeypatch.setattr("umfast_surrogate.uses.risk._STD_WORK", 1)  # Exact standard deviations would take seconds.
    x = draw(darcy, 3)
    std, risk = darcy.std(x), umfast.Risk(darcy, "rate")
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        np.testing.assert_allclose(pool.submit(darcy.std, x).result(), std, rtol=1e-3)
    assert pickle.loads(pickle.dumps(risk)).confidence(0.01, 0.0) == pytest.approx(risk.confidence(0.01, 0.0))
    assert pickle.loads(pickle.dumps(umfast.model(wave, SQUARE)))([[0.0, 0.0]]) == [[0.0]]
