"""Taking up jobs that an earlier release began, whose journals do not remember all that ours do."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..common import Array
from ..designs import Padded
from ..designs.base import Design
from ..fitting.designing import Survey, is_space_filling, lattice_design
from ..fitting.problem import Problem
from ..inputs.joint import Inputs
from ..runs.matching import digest, find_points
from .base import FINEST, Job

_RECOGNISED_BY = 8  # A stored run among this many first nodes shows that a design has been begun.


def begun_lattice(job: Job, problem: Problem, nodes: int, survey: Survey | None = None) -> Design | None:
    """Return the lattice whose first nodes are stored, if there is one.

    Version 0.1 let a lattice span the inputs' bounds, and up to version 0.2 the one of `-n` had no survey.
    """
    for windowed in (False, True) if job.stored_count() else ():
        lattice = lattice_design(problem.inputs, problem.options, nodes, survey, windowed)
        if job.stored(lattice.resized(min(lattice.size, _RECOGNISED_BY)).points(problem.inputs)).any():
            return lattice
    return None


def _as_released(design: Design, **changes: Any) -> Design:
    if isinstance(design, Padded):
        return replace(design, leading=_as_released(design.leading, **changes))
    return replace(design, **changes)


def begun_filling(job: Job, inputs: Inputs, design: Design, levels: Sequence[int] = (FINEST,)) -> Design:
    """Return the space-filling design, or that of version 0.3 or 0.2 if more of its nodes are stored."""
    if not (is_space_filling(design) and inputs.categories and job.stored_count()):
        return design

    def count_stored(candidate: Design) -> int:
        nodes = candidate.resized(max(_RECOGNISED_BY, design.size, job.stored_count())).points(inputs)
        return sum(job.stored(nodes, level).sum() for level in levels)

    released = _as_released(design, in_turn=False), _as_released(design, in_turn=False, balanced=False)
    return max(design, *released, key=count_stored)


def earlier_survey(job: Job, problem: Problem, nodes: Array, known: Array) -> Survey | None:
    """Return the survey that version 0.1 made of a first batch of `nodes` and the `known` runs, if it made one."""
    if not job.stored_count():
        return None
    t = problem.inputs.to_standard(np.vstack([nodes, known[find_points(known, nodes) < 0]]))
    kept = job.recall(f"survey {digest(t)} {problem.inputs} {problem.options.transform}")
    return kept and Survey(kept["bends"], kept["rough"], kept["turn"])


def earlier_rounds(job: Job, key: str) -> list[Array]:
    """Return the points of each round of an inference, which version 0.1 kept together under one key."""
    return [np.array(done["points"]) for done in job.recall(key) or []]
