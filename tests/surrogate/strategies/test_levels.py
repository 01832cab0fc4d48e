"""Coarse levels under a fine one, calibration on a list of levels, and the directions that matter."""

import json
import time
from collections import Counter

import numpy as np
import pytest
import umbridge

import umfast
from helpers import FIXTURES, OfTwoInputs, differences, draw, serving, true_error
from mock_server import MockServer
from umfast_client.calibration.file import load_calibration
from umfast_surrogate.fitting import planning

pytestmark = pytest.mark.slow
SQUARE = "uniform(0,1)*2"
LEVELS = [{"fidelity": 7}, {"fidelity": 1}]


def fine(x):
    return np.sin(7 * x[0]) * np.cos(5 * x[1])


class CountsDown(OfTwoInputs):
    """Its error halves with each step down. Fidelities past 7 act as 7, but 9 is noise and 10 has two outputs."""

    def __init__(self):
        super().__init__("down")
        self.calls = Counter()

    def get_output_sizes(self, config):
        return [1 + (config["fidelity"] == 10)]

    def __call__(self, parameters, config):
        (x,), fidelity = parameters, config["fidelity"]
        self.calls[fidelity] += 1
        if fidelity == 9:
            return [[np.sin(1e9 * x[0])]]
        return [[fine(x) + (2 ** min(fidelity, 7) - 2) / 256 * (0.3 * fine(x) + x[0] * x[1])]]


def test_coarse_runs_do_the_bulk_and_the_result_is_an_ordinary_surrogate(tmp_path):
    model, path = CountsDown(), tmp_path / "s.npz"
    surrogate = umfast.fit(model, SQUARE, levels=LEVELS, runs=[80, 14], save_to=path)
    assert model.calls == {7: 80, 1: 14} and surrogate.total_runs == 14
    assert true_error(surrogate, fine) < min(0.01, 5 * surrogate.error)
    umfast.fit(model, SQUARE, levels=LEVELS, runs=[80, 14], save_to=path)
    assert model.calls == {7: 81, 1: 15}  # one check of each journal
    grown = umfast.grow(umfast.load(path), model, runs=[100, 16])
    assert model.calls == {7: 102, 1: 18} and grown.info()["levels"][0]["runs"] == 100
    with serving(path) as url:
        assert umbridge.HTTPModel(url, "down")([[0.3, 0.6]], LEVELS[1])[0][0] == pytest.approx(
            fine([0.3, 0.6]), abs=0.01
        )


def test_a_budget_is_split_by_the_costs_and_a_useless_level_is_dropped():
    model = CountsDown()
    with pytest.warns(umfast.UmfastWarning, match='{"fidelity": 9} was dropped'):
        surrogate = umfast.fit(model, SQUARE, levels=[{"fidelity": 9}, *LEVELS], runs=24, costs=[1, 2, 16])
    assert 23.8 < (model.calls[9] + 2 * model.calls[7]) / 16 + model.calls[1] <= 24
    assert model.calls[9] == 8 and model.calls[7] > 3 * model.calls[1] and true_error(surrogate, fine) < 0.05


def test_given_runs_of_noise_do_no_harm():
    with pytest.warns(umfast.UmfastWarning, match="was dropped"):
        both = umfast.fit(CountsDown(), SQUARE, levels=[{"fidelity": 9}, LEVELS[1]], runs=[70, 60])
    assert true_error(both, fine) < 1.5 * true_error(umfast.fit(fine, SQUARE, runs=60), fine)


def test_levels_differ_in_inputs_are_timed_and_put_a_lattice_below(cli, monkeypatch):
    monkeypatch.setattr(planning, "DENSE_OBSERVATIONS", 200)
    levels = json.dumps([{"terms": 2, "cells": 8}, {"terms": 3, "cells": 16}])
    assert "Level" in cli("fit", "darcy", "--levels", levels, "--runs", "100,16", "--kernel", "se", "-o", "s.npz").out
    surrogate = umfast.load("s.npz")
    assert (surrogate.levels[0].design.name, len(surrogate.inputs), surrogate.total_runs) == ("polar", 4, 16)
    assert surrogate.info()["levels"][0]["runs"] == 100
    timed = cli("fit", "darcy", "--levels", levels, "--runs", 16, "--no-gradients", "-o", "t.npz", "--json")
    assert json.loads(timed.out)["levels"][0]["cost"] > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"levels": [{"fidelity": 10}, LEVELS[1]], "runs": 20}, "outputs differ in size"),
        ({"levels": LEVELS, "runs": [40, 20, 10]}, "2 whole numbers"),
        ({"levels": LEVELS, "runs": [10, 20]}, "must not rise"),
        ({"levels": LEVELS, "runs": 20, "costs": [1, 0]}, "above 0"),
        ({"levels": LEVELS[:1], "runs": 20}, "2 or more configs"),
        ({"levels": LEVELS[:1] * 2, "runs": 20}, "the same"),
        ({"levels": LEVELS, "n": 64}, "cannot go with -n"),
        ({"runs": [40, 20]}, "go with --levels"),
    ],
)
def test_bad_levels_are_refused_before_any_run(arguments, message):
    model = CountsDown()
    with pytest.raises(umfast.UmfastError, match=message):
        umfast.fit(model, SQUARE, **arguments)
    assert not model.calls


