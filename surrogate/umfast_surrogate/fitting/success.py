"""Where a model gives a result, as learned from the runs that did and those that did not."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, xlogy

from ..common import Array
from ..gp.classifier import MOST_INPUTS, Classifier, classify
from ..inputs.encoding import Encoding
from ..inputs.joint import Inputs
from ..runs import Runs

_EVIDENCE = 3.0  # A region must foretell the left-out runs better than chance does, by this many nats in all.


@dataclass(frozen=True)
class Success:
    """Runs fail in the `region` that a classifier has learned. Without one, a `share` of them succeed anywhere."""

    inputs: Inputs
    share: float
    region: Classifier | None = None

    @classmethod
    def of(cls, inputs: Inputs, runs: Runs) -> "Success":
        works = runs.answered
        share = float(works.mean())
        if share in (0, 1) or len(inputs) > MOST_INPUTS:
            return cls(inputs, share)
        region, scores = classify(Encoding(inputs).encode(inputs.to_standard(runs.points)), works)
        by_chance = len(works) * (xlogy(share, share) + xlogy(1 - share, 1 - share))
        is_a_region = log_ndtr(np.where(works, scores, -scores)).sum() > by_chance + _EVIDENCE
        return cls(inputs, share, region if is_a_region else None)

    def probability(self, x: Array) -> Array:
        if self.region is None:
            return np.full(len(x), self.share)
        return ndtr(self.region.scores(Encoding(self.inputs).encode(self.inputs.to_standard(x))))
