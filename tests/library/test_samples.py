"""Samples as the inputs, other inputs for a saved surrogate, and tables whose rows contradict their box."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

import umfast
from helpers import Counted
from umfast import UmfastError, UmfastWarning
from umfast_surrogate.inputs.inferred import with_ranges
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.inputs.uniformity import contradict_their_box

BOX = "a=uniform(0,1), b=uniform(0,1)"
ORDERED = pd.DataFrame(np.sort(np.random.default_rng(0).random((2000, 2))), columns=["a", "b"])


def f(x):
    return np.exp(2 * (x[1] - x[0])) + x[0]


def output(surrogate, **options):
    return umfast.analyze(surrogate, **options)["outputs"][0]


def holds(figure, truth):
    return abs(figure["value"] - truth) <= 3 * figure["uncertainty"]


@pytest.fixture(scope="module")
def on_the_box():
    return umfast.fit(f, BOX, runs=40, kernel="se")


def test_a_fit_runs_rows_of_the_samples_and_keeps_them(tmp_path):
    model = Counted(f)
    umfast.fit(model, ORDERED, runs=30, kernel="se", save_to=tmp_path / "s.npz")
    assert len(set(model.calls)) == 30 and set(model.calls) <= set(map(tuple, ORDERED.to_numpy()))
    surrogate, values = pickle.loads(pickle.dumps(umfast.load(tmp_path / "s.npz"))), f(ORDERED.to_numpy().T)
    found = output(surrogate)
    assert found["mean"]["value"] == pytest.approx(values.mean(), rel=1e-3) and not found["tail_quantiles"]
    assert found["mean"]["uncertainty"] == pytest.approx(values.std() / len(values) ** 0.5, rel=0.05)
    assert found["quantiles"]["0.95"]["value"] == pytest.approx(np.quantile(values, 0.95), rel=1e-2)
    assert umfast.grow(surrogate, model, runs=40).info()["input_samples"] == 2000 and len(set(model.calls)) == 40


def test_few_samples_are_each_run_once():
    model = Counted(f)
    umfast.fit(model, ORDERED[:20].to_numpy(), kernel="se")
    assert sorted(model.calls) == sorted(map(tuple, ORDERED[:20].to_numpy()))


def test_a_table_of_samples_goes_by_the_models_names_and_labels(cli):
    model = umfast.model(lambda x: x[0] + 10 * x[1], "a=uniform(0,1), alloy=choice(steel,brass)")
    pd.DataFrame({"alloy": ["brass", "steel", "steel", "steel"] * 25, "a": ORDERED.a[:100]}).to_csv("samples.csv")
    surrogate = umfast.fit(model, "samples.csv", runs=20, kernel="se")
    assert output(surrogate)["mean"]["value"] == pytest.approx(ORDERED.a[:100].mean() + 2.5, abs=0.01)
    surrogate.save("s.npz")
    assert "100 samples" in cli("info", "s.npz").out
    assert "mean  " in cli("analyze", "s.npz", "--inputs", "alloy=choice(brass,steel)").out
    assert output(surrogate, inputs={"alloy": 1})["mean"]["value"] == pytest.approx(10.33, abs=0.1)


@pytest.mark.parametrize(
    ("inputs", "mean"),
    [
        (ORDERED[["b", "a"]].assign(remark="x"), (np.e**2 - 3) / 2 + 1 / 3),
        ("b=uniform(0,0.5)", (1 - np.e**-2) / 2 * (np.e - 1) + 0.5),
        ("a=fixed(0.5)", np.sinh(1) + 0.5),
        ({"a": np.full(500, 0.5) + 1e-9 * np.arange(500)}, np.sinh(1) + 0.5),
        ("a=normal(0.5,0.1), b=normal(0.5,0.1), correlation(a,b,0.5)", np.exp(0.02) + 0.5),
    ],
)
def test_a_surrogate_is_analysed_under_other_inputs(on_the_box, inputs, mean):
    with warnings.catch_warnings(action="error"):
        found = output(on_the_box, inputs=inputs)["mean"]
    assert holds(found, mean) and found["uncertainty"] < 0.05


@pytest.mark.parametrize("options", [{"runs": 20, "kernel": "se"}, {"n": 64, "method": "chebyshev"}])
def test_inputs_that_leave_the_runs_are_warned_of_and_unsure(options):
    with pytest.warns(UmfastWarning, match="leave the surrogate's runs: .* outside its ranges, in b"):
        found = output(umfast.fit(f, BOX, **options), inputs="b=uniform(0.5,1.5)")["mean"]
    assert holds(found, (1 - np.e**-2) * (np.e**3 - np.e) / 4 + 0.5)


@pytest.mark.parametrize(
    ("inputs", "cause"),
    [
        ("c=uniform(0,1)", "no input c"),
        ("a=choice(x,y)", "is a number"),
        ("a=fixed(0), b=fixed(0)", "vary"),
        (ORDERED[:5], "at least 10 rows"),
        (ORDERED.rename(columns={"a": "p", "b": "q"}), "needs a header that names inputs: a, b"),
        (ORDERED.where(ORDERED < 0.99), "empty|number"),
    ],
)
def test_unsuitable_inputs_are_refused_in_a_short_message(on_the_box, inputs, cause):
    with pytest.raises(UmfastError, match=cause) as refusal:
        umfast.analyze(on_the_box, inputs=inputs)
    assert len(str(refusal.value)) < 300


def test_a_posterior_gives_a_prediction_and_a_failure_probability(on_the_box, cli):
    umfast.infer(lambda x: x, "a=uniform(0,1)", observed=[0.5], noise=0.05).save("p.npz")
    mean = np.exp(-1 + 0.005) * (np.e**2 - 1) / 2 + 0.5
    assert holds(output(on_the_box, inputs=umfast.load("p.npz"))["mean"], mean)
    a, b = np.random.default_rng(0).normal(0.5, 0.05, 10**6), np.random.default_rng(1).random(10**6)
    found = umfast.reliability(on_the_box, "p.npz", above=3)
    assert found.converged and found.interval[0] < np.mean(f([a, b]) > 3) < found.interval[1]
    on_the_box.save("s.npz")
    assert "16,000 samples" in cli("risk", "s.npz", "--inputs", "p.npz", "--control", "b", "--threshold", 3).out
    with pytest.raises(UmfastError, match="cannot be a prior"):
        umfast.infer(f, "p.npz")


def test_a_limit_state_is_learned_on_samples():
    model = Counted(f)
    found = umfast.reliability(model, ORDERED, above=5)
    assert found.probability == pytest.approx(np.mean(f(ORDERED.to_numpy().T) > 5), rel=0.05) and found.converged
    assert set(model.calls) <= set(map(tuple, ORDERED.to_numpy())) and len(model.calls) < 60


def test_what_samples_cannot_show_is_refused(on_the_box):
    with pytest.raises(UmfastError, match="2,000 samples cannot show a confidence of 0.99999"):
        umfast.Risk(on_the_box, "a", inputs=ORDERED).setting(5, 0.99999)
    with pytest.warns(UmfastWarning, match="None of the 2,000 samples fail"):
        found = umfast.reliability(on_the_box, ORDERED, above=7.38)
    assert found.info()["is_bound"] and 1 / 2000 < found.probability < 5 / 2000


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, count: np.sort(rng.random((count, 2))),
        lambda rng, count: rng.lognormal(-1, 0.5, (count, 2)),
        lambda rng, count: rng.dirichlet([2, 2, 2], count),
    ],
)
def test_rows_that_contradict_their_box_stand_for_the_distribution(draw):
    x = draw(np.random.default_rng(1), 80)
    report = umfast.analyze(umfast.fit_data(x, f(x.T), kernel="se"))
    assert holds(report["outputs"][0]["mean"], f(draw(np.random.default_rng(2), 10**5).T).mean())
    assert "the rows themselves stand for the distribution" in report["notes"][0]


@pytest.mark.filterwarnings("ignore::umfast.UmfastWarning")
def test_no_failure_is_found_where_the_rows_have_none():
    x = ORDERED[:80].to_numpy()
    found = umfast.reliability(umfast.fit_data(x, f(x.T), kernel="se"), below=1).info()
    assert found["is_bound"] and not found["converged"] and "rows themselves" in found["notes"][0]


def test_designs_that_fill_their_box_do_not_contradict_it():
    def contradict(rows):
        unknown = parse_spec(",".join("abcdefgh"[: rows.shape[1]]), bare_names=True)
        return contradict_their_box(with_ranges(unknown, rows, np.ones(rows.shape[1], bool)), rows)

    rng, levels = np.random.default_rng(0), np.linspace(0, 1, 5)
    random = [rng.random((rng.integers(15, 400), rng.integers(1, 9))) for _ in range(300)]
    assert sum(map(contradict, random)) <= 3
    grids = [np.stack(np.meshgrid(*[own] * 3), axis=-1).reshape(-1, 3) for own in (levels, levels[::2], np.arange(4.0))]
    planned = [umfast.design("uniform(0,1)*5", runs=200), umfast.design("uniform(0,1)*3", 256)]
    assert not any(map(contradict, [*grids, *planned, qmc.LatinHypercube(4, rng=0).random(50)]))
