"""Statistics, confidence and calibration against exact answers."""

import json

import numpy as np
import pytest
import umbridge
from scipy.stats import norm, qmc

import umfast
from umfast import UmfastError
from umfast.sources.launch import launched
from umfast_client.calibration.file import load_calibration
from umfast_surrogate.uses import risk


def assert_within(figure, exact, most):
    """Within five of its own standard errors, which must be small enough to mean something."""
    assert abs(figure["value"] - exact) <= 5 * figure["uncertainty"] + 1e-12 * abs(exact)
    assert figure["uncertainty"] <= most


def test_ishigami():
    s = umfast.fit("ishigami", n=1024, method="chebyshev")
    result = umfast.analyze(s)
    (output,) = result["outputs"]
    alone, together = [(1 + np.pi**4 / 50) ** 2 / 2, 49 / 8, 0], 8 * np.pi**8 / 22500
    variance = sum(alone) + together
    assert result["mean_method"] == "Bayesian cubature"
    # A mean errs by no more than the RMS error.
    assert s.error < 1e-4 and abs(output["mean"]["value"] - 3.5) <= s.info()["error_range"][1] * variance**0.5
    assert_within(output["mean"], 3.5, 2 * s.error * variance**0.5)
    assert_within(output["variance"], variance, 0.05)
    assert_within(output["quantiles"]["0.5"], 3.5, 0.03)
    for name, part in zip(("x1", "x2", "x3"), alone):
        assert_within(output["first_order"][name], part / variance, 0.005)
        assert_within(output["total"][name], (part + together * (name != "x2")) / variance, 0.005)


def test_normal_inputs_and_a_constant_output():
    s = umfast.fit(lambda x: [x[0] + 2 * x[1], 4], "normal(1,1), normal(0,1)", runs=32)
    line, constant = umfast.analyze(s)["outputs"]
    assert_within(line["mean"], 1, 1e-3)
    assert_within(line["quantiles"]["0.95"], norm.ppf(0.95, 1, 5**0.5), 0.02)
    assert_within(line["total"]["x2"], 0.8, 0.005)
    assert constant["mean"]["value"] == 4 and constant["total"]["x1"] == {"value": 0, "uncertainty": 0}


@pytest.fixture(scope="module")
def tank():
    """P(output <= h) = Phi(h + valve^2)."""
    return umfast.fit(lambda x: x[1] - x[0] ** 2, "valve=uniform(0,2), normal(0,1)", runs=32)


def test_confidence_and_the_smallest_setting(tank, cli):
    tank.save("s.npz")
    report = json.loads(
        cli("risk", "s.npz", "--control", "VALVE", "--threshold", -0.5, "--at", "0,0.7,2", "--json").out
    )
    assert report["setting"] == pytest.approx((norm.ppf(0.9) + 0.5) ** 0.5, abs=2e-3)
    for point in report["curve"]:
        assert point["confidence"] == point["error_aware_confidence"]
        assert point["confidence"] == pytest.approx(norm.cdf(point["control"] ** 2 - 0.5), abs=1e-3)
    assert "two confidences are equal" in report["notes"][0]
    assert "No valve in its range gives 90 %" in cli("risk", "s.npz", "--control", "valve", "--threshold", -9).out
    assert umfast.Risk(tank, "valve").setting(5, 0.9) == 0


def test_the_smallest_setting_where_confidence_falls_again():
    s = umfast.fit(lambda x: x[1] + 8 * (x[0] - 1) ** 2, "uniform(0,2), normal(0,1)", runs=32)
    assert umfast.Risk(s, "x1").setting(2, 0.5) == pytest.approx(0.5, abs=2e-3)


@pytest.mark.slow
def test_the_confidence_is_served(tank, tmp_path):
    tank.save(tmp_path / "s.npz")
    with launched(tmp_path / "s.npz", "--control", "valve", "--name", "tank") as server:
        model = umbridge.HTTPModel(server.url, "tank-confidence")
        assert model([[1, 0]]) == model([[1, 0]], {"error_aware": True}) == [[pytest.approx(norm.cdf(1), abs=1e-3)]]
        with pytest.raises(Exception, match="InvalidInput.*'valve' is 3"):
            model([[3, 0]])


