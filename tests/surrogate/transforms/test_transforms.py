"""Transforms: each against its own inverse and finite differences, then learned from runs and undone everywhere."""

import numpy as np
import pytest
import scipy.stats as st
import umbridge

import umfast
from helpers import Counted, differences, draw, serving, true_error
from umfast import UmfastError
from umfast_surrogate.fitting.designing import layout_of, method_design
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.problem import Problem, task_of
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.fitting.tuning import training
from umfast_surrogate.fitting.tuning.objective import Objective
from umfast_surrogate.inputs.encoding import Encoding
from umfast_surrogate.inputs.spec import as_inputs
from umfast_surrogate.methods import DENSE, placement
from umfast_surrogate.methods.placement import place
from umfast_surrogate.methods.record import Layout, Points
from umfast_surrogate.runs import Runs, first_orders
from umfast_surrogate.transforms import (
    TRANSFORMS,
    AllRaw,
    Amplitude,
    Arcsinh,
    Boxed,
    Embedding,
    Logit,
    Power,
    Raw,
    Scaled,
    Unbiased,
    Warp,
    Window,
)
from umfast_surrogate.transforms.base import InputMap

INPUTS = as_inputs([st.uniform(-1, 2), st.norm(), st.gumbel_r()])
TWO = np.array([2.0, -3.0])
EXAMPLES = [
    Amplitude(np.array([0.3, -0.2, 0.1]), TWO / 9, abs(TWO)),
    Arcsinh(TWO / 9, abs(TWO), TWO / 7, abs(TWO)),
    Boxed(INPUTS.bounded),
    *(Power(np.array([power]), TWO, abs(TWO), np.full(2, -2.0)) for power in (0.0, 0.4, 1.5)),
    Raw(INPUTS),
    AllRaw(INPUTS),
    Embedding(np.zeros(0), INPUTS),  # Categories have a test of their own.
    Logit(np.array([0.0, -9.0]), np.array([6.0, 0.0])),
    Unbiased(TWO, abs(TWO)),
    Scaled(TWO, abs(TWO)),
    *(Warp(np.array(warp_parameters), INPUTS.bounded) for warp_parameters in ([2.0, 0.5, -0.5], [-1.0, 0.0, 1e-9])),
    Window(np.array([-0.95, -1.0, -1.0]), np.array([0.92, 1.0, 1.0]), abs(TWO)),
]


def outputs(t):
    return np.exp(np.sin(t @ [[1, 0.5], [0.3, -1], [0.2, 0.1]])) * TWO


def runs_at(t, function=outputs):
    data = np.concatenate([function(t)[:, None], differences(function, t).transpose(0, 2, 1)], axis=1)
    return Runs(t, data, first_orders(t.shape[1], True))


def test_every_transform_has_an_example():
    assert {type(example) for example in EXAMPLES} == set(TRANSFORMS.values())


@pytest.mark.parametrize("transform", EXAMPLES, ids=lambda transform: transform.kind)
def test_a_transform_is_undone_and_carries_gradients(transform):
    """Differences with a step of 1e-4 are good to about 1e-10."""
    t = np.random.default_rng(0).uniform(-0.9, 0.9, (7, 3))
    if isinstance(transform, InputMap):
        np.testing.assert_allclose(transform.inverse(transform.forward(t)), t, atol=1e-12)
        expected = runs_at(transform.forward(t), lambda u: outputs(transform.inverse(u)))
        for function in (transform.forward, transform.slope):
            by_step = function(t + 1e-30j).imag * 1e30
            np.testing.assert_allclose(by_step, np.einsum("pjj->pj", differences(function, t)), rtol=1e-6, atol=1e-7)
    else:
        np.testing.assert_allclose(transform.inverse(t, transform.forward(t, outputs(t))), outputs(t), rtol=1e-10)
        expected = runs_at(t, lambda t: transform.forward(t, outputs(t)))
    np.testing.assert_allclose(transform.apply(runs_at(t)).data, expected.data, atol=1e-7)


@pytest.mark.parametrize("power", [0.0, 0.41, 0.5])
def test_a_low_power_keeps_the_sign_and_a_slope_far_below_its_runs(power):
    t = np.linspace(-1, 1, 30)[:, None]
    transform = Power.of(Runs.of_values(t, np.exp(3 * t) * TWO), power)
    z = np.linspace(-6, 1, 30)[:, None] * np.ones(2)
    y = transform.inverse(t, z)
    assert (y / TWO > 0).all() and (np.diff(y / TWO, axis=0) > 0).all()
    np.testing.assert_allclose(transform.forward(t, y), z, atol=1e-9)
    np.testing.assert_allclose(transform.slope(t, z), transform.inverse(t, z + 1e-30j).imag * 1e30, rtol=1e-9)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize("output", ["auto", "amplitude"])
