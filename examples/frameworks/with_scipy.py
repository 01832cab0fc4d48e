"""python with_scipy.py URL: climb to the donut's ridge with BFGS, and the served model's gradients."""

import sys

import numpy as np
import umbridge
from scipy.optimize import minimize

donut = umbridge.HTTPModel(sys.argv[1], "donut")
radii = [
    np.linalg.norm(
        minimize(
            lambda x: -donut([x.tolist()])[0][0], start, jac=lambda x: donut.gradient(0, 0, [x.tolist()], [-1.0])
        ).x
    )
    for start in np.random.default_rng(0).uniform(-2.5, 2.5, (20, 2))
]
print(f"20 climbs end at radii from {min(radii):.4f} to {max(radii):.4f}; the ridge is at 2.6")
if not np.allclose(radii, 2.6, atol=0.05):
    raise SystemExit("A climb has not reached the ridge.")
