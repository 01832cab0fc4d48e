"""The parts behind thresholds, each against an oracle."""

import numpy as np
import pytest
from scipy.special import ndtr

import umfast
from helpers import FIXTURES, draw
from umfast_surrogate.acceleration.prospects import Prospects
from umfast_surrogate.emulators.extreme import largest_of
from umfast_surrogate.emulators.network import Architecture
from umfast_surrogate.fitting.regressors.network import _Data, _Training
from umfast_surrogate.gp.classifier import LEVEL_VARIANCE, Classifier, classify


@pytest.mark.parametrize("name", ["committee", "regimes", "jump", "burner"])
def test_derivatives_match_differences(name):
    surrogate = umfast.load(FIXTURES / f"v5-{name}.npz")
    x, step = 0.05 + 0.9 * draw(surrogate, 30), 1e-5
    for j, along in enumerate(np.eye(x.shape[1])):
        for function, exact in (
            (surrogate.mean, surrogate.gradient(x)[:, :, j]),
            (surrogate.gradient, surrogate.hessian_action(x, along)),
        ):
            difference = (function(x + step * along) - function(x - step * along)) / (2 * step)
            np.testing.assert_allclose(exact, difference, atol=1e-2 * abs(difference).max() + 1e-6)
    np.testing.assert_allclose(surrogate.covariance(x).diagonal(axis1=1, axis2=2).T, surrogate.std(x) ** 2, 1e-3, 1e-9)


def test_the_networks_derivatives_by_their_weights_match_a_complex_step():
    rng = np.random.default_rng(0)
    architecture = Architecture(3, 2, 4, 2, 2)
    member, u = _Training(architecture, 0), rng.normal(size=(5, 3))
    _, jacobians = member._jacobians(_Data(u, rng.normal(size=(5, 2)), np.zeros((5, 2)), np.zeros(0, int)))
    steps = 1e-20j * np.eye(len(member.weights))
    exact = np.array([architecture.forward(member.weights + step, u + 0j).outputs.imag / 1e-20 for step in steps])
    for k, jacobian in enumerate(jacobians):
        np.testing.assert_allclose(jacobian, exact[member._own_weights(k), :, k].T, atol=1e-5)


def test_the_error_about_the_largest_mean_matches_sampling():
    means, variances = np.array([[0.0], [0.3]]), np.array([[1.0], [0.25]])
    draws = (means + np.sqrt(variances) * np.random.default_rng(0).standard_normal((2, 400_000))).max(axis=0)
    top, square = largest_of(means, variances)
    assert top == 0.3
    assert square == pytest.approx(np.mean((draws - 0.3) ** 2), rel=0.02)


def test_the_classifier_matches_importance_sampling_of_its_posterior():
    rng = np.random.default_rng(0)
    t, signs = rng.uniform(-1, 1, (7, 2)), np.array([1, 1, -1, 1, -1, -1.0])
    classifier = Classifier(t[:6], np.array([1.0, 0.5]), 3.0, np.zeros(6), np.zeros(6))
    for _ in range(40):
        classifier = classifier.swept(signs)
    gram = LEVEL_VARIANCE + 3.0 / np.sqrt(1 + (((t[:, None] - t) * [1.0, 0.5]) ** 2).sum(axis=2))
    latent = rng.multivariate_normal(np.zeros(7), gram, 400_000)
    weights = ndtr(signs * latent[:, :6]).prod(axis=1)
    assert classifier.log_evidence(signs) == pytest.approx(np.log(weights.mean()), abs=0.03)
    assert ndtr(classifier.scores(t[6:]))[0] == pytest.approx(np.average(ndtr(latent[:, 6]), weights=weights), abs=0.01)


def test_many_labels_are_thinned_without_losing_the_boundary():
    t, fresh = np.random.default_rng(0).uniform(-1, 1, (2, 1500, 2))
    classifier, _ = classify(t, (t**2).sum(axis=1) < 0.5)
    assert len(classifier.points) < 500
    assert np.mean((classifier.mean(fresh) > 0) == ((fresh**2).sum(axis=1) < 0.5)) > 0.985


@pytest.mark.parametrize(("power", "is_hopeless"), [(0, True), (-1, False)])
def test_learning_rests_only_if_the_misses_do_not_fall(power, is_hopeless):
    prospects = Prospects(1500)
    for runs in range(10, 200):
        prospects.add(runs, "expert", 3 * (runs / 150) ** power)
    assert prospects.are_hopeless == is_hopeless


@pytest.mark.parametrize("sure_answers", [0, 1])
def test_small_misses_keep_learning_going_only_if_they_give_sure_answers(sure_answers):
    prospects = Prospects(1500)
    for runs in range(1, 1600):
        prospects.sure_answers += sure_answers
        prospects.add(runs, "expert", 0.1)
    assert prospects.are_hopeless == (not sure_answers)
