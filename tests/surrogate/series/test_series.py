"""The Chebyshev series against dense least squares, and in whole fits."""

import numpy as np
import pytest
import scipy.stats as st
from numpy.polynomial import chebyshev

import umfast
from helpers import differences, draw, true_error
from umfast_surrogate.designs.any_size import sized_within
from umfast_surrogate.designs.lattice import single_lattice
from umfast_surrogate.emulators.series import Series
from umfast_surrogate.runs import Runs, first_orders
from umfast_surrogate.series import prior
from umfast_surrogate.series.equations import Equations, SeriesData
from umfast_surrogate.series.neighbours import TermIndex
from umfast_surrogate.series.terms import Terms

CUBE = "uniform(-1,1)*3"


def dense_columns(degrees, x, along=None):
    """Each term, or its derivative along one input, at the points: (points, terms), by NumPy's own polynomials."""
    columns = np.ones((len(x), len(degrees)))
    for k, term in enumerate(degrees):
        for j, degree in enumerate(term):
            factor = chebyshev.Chebyshev.basis(degree) * (2**0.5 if degree else 1)
            columns[:, k] *= (factor.deriv() if j == along else factor)(x[:, j])
    return columns


def some_degrees(rng, count=40):
    return np.unique(np.vstack([np.zeros(3), rng.integers(0, 9, (count, 3))]), axis=0).astype(np.int16)


@pytest.mark.parametrize("gradients", [False, True])
@pytest.mark.parametrize(("nodes", "holes", "extra"), [(64, 0, 0), (64, 7, 0), (96, 0, 150), (80, 5, 9)])
def test_the_series_is_dense_least_squares(nodes, holes, extra, gradients):
    rng, bounded = np.random.default_rng(nodes + holes), np.ones(3, bool)
    lattice = sized_within(single_lattice("chebyshev", "cosine", 64, bounded, rng), nodes)
    x = np.vstack([lattice.own_coordinates(bounded), rng.uniform(-1, 1, (extra, 3))])
    node, orders, degrees = np.r_[np.arange(nodes), np.full(extra, -1)], first_orders(3, gradients), some_degrees(rng)
    data = rng.normal(size=(len(x), len(orders)))
    data[rng.choice(len(x), holes, replace=False)] = np.nan
    data[rng.choice(len(x), holes, replace=False), 1:] = np.nan
    noise, prior = rng.uniform(0.5, 2, len(orders)), rng.uniform(0.1, 10, len(degrees))

    observations = SeriesData.of(lattice, [(Runs(x, data[:, :, None], orders), node)])
    found, _ = Equations(observations, Terms(degrees)).solve(noise, prior, np.zeros(len(degrees)), 0.0, 400)

    weights = np.column_stack([np.ones(len(x)), np.sqrt(1 - x**2)])[:, : len(orders)] / np.sqrt(noise)
    rows = np.vstack([dense_columns(degrees, x, kind - 1) * weights[:, [kind]] for kind in range(len(orders))])
    targets = (data * weights).T.ravel()
    made = np.isfinite(targets)
    expected = np.linalg.lstsq(np.vstack([rows[made], np.diag(prior**-0.5)]), np.r_[targets[made], 0 * prior])[0]
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_the_emulator_is_the_gaussian_process_of_its_terms():
    rng = np.random.default_rng(0)
    degrees, x = some_degrees(rng), rng.uniform(-1, 1, (300, 3))
    coefficients, variances = rng.normal(size=len(degrees)), rng.random(len(degrees))
    series, columns = Series(degrees, coefficients, variances, 0.1, 0.2, []), dense_columns(degrees, x)
    covariance = columns * variances @ columns.T + 0.3 * np.eye(len(x))
    np.testing.assert_allclose(series.mean(x)[:, 0], columns @ coefficients, atol=1e-11)
    np.testing.assert_allclose(series.variance(x)[:, 0], covariance.diagonal())
    np.testing.assert_allclose(series.covariance(x, np.ones((len(x), 1))), covariance, atol=1e-11)
    slopes = np.column_stack([dense_columns(degrees, x, j) @ coefficients for j in range(3)])
    np.testing.assert_allclose(series.slopes(x)[:, 0], slopes, atol=1e-9)
    nodes, masses = np.polynomial.legendre.leggauss(5)  # exact to degree 9
    grid = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3)
    averages = np.einsum("i,j,k->ijk", masses, masses, masses).ravel() / 8 @ dense_columns(degrees, grid)
    np.testing.assert_allclose(series.average(), [[averages @ coefficients], [averages**2 @ variances]], atol=1e-12)


