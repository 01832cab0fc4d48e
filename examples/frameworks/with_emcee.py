"""python with_emcee.py URL: sample the donut's posterior, as umfast infer found it."""

import sys

import emcee
import numpy as np
from donut_radius import report
from umbridge.emcee import UmbridgeLogProb

np.random.seed(0)
density = UmbridgeLogProb(sys.argv[1], "donut")
sampler = emcee.EnsembleSampler(32, density.ndim, density)
sampler.run_mcmc(np.random.uniform(-3, 3, (32, 2)), 500)
report(sampler.get_chain(discard=150))