@pytest.mark.filterwarnings("ignore:Poor fit")
@pytest.mark.parametrize("validate", [40, 160])
@pytest.mark.slow
def test_the_regressed_std_gives_the_exact_equations_confidence(validate, monkeypatch):
    rough = umfast.fit("darcy", n=64, config={"terms": 10, "cells": 8}, method="polar", validate=validate)
    x = rough.inputs.quantile(qmc.Sobol(11, rng=0).random(2**13))
    x[:, 0] = 0.002
    direct = norm.cdf(5e-4, rough.mean(x), rough.std(x)).mean()
    for work in (1e15, 1):
        monkeypatch.setattr(risk, "_STD_WORK", work)
        assert umfast.Risk(rough, "rate").confidence(0.002, 5e-4) == pytest.approx(direct, abs=0.006)


class Levels(umbridge.Model):
    """The error is x / cells^rate, and the input grows with `terms`, whose term j weighs 1 / j^2."""

    def __init__(self, rate):
        super().__init__("levels")
        self.rate = rate

    def get_input_sizes(self, config):
        return [1, config["terms"]]

    def get_output_sizes(self, config):
        return [1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        (x,), z = parameters
        return [[x + x / config["cells"] ** self.rate + z @ np.arange(1.0, len(z) + 1) ** -2]]


LEVEL, SPEC = {"terms": 4, "cells": 4}, "uniform(0,1), normal(0,1)*4"


def test_the_bound_is_the_sum_of_the_geometric_series(tmp_path):
    result = umfast.calibrate(Levels(2), LEVEL, "cells", inputs=SPEC, save_to=tmp_path / "c.json")
    assert result.info()["keys"]["cells"]["rate"] == pytest.approx(-2)
    assert load_calibration(tmp_path / "c.json").bound({"cells": 100}) == pytest.approx(3**-0.5 / 100**2, rel=1e-3)
    both = umfast.calibrate(Levels(2), LEVEL, ["terms", "cells"], inputs=SPEC)
    exact = np.sqrt(1 / 3 / 4**4 + (np.arange(5.0, 999) ** -4).sum())
    assert exact < both.bound() < 3 * exact


def test_no_decay_gives_no_bound():
    assert umfast.calibrate(Levels(2), {**LEVEL, "cels": 4}, "cels", inputs=SPEC).bound() is None
    result = umfast.calibrate(Levels(-0.5), LEVEL, "cells", inputs=SPEC)
    assert result.bound() is result.info()["bound"] is None
    with pytest.raises(UmfastError, match="do not decay"):
        umfast.fit(Levels(-0.5), SPEC, config=LEVEL, calibration=result)


def test_the_bound_is_stored_and_widens_the_confidence(tmp_path):
    calibration = umfast.calibrate(Levels(0.5), LEVEL, "cells", inputs=SPEC)
    umfast.fit(Levels(0.5), SPEC, runs=32, config=LEVEL, calibration=calibration, save_to=tmp_path / "s.npz")
    s = umfast.load(tmp_path / "s.npz")
    assert s.info()["noise"][0] < 1e-2 and s.info()["discretisation_variance"] == [pytest.approx(1 / 12, rel=1e-2)]
    variance, estimate = (np.arange(1.0, 5) ** -4).sum(), umfast.Risk(s, "x1")
    assert estimate.confidence(0, 1.5) == pytest.approx(norm.cdf(1.5 / variance**0.5), abs=2e-3)
    assert estimate.confidence(0, 1.5, True) == pytest.approx(norm.cdf(1.5 / (variance + 1 / 12) ** 0.5), abs=2e-3)
    with pytest.raises(UmfastError, match="another config"):
        umfast.fit(Levels(0.5), SPEC, config={**LEVEL, "other": 1}, calibration=calibration)
