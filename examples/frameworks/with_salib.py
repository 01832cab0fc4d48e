"""python with_salib.py URL: Sobol' indices of a served ishigami surrogate."""

import sys

import numpy as np
import umbridge
from SALib.analyze import sobol as analysis
from SALib.sample import sobol as sampling

EXACT_FIRST, EXACT_TOTAL = [0.3139, 0.4424, 0.0], [0.5576, 0.4424, 0.2437]
problem = {"num_vars": 3, "names": ["x1", "x2", "x3"], "bounds": [[-np.pi, np.pi]] * 3}
model = umbridge.HTTPModel(sys.argv[1], "ishigami")
points = sampling.sample(problem, 2048, calc_second_order=False, seed=0)
indices = analysis.analyze(problem, np.ravel([model([x]) for x in points.tolist()]), calc_second_order=False, seed=0)
print("first order", indices["S1"].round(3), "total", indices["ST"].round(3))
if not np.allclose([indices["S1"], indices["ST"]], [EXACT_FIRST, EXACT_TOTAL], atol=0.03):
    raise SystemExit("The indices are not ishigami's.")
