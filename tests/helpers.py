"""Small tools that several test files use."""

from pathlib import Path

import numpy as np
import umbridge

from umfast_server.running import ServerOptions, in_background
from umfast_server.targets import Recipe

ROOT = Path(__file__).parent.parent
FIXTURES = ROOT / "tests" / "fixtures"


def differences(function, x, step=1e-4):
    """Fourth-order central differences along the last axis of x, which becomes the result's last axis."""
    steps = np.eye(x.shape[-1]) * step
    return np.stack(
        [
            (8 * (function(x + e) - function(x - e)) - function(x + 2 * e) + function(x - 2 * e)) / (12 * e.sum())
            for e in steps
        ],
        axis=-1,
    )


def draw(surrogate, count=500, seed=5):
    return surrogate.inputs.quantile(np.random.default_rng(seed).random((count, len(surrogate.inputs))))


def true_error(surrogate, function, count=500):
    x = draw(surrogate, count)
    truth = np.array([np.ravel(function(point)) for point in x])
    return np.sqrt(np.mean((surrogate.mean(x) - truth) ** 2, axis=0)) / truth.std(axis=0)


def serving(*sources, workers=1, token=None, **recipe):
    return in_background(
        [Recipe(source, **recipe).target() for source in sources], ServerOptions(workers=workers, token=token)
    )


class Counted:
    """A function that remembers where it was called."""

    def __init__(self, function):
        self.function, self.calls = function, []

    def __call__(self, x):
        self.calls.append(tuple(x))
        return self.function(x)


def wave(x):
    return np.sin(2 * x[0]) + x[0] * x[1]


def wave_gradient(x):
    return [2 * np.cos(2 * x[0]) + x[1], x[0]]


class OfTwoInputs(umbridge.Model):
    """The sizes and the one feature that most test models share."""

    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [1]

    def supports_evaluate(self):
        return True


class TwoVectors(umbridge.Model):
    """([a, b], [], [c]) -> ([a b + c], [sin a, b c]), with a choice of features."""

    def __init__(self, features=("gradient", "apply_jacobian")):
        super().__init__("pair")
        self.features, self.calls = features, []

    def get_input_sizes(self, config):
        return [2, 0, 1]

    def get_output_sizes(self, config):
        return [1, 2]

    def __call__(self, parameters, config):
        (a, b), _, (c,) = parameters
        return [[a * b + c], [np.sin(a), b * c]]

    def _block(self, out_wrt, in_wrt, parameters):
        (a, b), _, (c,) = parameters
        whole = np.array([[b, a, 1], [np.cos(a), 0, 0], [0, c, b]])
        return whole[[slice(1), slice(1, 3)][out_wrt], [slice(2), slice(0), slice(2, 3)][in_wrt]]

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        self.calls.append("gradient")
        return (sens @ self._block(out_wrt, in_wrt, parameters)).tolist()

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        self.calls.append("apply_jacobian")
        return (self._block(out_wrt, in_wrt, parameters) @ vec).tolist()

    def supports_evaluate(self):
        return True

    def supports_gradient(self):
        return "gradient" in self.features

    def supports_apply_jacobian(self):
        return "apply_jacobian" in self.features


def two_vectors(x):
    return [x[0] * x[1] + x[2], np.sin(x[0]), x[1] * x[2]]


def assert_same_std(actual, expected, surrogate):
    """A variance is a difference of numbers near 1. Where the error is under 1e-5, it is 1e-10 or less, and the
    nugget's worth of rounding, up to 1e-12, shows in it."""
    np.testing.assert_allclose(actual, expected, rtol=0.05 if min(surrogate.info()["errors"] or [0]) < 1e-5 else 1e-3)
