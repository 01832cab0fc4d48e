"""Use every compiled loop once, and import what the commands do, so that the image holds their caches."""

import warnings

import umfast
import umfast.cli
from umfast_client.compiling import rehearse
from umfast_server.running import in_background
from umfast_server.targets import Recipe

warnings.simplefilter("ignore")
rehearse("chebyshev", gradients=True)
fits = [umfast.fit("funnel", n=16, method=method) for method in ("chebyshev", "periodic", "dense", "digital")]
fits += [umfast.fit("darcy", n=64, config={"terms": 3}, method="polar"), umfast.fit("aquifer-travel-time", n=16)]
fits.insert(0, umfast.fit("ishigami", n=64, method="chebyshev"))
fits.insert(0, umfast.fit("funnel", n=16, method="chebyshev", gradients=False))
umfast.fit("ishigami", runs=24, gradients=False).std([0, 0, 0])
umfast.infer("banana", runs=30).gradient([0, 0])
for surrogate in fits:
    point = surrogate.runs.points[:1]
    surrogate.std(point)
    if surrogate.predictor.differentiable:
        surrogate.gradient(point)
        surrogate.hessian_action(point, point)
with in_background([Recipe(fits[-2], control="rate").target()]) as url:
    umfast.fit(url, model="darcy", n=4)
