"""A finished fit, as plain data: what a file stores, and what a `Surrogate` gives its methods to."""

import json
import re
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .. import __version__
from ..common import Array, UmfastError, listed
from ..designs.base import Design
from ..emulators.mapped import projection_of
from ..emulators.predictor import Predictor
from ..emulators.reduced import Reduced
from ..inputs.joint import Inputs
from ..methods import DENSE
from ..runs import Runs
from ..runs.matching import find_points
from .best_design import BestDesign
from .failure_probability import FailureProbability
from .options import Options
from .shared_values import MARKED, marks_warning, plain_marks
from .success import Success
from .validation.assessment import Assessment

_NOISE_RUNS = 512  # The noise is averaged over this many runs, which is enough where it varies.


def default_output_names(count: int, inputs: Inputs) -> list[str]:
    taken = any(re.fullmatch(r"y\d*", name, re.IGNORECASE) for name in inputs.all_names)
    stem = "output" if taken else "y"
    return [stem] if count == 1 else [f"{stem}{k + 1}" for k in range(count)]


def output_indices(names: list[str], wanted: Any) -> Array:
    """`wanted` is a name or an index from 0, or several."""
    folded, indices = [name.casefold() for name in names], []
    for choice in [wanted] if isinstance(wanted, str | Integral) else wanted:
        if isinstance(choice, Integral) and 0 <= int(choice) < len(names):
            indices.append(int(choice))
        elif str(choice).casefold() in folded:
            indices.append(folded.index(str(choice).casefold()))
        else:
            raise UmfastError(f"There is no output '{choice}'. The outputs are {listed(names)}.")
    if not indices or len(set(indices)) < len(indices):
        raise UmfastError("Name each output that is wanted, once.")
    return np.array(indices)


@dataclass(frozen=True)
class Origin:
    """The model that was sampled. `config` has its defaults filled in where the model told them.

    Where only some of its `model_outputs` were fitted, `chosen` has their indices, and they form one vector.
    `from_table` says that the runs were given to us, so that the user may have no way to make more.
    `named_by_model` says that the model told the `output_names`, so that what stands in for it tells them too.
    """

    name: str
    input_sizes: list[int]
    output_sizes: list[int]
    config: dict[str, Any] = field(default_factory=dict)
    output_names: list[str] = field(default_factory=list)
    version: str = __version__
    chosen: list[int] | None = None
    model_outputs: int | None = None
    from_table: bool = False
    named_by_model: bool = False

    @property
    def all_outputs(self) -> int:
        return self.model_outputs or sum(self.output_sizes)

    def names(self, inputs: Inputs) -> list[str]:
        """Return the names of the outputs that results have."""
        return self.output_names or default_output_names(sum(self.output_sizes), inputs)

    def with_outputs(self, wanted: Any, inputs: Inputs) -> "Origin":
        """`wanted` is as for `output_indices`, or None for all."""
        if wanted is None:
            return self
        names = self.names(inputs)
        chosen = output_indices(names, wanted).tolist()
        own = [names[k] for k in chosen]
        return replace(self, output_sizes=[len(own)], output_names=own, chosen=chosen, model_outputs=len(names))


@dataclass(frozen=True)
class Record:
    """How the fit went. `growth` has [nodes, error] for each size fitted, `failures` each input and reason.

    `other_runs` checked the gradient or carried adjoint solves. `selection_runs` chose among the fits of a
    version 1 file. `acceleration` is the account of the stand-in whose runs these are, if they are.
    """

    growth: list[list[Any]] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tolerance_met: bool | None = None
    other_runs: int = 0
    selection_runs: int = 0
    adjoint_solves: int = 0
    leave_one_out: float | None = None
    relative_error: float | None = None
    discretisation_variance: list[float] | None = None
    acceleration: dict[str, Any] | None = None


@dataclass(frozen=True)
class Level:
    """The runs of the model at one fidelity, at points of the finest level's inputs.

    `cost` is that of a run over a finest one's, where it is known. `other_runs` checked the gradient. A level
    whose runs were given has the name of its `table`, and no config.
    """

    config: dict[str, Any]
    design: Design
    runs: Runs
    cost: float | None
    other_runs: int = 0
    used: bool = True
    table: str | None = None

    def __str__(self) -> str:
        return self.table or json.dumps(self.config)


@dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """`runs` holds every run, on the design or off it, in the user's units. `levels` are any coarser ones.

    `reliability` is the failure probability, or `optimum` the best design, that the runs were chosen for, if they were.
    """

    predictor: Predictor
    assessment: Assessment
    design: Design
    runs: Runs
    options: Options
    origin: Origin
    record: Record
    levels: tuple[Level, ...] = ()
    reliability: FailureProbability | None = None
    optimum: BestDesign | None = None

    @property
    def inputs(self) -> Inputs:
        return self.predictor.inputs

    @cached_property
    def output_names(self) -> list[str]:
        return self.origin.output_names or default_output_names(self.runs.data.shape[2], self.inputs)

    @property
    def method(self) -> str:
        """The method of the process with the most weight. A polynomial on its own counts as dense."""
        for part in self.predictor.tuned_parts[:1]:
            return part.method.name
        return self.design.method if self.predictor.constant else DENSE.name

    @property
    def nodes(self) -> int:
        return self.design.size

    @property
    def total_runs(self) -> int:
        return len(self.runs) + self.record.other_runs

    @property
    def error(self) -> float | None:
        """The RMS error on runs that the measured fit did not see, divided by their standard deviation."""
        return self.assessment.error

    @property
    def measured(self) -> Runs:
        """The values of those runs."""
        return self.runs.values_only()[self.assessment.rows]

    @cached_property
    def noise(self) -> Array:
        """The root mean square of each output's noise or, for a field, of each component's."""
        return np.nan_to_num(self.predictor.noise(self.runs.points[:_NOISE_RUNS]))

    @cached_property
    def success(self) -> Success:
        """Where the model gives a result. That is learned from the runs when it is first needed."""
        return Success.of(self.inputs, self.runs)

    @property
    def reduction(self) -> Reduced | None:
        return next((part for part in self.predictor.emulator.walk() if isinstance(part, Reduced)), None)

    @property
    def is_field(self) -> bool:
        """Whether the outputs are judged together, since they are many or were reduced to components."""
        return self.options.reduces_outputs(self.runs.data.shape[2])

    @property
    def is_large(self) -> bool:
        """Whether it has too many inputs or outputs to be examined one by one."""
        return self.is_field or self.reduction is not None

    @property
    def directions(self) -> Array | None:
        """The active directions, the most important first: (inputs, directions), in standard coordinates."""
        found = next(filter(None, map(projection_of, self.predictor.emulator.walk())), None)
        return None if found is None or self.reduction else found.directions[:, ~found.inputs.bounded]

    @property
    def uses_gradients(self) -> bool:
        return bool(self.runs.orders.any() or self.record.adjoint_solves)


def with_warnings(fit: Fit, first: list[str]) -> Fit:
    return replace(fit, record=replace(fit.record, warnings=[*first, *fit.record.warnings]))


def with_marked_runs(fit: Fit, given: Runs) -> Fit:
    """Record as failures those of the `given` runs that the fit has taken a plain mark from."""
    marked = given.answered & ~fit.runs.answered
    if not marked.any():
        return fit
    failures = [{"input": x, "reason": MARKED} for x in fit.inputs.whole(given.points[marked]).tolist()]
    fit = replace(fit, record=replace(fit.record, failures=failures))
    return with_warnings(fit, [marks_warning(plain_marks(given, fit.options.failed))])


def _counted(count: int, one: str, several: str) -> str:
    return f"1 {one}" if count == 1 else f"{count} {several}"


def with_failures(fit: Fit, failures: list[dict]) -> Fit:
    """Record the runs that gave no result. Those that lack only a gradient are listed too, and counted apart."""
    runs, warnings = fit.runs, list(fit.record.warnings)
    failures = [*failures, *fit.record.failures]
    finest = [own["input"] for own in failures if "level" not in own and len(own["input"]) == len(fit.inputs.all_names)]
    with_value = (
        find_points(
            np.reshape(finest, (len(finest), len(fit.inputs.all_names))), fit.inputs.whole(runs.points[runs.answered])
        )
        >= 0
    )
    if failed := len(failures) - int(with_value.sum()):
        warnings.append(
            f"{_counted(failed, 'run', 'runs')} failed; umfast info lists them. Where the model fails, as "
            "success_probability tells, the surrogate only continues the other runs."
        )
    on_design = runs.data[: fit.design.size]  # Validation runs are not asked for gradients.
    lacking = (np.isfinite(on_design[:, :1]) & ~np.isfinite(on_design)).any(axis=(1, 2))
    if missing := max(int(lacking.sum()), int(with_value.sum())):
        warnings.append(f"{_counted(missing, 'gradient is', 'gradients are')} missing. Those runs' values are used.")
    return replace(fit, record=replace(fit.record, failures=failures, warnings=warnings))
