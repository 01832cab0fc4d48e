"""python with_pymc.py URL: NUTS, with the gradients of the donut's posterior as umfast infer found it."""

import sys

import numpy as np
import pymc
from donut_radius import report
from umbridge.pymc import UmbridgeOp

density = UmbridgeOp(sys.argv[1], "donut")
with pymc.Model():
    x = pymc.Flat("x", shape=2, initval=np.array([2.6, 0.0]))
    pymc.Potential("donut", density(x).sum())
    trace = pymc.sample(800, tune=300, chains=1, init="adapt_diag", random_seed=0, progressbar=False)
report(trace.posterior["x"].to_numpy())
