import numpy as np
import pytest

import umfast
from umfast_surrogate.fitting.convergence import convergence


def wavy(x):
    return np.sin(4 * x[..., 0] + x[..., 1]) * np.exp(x[..., 2]) + np.cos(5 * x[..., 3] * x[..., 1])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Poor fit")
def test_the_errors_with_fewer_runs_are_those_of_fits_on_the_first_runs():
    surrogate, fresh = umfast.fit(wavy, "uniform(0,1)*4", runs=128), np.random.default_rng(0).random((2000, 4))
    errors = convergence(surrogate, 0)
    assert list(errors) == [16, 32, 64, 128] and list(errors.values()) == sorted(errors.values(), reverse=True)
    for size in (16, 32, 64):
        smaller = umfast.fit(wavy, "uniform(0,1)*4", runs=size)
        true = np.sqrt(np.mean((smaller.mean(fresh)[:, 0] - wavy(fresh)) ** 2)) / wavy(fresh).std()
        assert true / 2 < errors[size] < 2 * true
