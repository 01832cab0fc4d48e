"""The choice of a design, and what a survey does for a number of nodes as for a total of runs."""

import numpy as np
import pytest

import umfast
from helpers import Counted, draw, true_error, wave
from umfast_surrogate.fitting.designing import Survey
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.fitting.planning import Size, plan
from umfast_surrogate.inputs.spec import parse_spec

BOX, NORMALS, DECADES = "uniform(0,1)*4", "normal(0,1)*4", "uniform(0.001,1), uniform(1,2)"
EASY, SLOW, ROUGH = Survey([0.0] * 4, False), Survey([0.0] * 4, False, error=0.1), Survey([0.0] * 4, True)
FILLING = "space-filling"


def logarithmic(x):
    return np.log(x[0]) / x[1] + np.sin(x[1])


def logarithmic_gradient(x):
    return [1 / (x[0] * x[1]), np.cos(x[1]) - np.log(x[0]) / x[1] ** 2]


@pytest.mark.parametrize(
    ("inputs", "size", "gradients", "survey", "design", "surveys"),
    [
        (BOX, Size(1000, True), False, None, FILLING, False),
        (BOX, Size(4000, True), False, None, FILLING, True),  # A table from `design` can have no survey.
        (BOX, Size(4000, True), False, EASY, "chebyshev", False),
        (BOX, Size(4000, True), False, SLOW, FILLING, False),
        (BOX, Size(9000, True), False, SLOW, "chebyshev", False),
        (BOX, Size(9000, True), False, ROUGH, FILLING, False),
        (BOX, Size(300, True), True, SLOW, "chebyshev", False),
        (NORMALS, Size(4000, True), False, None, FILLING, False),
        (NORMALS, Size(4000, True), True, None, "polar", True),
        (BOX, Size(64, False), True, None, "chebyshev", True),
        (BOX, Size(64, False), True, ROUGH, FILLING, False),
        (BOX, Size(2**16, False), True, ROUGH, "chebyshev", False),
    ],
)
def test_the_plan(inputs, size, gradients, survey, design, surveys):
    planned = plan(parse_spec(inputs), Options(), size, gradients, survey)
    assert (planned.design.name, planned.survey_runs > 0) == (design, surveys)
    assert planned.design.size + size.total * planned.validation == size.count


def test_nodes_get_the_coordinates_that_a_total_gets_at_no_extra_run():
    function = Counted(logarithmic)
    by_nodes = umfast.fit(function, DECADES, 256, gradient=logarithmic_gradient)
    assert len(function.calls) == len(set(function.calls)) == by_nodes.info()["runs"] <= 256 + 160 + 3 * 4
    assert (by_nodes.nodes, by_nodes.info()["design"]) == (256, "chebyshev")
    plain = umfast.fit(logarithmic, DECADES, 256, gradient=logarithmic_gradient, method="chebyshev")
    assert true_error(by_nodes, logarithmic) < true_error(plain, logarithmic) / 100


@pytest.mark.parametrize("resumed_nodes", [32, 64, 128])
def test_an_interrupted_job_keeps_the_lattice_of_its_survey(resumed_nodes, tmp_path):
    def interrupted(x):
        if len(first.calls) > 40 + 20:
            raise KeyboardInterrupt
        return logarithmic(x)

    first, second = Counted(interrupted), Counted(logarithmic)
    with pytest.raises(KeyboardInterrupt):
        umfast.fit(umfast.model(first, DECADES), n=64, save_to=tmp_path / "s.npz")
    resumed = umfast.fit(umfast.model(second, DECADES), n=resumed_nodes, save_to=tmp_path / "s.npz")
    assert set(first.calls) <= set(map(tuple, resumed.runs.points)) and resumed.nodes == resumed_nodes
    assert len(set(first.calls[:-1]) & set(second.calls)) == 1  # That one shows that the model is the same.


def test_a_job_of_nodes_that_began_without_a_survey_keeps_its_plain_lattice(tmp_path):
    """Version 0.2 ran the same nodes as the named method does, and remembered nothing."""
    model = umfast.model(logarithmic, DECADES)
    umfast.fit(model, n=16, method="chebyshev", validate=0, save_to=tmp_path / "s.npz")
    resumed = umfast.fit(model, n=32, save_to=tmp_path / "s.npz")
    np.testing.assert_array_equal(resumed.runs.points, umfast.design(DECADES, 32))


def test_a_grown_lattice_keeps_the_coordinates_of_its_survey():
    function = Counted(logarithmic)
    small = umfast.fit(function, DECADES, 32)
    grown = umfast.grow(small, function, 64)
    np.testing.assert_array_equal(grown.runs.points[:32], small.runs.points[:32])
    assert len(set(function.calls)) == grown.info()["runs"] == 64 + 40


def test_thousands_of_values_of_a_smooth_model_go_on_a_lattice_and_pass_the_rounding_of_a_dense_fit():
    s = umfast.fit(wave, "uniform(-1,1)*2", runs=1500)
    assert s.info()["design"] == "chebyshev" and true_error(s, wave) < 1e-10


def test_inputs_that_need_their_own_warps_are_not_rotated():
    def in_units(x):
        return np.sin(x[0] + 2 * x[1]) + x[2] * x[0]

    def gradient(x):
        return [np.cos(x[0] + 2 * x[1]) + x[2], 2 * np.cos(x[0] + 2 * x[1]), x[0]]

    s = umfast.fit(in_units, "lognormal(-1,0.5)*3", 64, gradient=gradient)
    assert s.info()["directions"] is None and true_error(s, in_units) < 1e-3


@pytest.mark.slow
def test_components_are_fitted_in_the_coordinates_of_a_rotated_lattice():
    weights, times = np.array([0.5, -0.3, 0.4, 0.2]), np.linspace(0.5, 1, 4)
    s = umfast.fit(
        lambda x: np.sin(times * (weights @ x)),
        NORMALS,
        64,
        gradient=lambda x: np.outer(times * np.cos(times * (weights @ x)), weights),
        components=4,
    )
    assert s.design.rotation is not None
    x = draw(s)
    assert abs(s.mean(x) - np.sin(np.outer(x @ weights, times))).max() < 1e-2


@pytest.mark.slow
def test_a_rough_kernel_that_leads_by_chance_does_not_rule_out_a_turned_lattice():
    """In 33 inputs, a survey's few runs cannot tell rough from smooth. With this seed the rough kernel leads."""
    assert umfast.fit("darcy", config={"terms": 32}, runs=600, seed=9000).info()["design"] == "polar"
