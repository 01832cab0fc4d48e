"""python with_qmcpy.py SURROGATE_URL SOLVER_URL: the mean head of darcy with 8 terms, from each."""

import sys

import qmcpy
import scipy.stats
import umbridge

TOLERANCE = 2e-5  # metres; the head's standard deviation is about 3e-3
means = []
for url in sys.argv[1:3]:
    marginals = [scipy.stats.uniform(0, 0.031688), *[scipy.stats.norm()] * 8]
    measure = qmcpy.SciPyWrapper(qmcpy.DigitalNetB2(9, seed=len(means)), marginals)
    integrand = qmcpy.UMBridgeWrapper(measure, umbridge.HTTPModel(url, "darcy"), {"terms": 8})
    mean, _ = qmcpy.CubQMCNetG(integrand, abs_tol=TOLERANCE).integrate()
    means.append(mean.item())
print(f"surrogate {means[0]:.7f}, solver {means[1]:.7f}, each to within {TOLERANCE}")
if abs(means[0] - means[1]) > TOLERANCE:
    raise SystemExit("The means disagree.")
