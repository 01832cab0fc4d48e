"""Second-order and group indices against exact ones, and sampling that stops when it is precise enough."""

import numpy as np
import pytest

import umfast
from umfast import UmfastError
from umfast_surrogate.designs.sobol import scrambled_sobol
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.uses.chaos import Chaos
from umfast_surrogate.uses.indices import IndexSampler

NORMALS = "a=normal(0,1), b=normal(0,1), c=normal(0,1)"


def values(figures):
    return {name: figure["value"] for name, figure in figures.items()}


def fitted(spec):
    return umfast.fit(lambda x: x[0] + x[1] + x[0] * x[2], spec, runs=30, kernel="polynomial")


@pytest.fixture(scope="module")
def independent():
    return fitted(NORMALS)


def test_second_order_and_group_indices(independent):
    (found,) = umfast.analyze(independent, second_order=True)["outputs"]
    assert values(found["second_order"]["a"]) == pytest.approx({"b": 0, "c": 1 / 3}, abs=0.01)
    assert found["second_order"]["c"]["a"] == found["second_order"]["a"]["c"]
    (found,) = umfast.analyze(independent, groups={"ab": ["a", "b"], "c": "c"}, second_order=True)["outputs"]
    assert values(found["first_order"]) == pytest.approx({"ab": 2 / 3, "c": 0}, abs=0.01)
    assert values(found["total"]) == pytest.approx({"ab": 1, "c": 1 / 3}, abs=0.01)
    assert found["second_order"]["ab"]["c"]["value"] == pytest.approx(1 / 3, abs=0.01)


def test_a_correlated_pair_has_a_share_but_no_second_order_index():
    surrogate = fitted(f"{NORMALS}, correlation(a,b,0.5)")
    (found,) = umfast.analyze(surrogate, groups={"pair": ["a", "b"], "bc": ["b", "c"]})["outputs"]
    assert found["first_order"]["pair"]["value"] == pytest.approx(0.75, abs=0.01)
    assert found["total"]["bc"]["value"] == pytest.approx((0.75 + 1) / 4, abs=0.01)
    with pytest.raises(UmfastError, match="need independent inputs"):
        umfast.analyze(surrogate, second_order=True)


def test_the_command_prints_and_draws_them(independent, cli):
    independent.save("s.npz")
    assert "a, c  0.333" in cli("analyze", "s.npz", "--second-order").out
    assert "soil   0.666" in cli("analyze", "s.npz", "--group", "soil=a,b").out
    assert "like 'soil=a,b'" in cli("analyze", "s.npz", "--group", "a,b", status=1).err
    assert "share a" in cli("analyze", "s.npz", "--group", "p=a,b", "--group", "q=a", "--second-order", status=1).err
    assert "interactions" in umfast.plot(independent, second_order=True)


@pytest.mark.parametrize("size", [3, 6, 12])
def test_the_indices_of_a_product_with_kinks_hold_within_their_errors(size):
    """Each factor of Sobol's G function has the mean 1, so a set of inputs explains the product of their variances."""
    weights = np.arange(size)
    parts = 1 / (3 * (1 + weights) ** 2)

    def product(x, _):
        return ((abs(4 * x - 2) + weights) / (1 + weights)).prod(axis=1, keepdims=True)

    groups = list(np.arange(size)[:, None])
    sampler = IndexSampler(product, 1, parse_spec(f"uniform(0,1)*{size}"), groups, True, np.random.default_rng(0))
    sampler.extend(256, np.arange(1))
    sampler.extend(1024, np.arange(1))
    variance = (1 + parts).prod() - 1
    exact = {"first": parts, "total": parts * (1 + variance) / (1 + parts)}
    exact["second"] = np.array([parts[i] * parts[j] for i, j in sampler.pairs])
    for key, truth in exact.items():
        found, error = (own[:, 0] for own in sampler.figures()[key])
        assert abs(found - truth / variance).max() < 0.01 and np.mean(abs(found - truth / variance) < 4 * error) > 0.9


def test_an_output_that_stops_early_keeps_its_figures_and_changes_no_others():
    def figures(*steps):
        def function(x, outputs):
            return np.column_stack([abs(x[:, 0] - x[:, 1]), np.exp(5 * x[:, 0] * x[:, 1])])[:, outputs]

        groups = list(np.arange(2)[:, None])
        sampler = IndexSampler(function, 2, parse_spec("uniform(0,1)*2"), groups, False, np.random.default_rng(0))
        for size, outputs in steps:
            sampler.extend(size, np.array(outputs))
        return np.hstack([np.reshape(own, (-1, 2)).T for own in sampler.figures().values()])

    first = 64, [0, 1]
    mixed = figures(first, (128, [1]))
    np.testing.assert_allclose(mixed[0], figures(first)[0], atol=1e-10)
    np.testing.assert_allclose(mixed[1], figures(first, (128, [0, 1]))[1], atol=1e-10)


def test_the_chaos_of_a_power_law_has_its_interactions_of_every_order():
    def outputs(u):
        return np.column_stack([np.exp(2 * u).prod(axis=1), (u - 0.5).sum(axis=1), 0 * u[:, 0]])

    chaos = Chaos.of(outputs, np.ones(10, bool), np.random.default_rng(0))
    mean, square = (np.exp(2) - 1) / 2, (np.exp(4) - 1) / 4
    for count in (1, 4, 10):
        exact = [square**count * mean ** (20 - 2 * count) - mean**20, count / 12, 0]
        np.testing.assert_allclose(chaos.variance(np.arange(count)), exact, rtol=1e-3)


def test_the_chaos_is_orthonormal():
    chaos = Chaos.of(lambda u: np.sin(u @ [[1], [2], [3]]), np.array([True, False, True]), np.random.default_rng(0))
    sampled = chaos(scrambled_sobol(2**14, 3, np.random.default_rng(1)), np.arange(1))
    assert (sampled.mean(), sampled.var()) == pytest.approx((*chaos.mean, *chaos.variance(np.arange(3))), rel=0.01)
