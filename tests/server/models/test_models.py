"""The built-in models against their check values and finite differences."""

import numpy as np
import pytest

from helpers import differences
from umfast import UmfastError
from umfast_server.models import BUILT_IN, built_in
from umfast_surrogate.inputs.spec import parse_spec


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("donut", [0, 0], -204.84848484848487),
        ("donut", [2, 2], -1.581180343024592),
        ("banana", [0, 0], -5.534036030183454),
        ("banana", [2, 0], -3.3207026968501214),
        ("funnel", [0, 0], -2.936489355077455),
        ("funnel", [2, 2], -4.429382143772902),
        ("gaussian-mixture", [0, 0], -3.7296275264036907),
        ("gaussian-mixture", [2, 2], -1.9272329630852132),
        ("gaussian-mixture", [1001.5, 1.5], -1e6 / 1.6 - np.log(1.6 * np.pi)),
        ("ishigami", [np.pi / 2, np.pi / 2, 1], 8.1),
        ("borehole", [0.1, 25050, 89335, 1050, 89.55, 760, 1400, 10950], 70.87291263681894),
        ("piston", [45, 0.0125, 0.006, 3000, 100000, 293, 350], 0.4643970224718025),
    ],
)
def test_check_values(name, point, value):
    assert built_in(name)([point]) == [[pytest.approx(value, rel=1e-12)]]


@pytest.mark.parametrize("name", BUILT_IN)
def test_derivatives_agree_with_finite_differences(name):
    model, rng = built_in(name), np.random.default_rng(0)
    config = {"banana": {"a": 1.5, "scale": 2}, "darcy": {"variance": 0.7}}.get(name, {})
    inputs = parse_spec(model.describe(config)["inputs"])
    x = inputs.quantile(rng.uniform(0.1, 0.9, (1, len(inputs))))[0]
    sens = rng.normal(size=model.get_output_sizes(config)[0])
    vec = rng.normal(size=len(x)) / inputs.slopes(x[None])[0][0]

    def along(function):
        return differences(lambda step: np.array(function([(x + step * vec).tolist()])), np.zeros(1), 2e-6)[:, 0]

    tangent = along(lambda at: model(at, config)[0])
    np.testing.assert_allclose(model.apply_jacobian(0, 0, [x], vec, config), tangent, atol=1e-6 * abs(tangent).max())
    assert model.gradient(0, 0, [x], sens, config) @ vec == pytest.approx(sens @ tangent, rel=1e-6)
    assert model.supports_apply_hessian() == (len(x) == 2)
    if len(x) == 2:
        expected = along(lambda at: model.gradient(0, 0, at, sens, config))
        np.testing.assert_allclose(model.apply_hessian(0, 0, 0, [x], sens, vec, config), expected, rtol=1e-6)


def test_the_donut_is_flat_at_the_origin():
    donut = built_in("donut")
    assert donut.gradient(0, 0, [[0, 0]], [1]) == donut.apply_hessian(0, 0, 0, [[0, 0]], [1], [1, 2]) == [0, 0]


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"term": 8}, "no config key 'term'.*terms, cells"),
        ({"cells": 10**6}, "'cells' must be a whole number from 4 to 256"),
        ({"terms": 2.5}, "whole number"),
        ({"terms": "8"}, "whole number"),
        ({"terms": 1024, "cells": 256}, "at most"),
        ({"critical_x": 300}, "not inside"),
    ],
)
def test_bad_config_is_named(config, message):
    with pytest.raises(UmfastError, match=message):
        built_in("darcy").get_input_sizes(config)
