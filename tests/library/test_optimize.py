"""`optimize`, on problems whose answers are known."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy.special import ndtr, ndtri

import umfast
from helpers import Counted
from umfast import UmfastError, UmfastWarning

SQUARE = "a=uniform(0,1), b=uniform(0,1)"


def bowl(x):
    return 1 + (x[0] - 0.8) ** 2 + (x[1] - 0.75) ** 2


def limited(x):
    return [bowl(x), x[0] + x[1], x[0] - x[1]]


def limited_jacobian(x):
    return [[2 * (x[0] - 0.8), 2 * (x[1] - 0.75)], [1, 1], [1, -1]]


def model(function=limited, gradient=None):
    return umfast.model(function, SQUARE, gradient, outputs=["cost", "sum", "gap"])


GOAL = {"minimize": "cost", "subject_to": ["sum<=1.3", "gap >= -0.5"]}


@pytest.fixture(scope="module")
def best():
    return umfast.optimize(model(), runs=60, **GOAL)


def test_the_answer_is_a_run_that_keeps_to_the_limits(best):
    assert best.x == pytest.approx([0.675, 0.625], abs=3e-3)
    assert best.outputs.tolist() == limited(best.x)
    assert best.outputs[1] <= 1.3
    assert best.feasible
    assert best.converged
    assert [limit["binds"] for limit in best.info()["limits"]] == [True, False]
    assert best.surrogate.mean(best.x)[0] == pytest.approx(best.outputs, abs=1e-3)


def test_gradients_save_runs():
    best = umfast.optimize(model(gradient=limited_jacobian), runs=12, **GOAL)
    assert best.info()["gradients"]
    assert best.x == pytest.approx([0.675, 0.625], abs=3e-3)


def test_the_result_saves_pickles_prints_and_plots(best, tmp_path):
    best.save(tmp_path / "best.npz")
    for twin in (umfast.load(tmp_path / "best.npz"), pickle.loads(pickle.dumps(best))):
        assert twin.info() == best.info()
    assert "The least cost is 1.0312" in str(best)
    assert "sum&lt;=1.3" in best._repr_html_()
    assert set(umfast.plot(best)) == {"progress", "slices"}


def test_an_input_can_be_maximised():
    best = umfast.optimize(model(), runs=40, maximize="a", subject_to="0<=cost<=1.01")
    assert best.x == pytest.approx([0.9, 0.75], abs=0.01)


def test_another_basin_is_found():
    def wells(x):
        return -np.exp(-20 * ((x[0] - 0.45) ** 2 + (x[1] - 0.5) ** 2)) - 1.5 * np.exp(
            -30 * ((x[0] - 0.9) ** 2 + (x[1] - 0.1) ** 2)
        )

    assert umfast.optimize(wells, SQUARE, 80).x == pytest.approx([0.9, 0.1], abs=0.01)


@pytest.mark.filterwarnings("ignore:The runs were spent")
def test_a_best_design_on_the_edge_of_a_crash():
    best = umfast.optimize(lambda x: np.nan if x[0] + x[1] > 1.3 else bowl(x), SQUARE, 60)
    assert best.outputs[0] == pytest.approx(1.03125, rel=1e-3)
    assert best.x == pytest.approx([0.675, 0.625], abs=0.02)
    assert best.surrogate.success_probability([0.9, 0.9]) < 0.1


def test_a_limit_at_a_floor():
    def pond(x):
        return [x[0] + 2 * x[1], max(0.5 - x[0] * x[1] - 0.3 * x[1], 0)]

    best = umfast.optimize(
        umfast.model(pond, SQUARE, outputs=["cost", "flood"]), minimize="cost", subject_to="flood<=0"
    )
    assert best.outputs[1] == 0
    assert best.outputs[0] == pytest.approx(1.7, rel=2e-3)


def test_integers_categories_and_fixed_inputs():
    def cost(x):
        length, bolts, alloy, gravity = x
        return gravity + (length - 0.3 - 0.05 * bolts) ** 2 + 0.05 * (bolts - 6.3) ** 2 + [0.4, 0.0, 0.2][int(alloy)]

    best = umfast.optimize(
        cost, "length=uniform(0,1), bolts=integer(2,12), alloy=choice(steel,brass,tin), g=fixed(9)", 70
    )
    assert best.info()["design"] == {"length": pytest.approx(0.6, abs=0.01), "bolts": 6, "alloy": "brass"}
    assert best.x[1:].tolist() == [6, 1]


def test_a_few_discrete_designs_are_each_run_once():
    function = Counted(lambda x: (x[0] - 2) ** 2 + x[1])
    best = umfast.optimize(function, "n=integer(1,3), kind=choice(a,b)", 50)
    assert best.x.tolist() == [2, 0]
    assert best.converged
    assert len(function.calls) <= 6


def test_limits_that_cannot_be_met_give_the_nearest_design():
    with pytest.warns(UmfastWarning, match="NOT FEASIBLE"):
        best = umfast.optimize(model(), runs=30, minimize="cost", subject_to="sum>=2.5")
    assert not best.feasible
    assert best.x == pytest.approx([1, 1], abs=1e-3)
    assert "BROKEN" in str(best)


@pytest.mark.filterwarnings("ignore:The runs were spent")
@pytest.mark.slow
def test_a_noisy_model_gets_a_mean_and_not_its_luckiest_run():
    rng = np.random.default_rng(0)
    best = umfast.optimize(lambda x: bowl(x) + 0.05 * rng.normal(), SQUARE, 80)
    error = best.info()["errors"]["y"]
    assert best.info()["is_noisy"]
    assert bowl(best.x) < 1.03
    assert abs(best.outputs[0] - bowl(best.x)) < 4 * error < 0.1


def test_several_workers_get_batches():
    best = umfast.optimize(model(), runs=100, concurrency=4, **GOAL)
    assert best.x == pytest.approx([0.675, 0.625], abs=3e-3)


def test_a_search_that_ran_out_says_so_and_grows(tmp_path):
    function = Counted(limited)
    with pytest.warns(UmfastWarning, match="runs were spent"):
        umfast.optimize(model(function), runs=7, save_to=tmp_path / "b.npz", **GOAL)
    grown = umfast.grow(tmp_path / "b.npz", model(function), runs=60)
    assert grown.converged
    assert len(function.calls) <= grown.info()["runs"] + 1  # One run shows that the model is the same.


def test_it_starts_from_designs_or_from_a_surrogates_runs(best):
    function = Counted(limited)
    umfast.optimize(model(function), runs=40, start=[[0.6, 0.6]], **GOAL)
    assert list(function.calls[0]) == [0.6, 0.6]
    function = Counted(limited)
    other = umfast.optimize(model(function), runs=20, start=best, minimize="cost", subject_to="sum<=1.2")
    assert other.x == pytest.approx([0.625, 0.575], abs=3e-3)
    assert len(function.calls) <= 20 < other.info()["runs"]


def beam(x):
    width, depth, load = x
    return [width + depth + 0.1 * load**2, load / (width * depth)]


BEAM = umfast.model(beam, "width=uniform(1,3), depth=uniform(1,3), load=normal(3,0.5)", outputs=["cost", "stress"])
SAFE = {"design": "width,depth", "minimize": "cost", "subject_to": "stress<=1", "confidence": 0.95}


def test_limits_hold_with_the_confidence_where_inputs_are_uncertain():
    best = umfast.optimize(BEAM, runs=60, **SAFE)
    (limit,) = best.info()["limits"]
    assert ndtr((best.x.prod() - 3) / 0.5) == pytest.approx(0.95, abs=0.003 + 3 * limit["confidence_error"])
    assert best.outputs[0] == pytest.approx(2 * (3 + 0.5 * ndtri(0.95)) ** 0.5 + 0.925, rel=5e-3)
    assert best.feasible
    assert best.converged
    assert (best.surrogate.runs.points[-1, :2] == best.x).all()


def test_a_surrogates_answer_is_called_unconfirmed():
    best = umfast.optimize(umfast.fit(BEAM, runs=60), **SAFE)
    assert ndtr((best.x.prod() - 3) / 0.5) == pytest.approx(0.95, abs=0.01)
    assert "NOT CONFIRMED" in str(best)


def test_risk_answers_in_either_direction():
    surrogate = umfast.fit(lambda x: x[0] + x[1], "rain=uniform(0,4), other=normal(0,0.5)", runs=20)
    slack = 0.5 * ndtri(0.9)
    assert umfast.Risk(surrogate, "rain").setting(2, 0.9, largest=True) == pytest.approx(2 - slack, abs=0.01)
    above = umfast.Risk(surrogate, "rain", at_least=True)
    assert above.setting(2, 0.9) == pytest.approx(2 + slack, abs=0.01)
    assert above.setting(2, 0.9999) == pytest.approx(2 + 0.5 * ndtri(0.9999), abs=0.02)
    assert above.report(2)["largest_setting"] == 4
    assert "The largest rain with 90 %" in umfast.Risk(surrogate, "rain").report(2)._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "Say what to optimise"),
        ({"minimize": "price"}, "no output or design input 'price'.*cost, sum, gap"),
        ({"minimize": "cost", "maximize": "sum"}, "either"),
        ({"minimize": "cost", "subject_to": ["sum=1"]}, "must compare a name with a number"),
        ({"minimize": "cost", "subject_to": ["sum<=gap"]}, "must compare"),
        ({"minimize": "cost", "subject_to": ["sum<=nan"]}, "must compare"),
        ({"minimize": "cost", "subject_to": ["sum<=1", "sum>=2"]}, "no room"),
        ({"minimize": "cost", "design": "c"}, "no input 'c'"),
        ({"minimize": "b", "design": "a"}, "no output or design input 'b'"),
        ({"minimize": "cost", "confidence": 0.9}, "needs uncertain inputs"),
        ({"minimize": "cost", "design": "a", "confidence": 90}, "like 0.9"),
        ({"minimize": "cost", "inputs": "a=normal(0,1), b=uniform(0,1)"}, "'a' is normal.*no bounds"),
        ({"minimize": "cost", "runs": 2}, "4 to 2000"),
        ({"minimize": "cost", "start": [[2, 0]]}, "outside"),
    ],
)
def test_bad_input_is_refused_before_any_run(arguments, message):
    function = Counted(limited)
    with pytest.raises(UmfastError, match=message):
        umfast.optimize(model(function), **arguments)
    assert not function.calls


@pytest.mark.slow
def test_the_command_repeats_for_nothing_and_its_file_serves_the_others(cli):
    Path("m.py").write_text("def f(x):\n    return [(x[0] - 0.8) ** 2 + x[1], x[0] + x[1]]")
    Path("x.csv").write_text("a,b\n0.5,0.1\n")
    command = "optimize", "m.py:f", "--inputs", SQUARE, "--minimize", "y1", "--subject-to", "y2<=0.6", "-o", "b.npz"
    found = json.loads(cli(*command, "--start", "x.csv", "--json").out)
    assert found["x"] == pytest.approx([0.6, 0], abs=1e-3)
    assert json.loads(cli(*command, "--start", "x.csv", "--json").out) == found
    assert "binds" in cli("info", "b.npz").out
    assert cli("predict", "b.npz", "x.csv").out.startswith("a,b,y1,y2")
    assert "slices.png" in cli("plot", "b.npz").out


@pytest.mark.filterwarnings("ignore:The runs were spent")
def test_a_model_that_raises_in_a_region_is_not_tried_there_again_and_again():
    def crashing(x):
        if x[0] + x[1] > 1.3:
            raise RuntimeError("no convergence")
        return bowl(x)

    function = Counted(crashing)
    best = umfast.optimize(function, SQUARE, 50)
    assert best.outputs[0] == pytest.approx(1.03125, rel=2e-3)
    assert len(function.calls) <= 50 + 2 * len(best.info()["failures"]) + 20
