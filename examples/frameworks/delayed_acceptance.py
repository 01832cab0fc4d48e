"""python delayed_acceptance.py POSTERIOR_URL MODEL_URL: delayed acceptance, which makes the chain exact.

The served posterior takes many cheap steps, and the model itself accepts or rejects where they end.
tinyDA 0.9.21 needs NumPy 1, so run this in an environment of its own: tinyDA, ray, umbridge and matplotlib<3.10.
"""

import sys

import numpy as np
import tinyDA
import umbridge
from donut_radius import report
from scipy import stats


class OutputIsLogDensity:
    def loglike(self, output: np.ndarray) -> float:
        return float(output[0])


def level(url: str) -> tinyDA.Posterior:
    model, flat = umbridge.HTTPModel(url, "donut"), stats.multivariate_normal(np.zeros(2), 1e6)
    return tinyDA.Posterior(flat, OutputIsLogDensity(), lambda x: np.array(model([x.tolist()])[0]))


np.random.seed(0)
levels, step = [level(url) for url in sys.argv[1:3]], tinyDA.GaussianRandomWalk(0.1 * np.eye(2))
result = tinyDA.sample(levels, step, 800, initial_parameters=np.array([2.6, 0.0]), subchain_length=10)
report(np.array([link.parameters for link in result["chain_fine_0"]]))
