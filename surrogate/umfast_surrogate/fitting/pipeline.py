"""A whole fit, from runs to a measured surrogate.

A fitter takes a `Task` and returns a `Candidate`: an emulator, and what it predicted for runs that were held out. A
wrapper takes a fitter and returns one. `fitter_for` nests them all.
"""

from dataclasses import replace

from ..common import UmfastError
from ..designs import Padded
from ..designs.base import Design
from ..runs import Runs, values_or_whole_gradient
from .holdout import Holdout
from .problem import Problem, task_of
from .result import Fit, with_marked_runs
from .selection.contest import contest
from .shared_values import without_plain_marks
from .task import Fitter
from .validation.finishing import finished
from .wrappers.aligned import aligned
from .wrappers.audited import audited
from .wrappers.bounded import bounded, clipping
from .wrappers.by_bands import by_bands
from .wrappers.by_gaps import by_gaps
from .wrappers.encoded import encoded
from .wrappers.kinks import with_kinks
from .wrappers.many_outputs import with_alignment, with_direct_fits
from .wrappers.plateaus import with_plateaus
from .wrappers.projected import projected, rotated
from .wrappers.reduced import reduced


def fit_runs(problem: Problem, design: Design, runs: Runs, blind: bool = True) -> Fit:
    """Fit every run, whether it is a node of the design or not. Only a `blind` fit has an honest error."""
    given, runs = runs, without_plain_marks(runs, problem.options.failed)
    fitter = fitter_for(problem, design, _reduces(problem, design, runs))
    task = task_of(problem, design, runs if problem.adjoints is None else runs.without_gaps())
    if not blind and task.holdout.folds:
        task = replace(task, holdout=Holdout((task.holdout.rows,), blind=False))
    return with_marked_runs(finished(problem, design, runs, task, fitter(task)), given)


def fitter_for(problem: Problem, design: Design, reduces: bool = False) -> Fitter:
    """Nest the fitters, from the inside out. A wrapper passes on a task that does not need it."""
    fitter: Fitter = contest  # Processes, series and polynomials compete, and the best are averaged.
    fitter = bounded(fitter)  # An output that rests on a bound is continued beyond it.
    fitter = audited(fitter)  # Gradients are mended or set aside where the values contradict them.
    fitter = by_bands(fitter)  # The outputs are fitted one by one, or in bands that share a kernel.
    fitter = with_kinks(fitter)  # Regimes and networks compete for the outputs that are still rough.
    fitter = with_plateaus(fitter)  # Floors and ceilings are found and kept to, and jumps from a value are learned.
    fitter = encoded(fitter)  # Categories become columns of numbers.
    fitter = direct = rotated(fitter)  # The inputs are turned as the lattice was.
    if reduces:
        fitter = clipping(reduced(direct, problem, design))  # Fields become components, many inputs the leading ones.
    elif problem.drops_inputs(design.size):
        fitter = projected(direct)  # Many inputs become the few directions that their gradients find.
    if not (problem.drops_inputs(design.size) or problem.options.components or isinstance(design, Padded)):
        if reduces:
            fitter = with_direct_fits(fitter, clipping(direct))  # Easy outputs leave the components.
        fitter = with_alignment(fitter, clipping(aligned(direct)))  # Curves are aligned where that pays.
    return by_gaps(fitter)  # Outputs that lack different runs are fitted apart.


def _reduces(problem: Problem, design: Design, runs: Runs) -> bool:
    """Say whether there are too many inputs or outputs, and no gradients that could project the inputs instead."""
    whole_gradients = runs.has_derivatives and values_or_whole_gradient(runs.orders)
    projects = whole_gradients and runs.complete.sum() > len(runs) / 2 and problem.can_project(design)
    reduces = (problem.reduces(design.size) or isinstance(design, Padded)) and not projects
    if reduces and not runs.has_values:
        raise UmfastError("Reducing inputs or outputs needs the values, not only derivatives.")
    return reduces
