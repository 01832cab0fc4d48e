"""What every job does around its strategy: it checks where the result goes, and opens the model and the progress."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from umfast_client.execution.source import Source
from umfast_client.loop import run_job
from umfast_client.reporter import Reporter
from umfast_client.settings import JobSettings
from umfast_surrogate.files.kinds import Kind, require_replaceable
from umfast_surrogate.fitting.result import Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.learning import Learner, Study
from umfast_surrogate.strategies.base import Result, Strategy
from umfast_surrogate.strategies.sequential import Sequential

from ..sources.local import FirstPoints
from ..sources.opening import inputs_for, open_source, some_points
from .options import RunOptions
from .progress import reporting
from .requests import origin_of


@dataclass(frozen=True)
class OpenJob:
    """A model that is ready to be run. `given_inputs` are the user's, if there are any."""

    source: Source
    settings: JobSettings
    given_inputs: Inputs | None
    failure_marks: list[float]

    @cached_property
    def inputs(self) -> Inputs:
        """The given inputs, or else the model's own."""
        return inputs_for(self.source, self.given_inputs)

    @property
    def origin(self) -> Origin:
        return origin_of(self.source, self.inputs)

    def note(self, text: str) -> None:
        self.settings.reporter.note(text)

    def study(self, origin: Origin, runs: int, gradients: bool = False, seed: int = 0) -> Study:
        """Return what a learner is given. It gets `gradients` only if the model has them."""
        gradients = gradients and self.source.signature.differentiable
        return Study(self.inputs, origin, runs, gradients, seed, self.failure_marks)

    def learn(self, learner: Learner[Result]) -> Result:
        return self.run(Sequential(learner))

    def run(self, strategy: Strategy[Result], levels: Sequence[Source] = ()) -> Result:
        """Run what the strategy proposes, on the model or on its `levels`, and save the result."""
        return run_job(strategy, levels or [self.source], self.settings)


def job_settings(options: RunOptions, reporter: Reporter) -> JobSettings:
    return JobSettings(reporter, options.save_to, options.journal, options.reuse, options.max_failures)


def require_destination(options: RunOptions, kind: Kind, *read: Any) -> None:
    """Raise if saving the result would fail or lose a file. `read` has the arguments that may name files."""
    if options.save_to is not None:
        require_replaceable(options.save_to, kind, read)


@contextmanager
def open_job(
    source: Any,
    inputs: Inputs | None,
    options: RunOptions,
    writes: Kind,
    *,
    known: Origin | None = None,
    first: FirstPoints = some_points,
) -> Iterator[OpenJob]:
    """Open a model for a job that `writes` a result of that kind.

    `known` is what an earlier result knows of the model. Without it, a plain function is tried at the `first` points.
    """
    require_destination(options, writes, source)
    with (
        reporting(options.progress) as reporter,
        open_source(options, source, inputs, reporter.note, known=known, first=first) as opened,
    ):
        yield OpenJob(opened, job_settings(options, reporter), inputs, options.failure_marks)