@pytest.mark.parametrize("method", ["dense", "polar", "chebyshev"])
def test_the_gradient_of_the_likelihood_by_the_transforms(method, output, gradients):
    inputs = as_inputs("uniform(-1,1)*3" if method == "chebyshev" else "uniform(-1,1), normal(0,1)*2")
    options = Options(method=method, transform=output)
    design = method_design(inputs, options, 16)
    runs = runs_at(np.vstack([design.points(inputs), np.random.default_rng(0).uniform(-1, 1, (3, 3))]))
    runs.data[[2, 17], 1:], runs.data[5] = np.nan, np.nan
    runs = runs if gradients else runs.values_only()
    task = task_of(Problem(inputs, options, Origin("f", [3], [2])), design, runs)
    chain = task.transform_options.output_chain(task.runs)
    chain = task.transform_options.with_warp(chain, inputs) if method == "dense" else chain
    placement = place(layout_of(design, inputs, options, runs.orders), task.runs, task.node)
    objective = Objective(placement, task.runs, chain, np.full(placement.sites.kernel.kind_count, np.nan))
    parameters = objective.starts(1e-2)[0] + np.random.default_rng(1).uniform(0.1, 0.3, len(objective.bounds))
    np.testing.assert_allclose(objective(parameters)[1], differences(objective.value, parameters, 1e-3), atol=1e-6)


@pytest.mark.parametrize("partials", [0, 2])
@pytest.mark.parametrize("output", ["auto", "amplitude"])
@pytest.mark.parametrize("profile", ["product-se", "matern52"])
def test_the_gradient_of_the_likelihood_with_categories(profile, output, partials):
    """Derivatives are observed by the two continuous inputs at most."""
    encoding, rng = Encoding(as_inputs("uniform(-1,1), choice(a,b,c,d), normal(0,1)")), np.random.default_rng(0)
    inputs, t = (
        encoding.columns,
        encoding.encode(encoding.inputs.to_standard(encoding.inputs.quantile(rng.random((12, 3))))),
    )
    whole = runs_at(t, lambda t: outputs(t[:, :3]))
    runs = Runs(t, whole.data[:, : partials + 1], whole.orders[: partials + 1])
    asked = Options(transform=output).transform_options(inputs)
    warp = Warp(np.zeros(6), inputs.bounded), np.array([np.nan, np.nan, 0, 0, 0, 0])
    embedding = Embedding.of(inputs, t, lambda t: outputs(t[:, 2:5]))
    np.testing.assert_allclose(
        (moved := embedding.with_parameters(rng.random(8))).inverse(moved.forward(t)), t, atol=1e-12
    )
    layout = Layout(DENSE, Points(t, 0), inputs.bounded, runs.orders, profile=profile)
    placement = place(layout, runs, np.arange(12))
    objective = Objective(
        placement, runs, asked.output_chain(runs).then(*warp).then(embedding), np.full(partials + 1, np.nan)
    )
    free = objective.bounds[:, 0] < objective.bounds[:, 1]
    parameters = objective.starts(1e-2)[0] + free * rng.uniform(0.1, 0.3, len(free))
    slopes = differences(objective.value, parameters, 1e-3)
    np.testing.assert_allclose(objective(parameters)[1][free], slopes[free], atol=1e-6)


def power_law(x):
    return x[0] ** 3 / np.sqrt(x[1]) * np.exp(0.3 * np.sin(3 * x[2]))


def swelling(x):
    return np.exp(0.9 * x[1] - 0.5 * x[2]) * np.sin(2 * x[0] + 0.3 * x[1])


def gradient_of(function):
    return lambda x: np.array([function(x + 1e-30j * step).imag * 1e30 for step in np.eye(len(x))])


DECADES, NORMALS = (
    "a=uniform(0.1,10), b=uniform(0.02,5), c=uniform(0,1)",
    "a=uniform(-1,1), b=normal(0,1), c=normal(0,1)",
)
LEARNED = {
    "power": (power_law, DECADES, {"runs": 40}, "stretched at their low end: a"),
    "power, gradients": (power_law, DECADES, {"runs": 20, "gradient": gradient_of(power_law)}, "logarithm"),
    "power, FFT": (power_law, DECADES, {"n": 512, "method": "chebyshev"}, "logarithm"),
    "amplitude": (swelling, NORMALS, {"runs": 50}, "amplitude grows with b"),
    "amplitude, FFT": (
        swelling,
        NORMALS,
        {"n": 128, "method": "polar", "gradient": gradient_of(swelling)},
        "shrinks with c",
    ),
}


