"""The distribution under which a surrogate is used, and its error there."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..common import Array, UmfastError, listed
from ..designs import validation_points
from ..designs.base import Scattered
from ..designs.sobol import scrambled_sobol
from ..emulators.predictor import Predictor
from ..emulators.restated import Restated
from ..fitting.result import Fit
from ..given_inputs import read_inputs
from ..inputs.inferred import FEWEST_SAMPLES
from ..inputs.joint import Inputs
from ..inputs.merging import merged
from ..inputs.samples import Samples
from ..inputs.uniformity import contradict_their_box

_DRAWS = 2**15  # So many points stand for the region in which a model works.
_PROBES = 512  # The error under other inputs is averaged over so many points.
_MOST_OUTSIDE = 0.01  # Other inputs may have this share of their probability outside the surrogate's ranges,
_SLACK = 0.02  # where a point is outside once it passes a range by this share of it.
_MOST_GROWTH = 3.0  # If they raise the error by more than this factor, they have left the runs too,
_NEGLIGIBLE = 1e-6  # unless it stays under this share of the output's spread.


def _rows_in_place_of_a_box(fit: Fit) -> Inputs | None:
    """Return a table's rows as the distribution of its undeclared inputs, if they contradict the guessed ranges."""
    inputs, points = fit.inputs, np.unique(fit.runs.points, axis=0)
    guessed = np.flatnonzero([name in inputs.inferred for name in inputs.names])
    if not (len(guessed) and isinstance(fit.design, Scattered)) or inputs.samples or len(points) < FEWEST_SAMPLES:
        return None
    own, rows = inputs.chosen(guessed), points[:, guessed]
    return replace(own, samples=Samples(rows)) if contradict_their_box(own, rows) else None


@dataclass(frozen=True)
class Scenario:
    """The `predictor` is the fit's, under the inputs of the study. `notes` say what those are, if that is not plain.

    `has_other_inputs` says that the user gave them, so that the measured error need not hold there.
    `success_share` is the probability of the part that is left of them, if it is only `where_it_works`.
    """

    fit: Fit
    predictor: Predictor
    notes: list[str]
    has_other_inputs: bool = False
    success_share: float = 1.0

    @classmethod
    def of(cls, fit: Fit, given: Any = None) -> "Scenario":
        """`given` has other distributions for some or all inputs, in any form that `fit` takes."""
        inputs, notes = fit.inputs, []
        other = None if given is None else read_inputs(given, fit.inputs)
        if rows := _rows_in_place_of_a_box(fit):
            inputs = merged(inputs, rows)
        if other:
            inputs = merged(replace(inputs, held=fit.inputs.held), other)
        if rows and inputs.samples and not (other and other.samples):
            notes.append(
                "The table's rows do not fill the box of their ranges, so the rows themselves stand for the "
                "distribution. Give another with --inputs."
            )
        if inputs.samples:
            notes.append(f"The inputs are {len(inputs.samples):,} samples, and the uncertainty includes their scatter.")
        if inputs is fit.inputs:
            return cls(fit, fit.predictor, notes)
        return cls(fit, Restated.of(fit.predictor, inputs), notes, bool(other))

    def where_it_works(self) -> "Scenario":
        """Return the scenario given that the model has a result, if its runs fail in a region."""
        inputs, success = self.inputs, self.fit.success
        if success.region is None:
            return self
        levels = scrambled_sobol(_DRAWS, len(inputs), np.random.default_rng(0))
        x = inputs.samples.rows if inputs.samples else inputs.quantile(levels)
        works = success.probability(self.as_fitted(x)) > 0.5
        if works.all():
            return self
        if works.sum() < FEWEST_SAMPLES:
            raise UmfastError("The model fails nearly everywhere under these inputs, so there is nothing to analyse.")
        share = float(works.mean())
        note = f"The figures are for where the model works, which is {share:.1%} of the inputs' probability."
        held = inputs.held if isinstance(self.predictor, Restated) else ()
        working = replace(inputs, samples=Samples(x[works]), copula=None, held=held)
        predictor = Restated.of(self.fit.predictor, working)
        return replace(self, predictor=predictor, notes=[*self.notes, note], success_share=share)

    @property
    def inputs(self) -> Inputs:
        return self.predictor.inputs

    def as_fitted(self, x: Array) -> Array:
        """Return points of these inputs as the fit takes them."""
        return self.inputs.whole(x) if isinstance(self.predictor, Restated) else x

    @cached_property
    def stated_error(self) -> Array:
        """The root mean square of each output's standard deviation under these inputs."""
        return np.sqrt(np.mean(self.predictor.std(validation_points(self.inputs, _PROBES, 0)) ** 2, axis=0))

    def _outside(self) -> str | None:
        x, own = self.as_fitted(validation_points(self.inputs, 8 * _PROBES, 0)), self.fit.inputs
        low, high = own.support
        slack = _SLACK * np.where(own.bounded, high - low, 0.0)
        outside = (x < low - slack) | (x > high + slack)
        if (share := outside.any(axis=1).mean()) <= _MOST_OUTSIDE:
            return None
        names = listed(np.array(own.names)[outside.any(axis=0)])
        return f"{share:.0%} of their probability lies outside its ranges, in {names}"

    def _less_accurate(self, outputs: Any) -> str | None:
        fit = self.fit
        usual = np.sqrt(np.mean(fit.assessment.std**2, axis=0)) if len(fit.assessment.rows) else np.inf
        usual = np.fmax(usual, _NEGLIGIBLE * np.nanstd(fit.runs.values, axis=0)) + 1e-300
        growth = (self.stated_error / usual)[outputs].max()
        return f"its error is about {growth:.2g} times as large there" if growth > _MOST_GROWTH else None

    def warnings(self, outputs: Any) -> list[str]:
        """Say if other inputs leave the runs of the outputs with these indices."""
        if not self.has_other_inputs or not (reason := self._outside() or self._less_accurate(outputs)):
            return []
        return [
            f"These inputs leave the surrogate's runs: {reason}. The uncertainty allows for that only roughly. "
            "To be sure, fit a surrogate under these inputs."
        ]
