"""Jobs that version 0.1 began and was interrupted in. Their journals are in fixtures/unfinished."""

import numpy as np
import scipy.stats as st

from helpers import wave, wave_gradient

NARROW = {"a": st.truncnorm(-30, 70, 0.3, 0.01), "b": st.uniform()}


def ring(x):
    return -((x @ x - 4) ** 2)


def decay(x):
    return x[0] * np.exp(-x[1] * np.arange(4))


# Each name has the library's function, the model, its gradient, its inputs, the arguments, and the runs that were made.
JOBS = {
    "filling": ("fit", wave, wave_gradient, "uniform(-1,1)*2", {"runs": 260}, 150),
    "lattice": ("fit", wave, wave_gradient, "uniform(-1,1)*2", {"runs": 2900}, 300),
    "wide-nodes": ("fit", wave, None, NARROW, {"n": 64}, 40),
    "wide-total": ("fit", wave, None, NARROW, {"runs": 90, "method": "chebyshev"}, 40),
    "density": ("infer", ring, None, "uniform(-4,4)*2", {"runs": 90}, 45),
    "forward": (
        "infer",
        decay,
        None,
        "lognormal(0,0.5)*2",
        {"runs": 50, "observed": [1, 0.5, 0.2, 0.1], "noise": 0.05},
        20,
    ),
}