def pair(x):
    return [np.exp(x[0] * x[1]) / (2.5 + x[2]), np.sin(2 * x[0] + x[1] * x[2])]


def pair_jacobian(x):
    return np.transpose([np.imag(pair(x + 1e-30j * step)) * 1e30 for step in np.eye(3)])


@pytest.mark.filterwarnings("ignore:.*runs failed")
@pytest.mark.parametrize("gradient", [None, pair_jacobian])
def test_a_fit_with_holes_and_two_outputs_is_a_calibrated_series(gradient, tmp_path):
    def failing(x):
        return [np.nan] * 2 if np.sin(1e6 * x[0]) > 0.999 else pair(x)

    umfast.fit(failing, CUBE, 256 if gradient else 1024, gradient=gradient, method="chebyshev", save_to=tmp_path / "s")
    s = umfast.load(tmp_path / "s")
    x = 0.99 * draw(s, 2000)
    assert s.info()["failures"] and all("series" in member["kind"] for member in s.info()["members"])
    assert (true_error(s, pair) < 1e-6).all() and s.method == "chebyshev"
    assert (np.mean(abs(s.mean(x) - np.transpose(pair(x.T))) <= 1.96 * s.std(x), axis=0) > 0.85).all()
    np.testing.assert_allclose(s.gradient(x[:3]), [pair_jacobian(point) for point in x[:3]], atol=1e-4)
    np.testing.assert_allclose(
        s.hessian_action(x[:3], [1, 2, 3]), differences(s.gradient, x[:3]) @ [1, 2, 3], atol=1e-6
    )


@pytest.mark.parametrize("noise", [None, 0.01])
def test_noise_is_averaged_away_and_reported(noise):
    """About 100 terms stand out from 2048 runs, which leaves a quarter of the noise."""
    rng = np.random.default_rng(0)
    s = umfast.fit(lambda x: pair(x)[1] + 0.01 * rng.normal(), CUBE, 2048, method="chebyshev", noise=noise)
    x = draw(s)
    assert np.std(s.mean(x)[:, 0] - pair(x.T)[1]) < 0.004 and s.info()["noise"] == pytest.approx([0.01], rel=0.15)


def test_gradients_make_the_lattice_the_default():
    s = umfast.fit("borehole", runs=300)
    assert s.info()["design"] == "chebyshev" and "series" in s.info()["members"][0]["kind"] and s.error < 1e-6


@pytest.mark.parametrize("method", ["auto", "polar", "dense"])
def test_a_design_follows_an_inputs_mass_and_not_its_bounds(method, tmp_path):
    def ripple(x):
        return np.sin(700 * (x[0] - 0.32)) + x[1] ** 2

    inputs = {"a": st.truncnorm(-320, 680, 0.32, 0.001), "b": st.uniform()}
    umfast.fit(ripple, inputs, 128, method=method, save_to=tmp_path / "s.npz")
    s = umfast.load(tmp_path / "s.npz")
    assert true_error(s, ripple) < 1e-4 and s.std([0.9, 0.5]) > 0.1


def test_a_prior_is_the_same_however_its_terms_are_split(monkeypatch):
    rng = np.random.default_rng(0)
    terms = Terms(np.indices((5, 4, 3)).reshape(3, -1).T.astype(np.int16))
    estimates = prior.Estimates(rng.normal(size=60) * 0.3 ** terms.degrees.sum(axis=1), np.full(60, 1e-6))
    at_once = prior.DecayModel(3).prior(terms, estimates, np.ones(60))
    monkeypatch.setattr(prior, "_TERMS_AT_ONCE", 7)
    np.testing.assert_allclose(prior.DecayModel(3).prior(terms, estimates, np.ones(60)), at_once, rtol=1e-9)


@pytest.mark.parametrize("step", [1, 2])
def test_the_terms_below_are_those_that_a_plain_search_finds(step):
    degrees = np.random.default_rng(0).permutation(np.unique(np.random.default_rng(1).poisson(0.8, (300, 4)), axis=0))
    terms, row_of = Terms(degrees.astype(np.int16)), {tuple(own): row for row, own in enumerate(degrees)}
    below = TermIndex(terms.degrees).below(terms, step)
    for row, own in enumerate(degrees):
        expected = [
            row_of.get(tuple(own - step * np.eye(4, dtype=int)[j]), len(degrees) + row) for j in own.nonzero()[0]
        ]
        assert below[: len(expected), row].tolist() == expected
        assert terms.factors[0][row].tolist() == np.argsort(own == 0, kind="stable")[: len(below)].tolist()
