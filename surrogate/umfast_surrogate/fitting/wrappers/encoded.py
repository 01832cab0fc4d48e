"""Inputs that include integers or categories, as columns of numbers."""

from dataclasses import replace

import numpy as np

from ...emulators.blend import Blend
from ...emulators.mapped import Mapped, OneHot
from ...inputs.encoding import Encoding
from ...runs import Runs, first_orders
from ..task import Candidate, Fitter, Task


def _in_columns(task: Task, encoding: Encoding) -> Task:
    """Return the task in the encoding's columns. Derivatives by discrete inputs mean nothing, and are dropped."""
    runs, columns, continuous = task.runs, encoding.columns, np.flatnonzero(~task.inputs.discrete)
    kinds = np.append(0, 1 + continuous) if runs.has_derivatives else [0]
    orders = first_orders(len(columns), True)[: len(kinds)]
    warps = np.zeros(len(columns))
    warps[: len(encoding.copied)] = task.transform_options.warp_parameters[encoding.copied]
    warps[[j for j, law in columns.discrete_inputs.items() if len(law.values) == 2]] = 0.0
    return replace(
        task,
        inputs=columns,
        runs=Runs(encoding.encode(runs.points), runs.data[:, kinds], orders, runs.noise),
        transform_options=replace(task.transform_options, warp_parameters=warps),
    )


def encoded(fitter: Fitter) -> Fitter:
    """Fit discrete inputs in the columns of their encoding."""

    def fit(task: Task) -> Candidate:
        if not task.inputs.discrete_inputs:
            return fitter(task)
        encoding = Encoding(task.inputs)
        candidate = fitter(_in_columns(task, encoding))
        is_constant = isinstance(candidate.emulator, Blend) and not candidate.emulator.parts
        return candidate if is_constant else replace(candidate, emulator=Mapped(OneHot(encoding), candidate.emulator))

    return fit
