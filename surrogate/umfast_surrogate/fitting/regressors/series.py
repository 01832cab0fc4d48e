"""A sparse Chebyshev series on the design's lattice, behind the output transform that suits it best."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from ...common import Array, chunks
from ...designs.lattice import Lattice
from ...emulators.base import Emulator
from ...emulators.series import Series
from ...emulators.transformed import transformed
from ...gp.linalg.threads import serial_blas
from ...gp.tuning import History
from ...methods.record import Layout
from ...series.equations import SeriesData
from ...series.search import SeriesFit, search
from ...transforms import Amplitude, Power, Scaled
from ...transforms.base import Transform, applied
from ..task import Candidate, Task, stacked
from .lattice import own_coordinates

_FEWEST_NODES = 16
_RUNS_AT_ONCE = 2**16  # This bounds the copies that transforms make.
_SEARCH_OBSERVATIONS = 2**19  # More than this add nothing to the choice of as many terms as can be afforded.
_MOST_WAVES = 1e6  # A search among this many takes about five seconds, and a mean about 20 microseconds a point.
# At most this many runs off the lattice join the search, and then the final fit. Each costs as much as a wave a term.
_SEARCH_POINTS, _FINAL_POINTS = 512, 4096
_RACE_TERMS, _RACE_SHARE = 2000, 1 / 6  # Transforms race up to this many terms, or this share of the observations.
_SAME_POWER = 0.03  # A learned power this near to 0 or 1 is not tried beside them.
_SAME_AMPLITUDE = 0.02  # Nor is an envelope that grows more slowly than this along every input.


def takes_series(task: Task, layout: Layout) -> bool:
    """Say whether a series can be fitted. It does not interpolate, which a noise of 0 asks for."""
    design, measured = layout.design, len(task.holdout.rows) > 1
    suits = layout.method.has_series and task.runs.has_values and task.noise.values != 0
    return suits and measured and design.size >= _FEWEST_NODES and design.size % 2 == 0


class _Contestant:
    """The search for one output's series behind one chain of transforms. It never sees the held-out runs."""

    def __init__(self, task: Task, lattice: Lattice, transforms: Sequence[Transform], most_waves: float) -> None:
        self._task, self._lattice, self._transforms = task, lattice, transforms
        sizes = [size for size in lattice.sizes() if size * len(task.runs.orders) <= _SEARCH_OBSERVATIONS]
        self._searched = lattice.resized(min(lattice.size, sizes[-1]))
        seen = task.holdout.others(task.holdout.rows, len(task.runs))
        unit = transforms[-1].spread[0] if isinstance(transforms[-1], Scaled) else 1.0
        self._given_noise = None if task.noise.values is None else (task.noise.values / unit) ** 2
        observations = self._observations(self._searched, seen, _SEARCH_POINTS)
        self._rounds: Iterator[SeriesFit] = search(observations, most_waves, self._given_noise or 0.0)
        self._history: History = []
        self.finished = False
        self.advance()

    def _observations(self, lattice: Lattice, rows: Array, most_points: int) -> SeriesData:
        node = self._task.node[rows]
        rows = np.concatenate([rows[(node >= 0) & (node < lattice.size)], rows[node < 0][:most_points]])
        pieces = [rows[chunk] for chunk in chunks(len(rows), _RUNS_AT_ONCE)] or [rows]
        return SeriesData.of(
            lattice, ((applied(self._transforms, self._task.runs[piece]), self._task.node[piece]) for piece in pieces)
        )

    def advance(self) -> None:
        """Take the search's next round, if there is one, and measure its error on the held-out runs."""
        if (solution := next(self._rounds, None)) is None:
            self.finished = True
            return
        self.solution, task = solution, self._task
        self._history.append((self._searched.size, solution.misfit))
        predicted = self._emulator(solution.coefficients).mean(task.runs.points[task.holdout.rows[:_SEARCH_POINTS]])
        self.squared_error = float(np.mean(task.misses(predicted) ** 2))

    @property
    def in_the_race(self) -> bool:
        equations = self.solution.equations
        return not self.finished and len(equations.terms) < min(
            _RACE_TERMS, _RACE_SHARE * equations.observations.counts.sum()
        )

    def _emulator(self, coefficients: Array) -> Emulator:
        """The variances stay those of the search, on which the held-out runs calibrate them."""
        solution = self.solution
        noise = solution.unexplained if self._given_noise is None else self._given_noise
        degrees, truncation = solution.equations.terms.degrees, max(solution.unexplained - noise, 0.0)
        series = Series(degrees, coefficients, solution.variances, noise, truncation, self._history)
        return transformed(self._transforms, series)

    def candidate(self) -> Candidate:
        """Finish the search, and then let every run join."""
        while not self.finished:
            self.advance()
        task, blind = self._task, self._emulator(self.solution.coefficients)
        held_out = task.runs.points[task.holdout.rows]
        everything = self._observations(self._lattice, np.arange(len(task.runs)), _FINAL_POINTS)
        return Candidate(
            self._emulator(self.solution.conditioned_on(everything).coefficients),
            blind.mean(held_out),
            blind.variance(held_out),
        )


def _output_transforms(task: Task, learned: Transform | None) -> list[Transform]:
    """Return the one that the user fixed; or else no transform, the logarithm, and the one that has been `learned`."""
    asked, runs = task.transform_options, task.runs
    chain = asked.output_chain(runs, task.noise.in_users_units)
    if chain.fixed or asked.fixes_output:
        return [*chain.fixed] or [learned or chain.learned[0]]
    transforms: list[Transform] = [Scaled.to_unit_size(runs)]
    if Power.suits(runs).all():
        transforms.append(Power.of(runs, 0.0))
    if isinstance(learned, Power) and min(abs(learned.parameters[0] - [0.0, 1.0])) > _SAME_POWER:
        transforms.append(learned)
    if isinstance(learned, Amplitude) and abs(learned.parameters).max() > _SAME_AMPLITUDE:
        transforms.append(learned)
    return transforms


def _for_one_output(task: Task, layout: Layout, learned: Transform | None, most_waves: float) -> Candidate:
    assert isinstance(layout.design, Lattice)
    maps = own_coordinates(layout, task.runs)
    contestants = [
        _Contestant(task, layout.design, (*maps, transform), most_waves)
        for transform in _output_transforms(task, learned)
    ]
    while len(contestants) > 1 and (racing := [contestant for contestant in contestants if contestant.in_the_race]):
        for contestant in racing:
            contestant.advance()
    return min(contestants, key=lambda contestant: contestant.squared_error).candidate()


def _of_output(transform: Transform | None, output: int) -> Transform | None:
    """Return the transform's part for one of the outputs that it was learned for."""
    if transform is None:
        return None
    names = [name for name, length in transform.stored.items() if length == "outputs"]
    return replace(transform, **{name: getattr(transform, name)[[output]] for name in names})


@np.errstate(over="ignore", invalid="ignore")
def series_candidate(task: Task, layout: Layout, learned: Transform | None) -> Candidate:
    """Fit a series to each output. `learned` is the output transform that the lattice's kernel prefers, if any."""
    task.progress("choosing the terms of a series")
    task, outputs = replace(task, runs=task.runs.to_first_order()), np.arange(task.runs.data.shape[2])[:, None]
    most_waves = _MOST_WAVES * task.effort / len(outputs)
    with serial_blas():
        parts = [
            (k, _for_one_output(task.for_outputs(k), layout, _of_output(learned, k[0]), most_waves)) for k in outputs
        ]
    return stacked(task, parts)