@pytest.mark.filterwarnings("ignore:Poor fit")
@pytest.mark.parametrize("name", LEARNED)
def test_a_learned_transform_helps_is_told_and_is_undone(name, cli):
    function, inputs, options, words = LEARNED[name]
    s, plain = (umfast.fit(function, inputs, transform=choice, **options) for choice in ("auto", "none"))
    assert true_error(s, function) < true_error(plain, function) / 3
    assert all("noise" in said for member in plain.info()["members"] for said in member["learned"])
    s.save("s.npz")
    assert words in cli("info", "s.npz").out
    x = draw(s, 1000)
    truth = function(x.T)
    # Intervals that hold 19 of 20 runs hold under 70 % of all points once in a hundred times.
    assert np.mean(abs(s.mean(x)[:, 0] - truth) <= 1.96 * s.std(x)[:, 0]) > 0.7
    x = s.inputs.quantile(np.random.default_rng(0).uniform(0.2, 0.8, (3, 3)))
    for exact, estimate in (
        (s.gradient(x), differences(s.mean, x, 2e-2)),
        (s.hessian_action(x, [1, 2, 3]), differences(s.gradient, x, 2e-2) @ [1, 2, 3]),
    ):
        np.testing.assert_allclose(exact, estimate, atol=1e-3 * abs(exact).max())  # 2e-5 of jitter, over the step
    np.testing.assert_allclose(s.covariance(x)[0].diagonal(), s.std(x)[:, 0] ** 2, rtol=0.05)
    with serving("s.npz", name="f") as url:
        assert umbridge.HTTPModel(url, "f")(x[:1].tolist()) == s.mean(x[:1]).tolist()
        assert umbridge.HTTPModel(url, "f").gradient(0, 0, x[:1].tolist(), [1]) == s.gradient(x[:1])[0, 0].tolist()


def test_statistics_and_risk_are_in_the_users_units():
    s = umfast.fit(lambda x: np.exp(x[0] + 0.5 * x[1]), "a=uniform(0,1), normal(0,1)", runs=30, transform="log")
    (output,) = umfast.analyze(s)["outputs"]
    assert abs(output["mean"]["value"] - (np.e - 1) * np.exp(0.125)) < 5 * output["mean"]["uncertainty"] < 1e-2
    assert umfast.Risk(s, "a").confidence(0.3, 2.0) == pytest.approx(st.norm.cdf((np.log(2) - 0.3) / 0.5), abs=2e-3)


def test_a_positive_output_stays_positive():
    s = umfast.fit(lambda x: 10 ** (x[1] - 8 * x[0]), "uniform(0,1)*2", 128)
    assert (s.mean(draw(s, 2000)) > 0).all()


def test_a_nearly_linear_output_may_cross_zero_beyond_the_runs():
    s = umfast.fit(lambda x: 4 + x[0] + 0.01 * np.sin(x[1]), "normal(0,1)*2", runs=20)
    assert (s.runs.values > 0).all() and s.mean([-5, 0]) == pytest.approx(-1, abs=0.05)


@pytest.mark.parametrize("method", ["auto", "chebyshev"])
def test_transforms_can_be_fixed(method):
    s = umfast.fit(power_law, DECADES, runs=64, method=method, transform="output=log, inputs=none, a=log, B=log")
    assert true_error(s, power_law) < 1e-2
    for member in s.info()["members"]:
        assert sorted(member["learned"]) == [
            "Inputs are stretched at their low end: a (100 times), b (250 times).",
            "The logarithm of the output is fitted.",
        ]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": "sqrt"}, "power from 0 to 2"),
        ({"transform": "c=log"}, "'c' needs two bounds above 0"),
        ({"transform": "d=log"}, "no input 'd'"),
        ({"transform": "inputs=log"}, "auto or none"),
        ({"transform": "log", "noise": 0.1}, "own units"),
    ],
)
def test_a_bad_transform_costs_no_run(options, message):
    function = Counted(power_law)
    with pytest.raises(UmfastError, match=message):
        umfast.fit(function, DECADES, runs=30, **options)
    assert not function.calls


def test_a_logarithm_that_the_runs_rule_out_loses_none_of_them():
    with pytest.warns(umfast.UmfastWarning, match="both signs"):
        s = umfast.fit(swelling, NORMALS, runs=40, transform="log")
    assert true_error(s, swelling) < 0.1


@pytest.mark.parametrize(("function", "learned"), [(power_law, True), (lambda x: 3 + x[0] * x[2] + x[1], False)])
def test_a_lattice_keeps_a_transform_only_if_it_pays_and_few_variances_calibrate(monkeypatch, function, learned):
    monkeypatch.setattr(placement, "_LARGEST_BORDERED", 256)
    monkeypatch.setattr(training, "_VARIANCE_WORK", 1)
    s = umfast.fit(function, DECADES, 512, method="chebyshev", noise=0)  # which rules out the series
    x = draw(s)
    assert bool(s.info()["members"][0]["learned"]) == learned
    assert np.mean(abs(s.mean(x)[:, 0] - function(x.T)) <= 1.96 * s.std(x)[:, 0]) > 0.85
