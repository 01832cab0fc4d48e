"""The learner of `infer`."""

import hashlib
import json
from dataclasses import replace

import numpy as np

from ..common import Array
from ..inference.conclusion import Conclusion, conclude
from ..inference.exploration import Exploration
from ..inference.refinement import Refinement
from ..inference.target import Target
from ..learning import Earlier, Ending, Learner, Steps, Study
from ..posterior import Posterior
from ..runs import Runs
from ..runs.matching import find_points


def runs_of(previous: Conclusion) -> Earlier:
    """Return a posterior's runs, to grow it. A file of version 1 did not tell failures from impossible points."""
    runs = previous.estimate.runs
    failed = np.array([failure["input"] for failure in previous.failures])
    has_failed = find_points(previous.estimate.target.inputs.whole(runs.points), failed) >= 0
    return Earlier(runs, previous.other_runs, runs[~runs.answered & ~has_failed] if previous.knows_failures else None)


class PosteriorLearner(Learner[Posterior]):
    """`guesses` are points to climb from, (points, inputs)."""

    conclusion = "Sampling the posterior"

    def __init__(self, study: Study, target: Target, guesses: Array) -> None:
        super().__init__(study)
        self.activity = f"Inferring from the {target.kind}"
        self.history = exploration = Exploration(study, target)
        self._target = target
        self._guesses = guesses
        self._refinement = Refinement(exploration, study.seed, guesses)

    @property
    def key(self) -> str:
        """It is the one that version 0.1 gave."""
        target = self._target
        data = target.data and {name: getattr(target.data, name) for name in ("outputs", "observed", "root")}
        facts = [str(target.inputs), target.prior, target.output, self.study.seed, data]
        return "rounds " + hashlib.sha256(json.dumps(facts, default=np.ndarray.tolist).encode()).hexdigest()[:16]

    def can_use(self, runs: Runs) -> Array:
        """An output that was not observed may have gaps."""
        target = self._target
        needed = [target.output] if target.data is None else target.data.outputs
        return np.asarray(np.isfinite(runs.values[:, needed]).all(axis=1))

    def steps(self) -> Steps[None]:
        return self._refinement.steps()

    def result(self, ending: Ending) -> Posterior:
        study = self.study
        found = conclude(self._refinement, study.origin, study.seed, ending.other_runs, ending.failures, self._guesses)
        return Posterior.of(replace(found, failure_marks=tuple(study.failure_marks)))