def test_every_listed_level_of_a_stock_server_is_asked_for_its_sizes():
    with MockServer() as server:
        umfast.calibrate(server.url, levels=[{"cells": cells} for cells in (8, 16, 32)], inputs=SQUARE, samples=4)
    assert [path for path, _ in server.requests].count("/OutputSizes") == 1 + 3


def test_levels_list_marked_runs_and_tell_of_a_first_batch_over_the_budget():
    class Slow(CountsDown):
        def __call__(self, parameters, config):
            time.sleep(0.002 * config["fidelity"])
            return [[-999.0]] if parameters[0][0] > 0.8 else super().__call__(parameters, config)

    with pytest.warns(umfast.UmfastWarning) as caught:
        surrogate = umfast.fit(Slow(), SQUARE, levels=LEVELS, runs=16, failed=-999, kernel="se")
    assert any("over the budget of 16" in str(warning.message) for warning in caught)
    marked = [(own.runs.points[:, 0] > 0.8).sum() for own in (surrogate, *surrogate.levels)]
    assert len(surrogate.record.failures) == sum(marked) and min(marked) > 0


def test_listed_levels_give_the_bound_of_a_geometric_error(tmp_path):
    levels, model = [{"fidelity": level} for level in (7, 5, 3)], CountsDown()
    calibration = umfast.calibrate(model, levels=levels, inputs=SQUARE, samples=512, save_to=tmp_path / "c.json")
    x = np.random.default_rng(0).random((2, 100_000))
    size = np.sqrt(np.mean((0.3 * fine(x) + x[0] * x[1]) ** 2)) / 256
    np.testing.assert_allclose(
        [calibration.bound(level)[0] for level in levels], size * np.array([128, 32, 8]), rtol=0.02
    )
    fitted = umfast.fit(model, SQUARE, runs=60, config=levels[1], calibration=tmp_path / "c.json")
    assert fitted.info()["discretisation_variance"] == pytest.approx(calibration.bound(levels[1]) ** 2)
    assert umfast.calibrate(model, levels=levels[::-1], inputs=SQUARE).bound() is None


def test_an_implausible_rate_gives_no_bound():
    assert umfast.calibrate(CountsDown(), {"fidelity": 3}, "fidelity", inputs=SQUARE).bound() is None


def test_the_command_calibrates_listed_levels_and_its_file_opens(cli):
    levels = json.dumps([{"cells": cells} for cells in (10, 20, 40)])
    assert (
        '{"cells": 40}' in cli("calibrate", "darcy", "--level", '{"terms":2}', "--levels", levels, "-o", "c.json").out
    )
    stored = load_calibration(FIXTURES / "v2-calibration.json")
    np.testing.assert_allclose(load_calibration("c.json").bound(), stored.bound(), rtol=1e-4)


def test_gradients_find_a_few_directions_among_many_inputs(cli, monkeypatch):
    ridge = np.linalg.qr(np.random.default_rng(0).standard_normal((120, 2)))[0]

    def function(x):
        return np.sin(x @ ridge[:, 0]) + (x @ ridge[:, 1]) ** 2

    def gradient(x):
        return ridge @ [np.cos(x @ ridge[:, 0]), 2 * x @ ridge[:, 1]]

    umfast.fit(function, "normal(0,1)*100, uniform(-2,2)*20", gradient=gradient, runs=50, save_to="s.npz", kernel="se")
    surrogate = umfast.load("s.npz")
    assert surrogate.info()["directions"] == 2 and surrogate.total_runs == 50 and true_error(surrogate, function) < 0.01
    x = draw(surrogate, 2) / 2
    np.testing.assert_allclose(surrogate.gradient(x), differences(surrogate.mean, x, 1e-2), atol=1e-4)
    monkeypatch.setattr("umfast_surrogate.uses.analysis._MOST_INDICES", 4)  # Each index is a pass over all points.
    assert "directions.png" in cli("plot", "s.npz").out


def test_a_polar_lattice_turns_with_the_gradients(monkeypatch, tmp_path):
    monkeypatch.setattr(planning, "DENSE_OBSERVATIONS", 300)
    direction = np.array([0, 0.6, 0, 0.8])
    model = umfast.model(
        lambda x: np.sin(x @ direction) + x[0],
        "uniform(0,1), normal(0,1)*3",
        lambda x: np.cos(x @ direction) * direction + [1, 0, 0, 0],
    )
    umfast.fit(model, runs=160, save_to=tmp_path / "s.npz", kernel="se")
    surrogate = umfast.load(tmp_path / "s.npz")
    np.testing.assert_allclose(surrogate.directions[:, 0], direction, atol=1e-9)
    assert (
        surrogate.info()["design"] == "polar" and true_error(surrogate, lambda x: np.sin(x @ direction) + x[0]) < 0.01
    )


def test_values_screen_inputs_that_come_in_no_order(tmp_path):
    def function(x):
        return np.sin(x[140]) + 0.4 * x[77] ** 2

    umfast.fit(function, "normal(0,1)*150", runs=120, save_to=tmp_path / "s.npz")
    assert true_error(umfast.load(tmp_path / "s.npz"), function) < 0.05
