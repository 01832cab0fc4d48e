"""fastgps on a problem, with as many threads as umfast has."""

from typing import Any

import fastgps
import numpy as np
import qmcpy
import torch

from umfast_surrogate.common import Array
from umfast_surrogate.gp.linalg.threads import THREADS
from umfast_surrogate.runs import first_orders
from umfast_surrogate.transforms import Boxed

from .problems import Problem

torch.set_default_dtype(torch.float64)
torch.set_num_threads(THREADS)


class FastGP:
    """Works on the unit cube, with standardised data. `tent` is its baker transform."""

    def __init__(self, problem: Problem, nodes: int, gradients: bool, smoothness: int = 2, tent: bool = False) -> None:
        self.inputs, size = problem.inputs, len(problem.inputs)
        kernel: Any = qmcpy.KernelShiftInvar(
            size, alpha=smoothness, lengthscales=0.5 / size * torch.ones(size), torchify=True
        )
        orders = list(torch.from_numpy(first_orders(size, gradients)))
        lattices = [qmcpy.Lattice(size, seed=7) for _ in orders]
        if gradients:
            kernel = qmcpy.KernelMultiTaskDerivs(kernel, num_tasks=len(orders))
            self.gp = fastgps.FastGPLattice(kernel, lattices, derivatives=orders, noise=1e-10)
        else:
            self.gp = fastgps.FastGPLattice(kernel, lattices[0], noise=1e-10)
        u = self.gp.get_x_next(nodes, task=0).numpy()
        self._tent, self._box = tent, Boxed(self.inputs.bounded)
        self.points = self.inputs.quantile(1 - abs(2 * u - 1) if tent else u)
        batch = problem.run(self.points, gradients)
        self._offset, self._spread = batch.values.mean(), batch.values.std()
        data = [batch.values[:, 0] - self._offset]
        if gradients:
            slopes = self.inputs.slopes(self.points)[0] * self._box.slope(self.inputs.to_standard(self.points))
            stretch = (np.where(u < 0.5, 4, -4) if tent else 2) / slopes
            data += list((batch.jacobians[:, 0] * stretch).T)
        for task, column in enumerate(data):
            self.gp.add_y_next(torch.from_numpy(column / self._spread), task=task)
        # With derivatives the cubature variance is 0, which ends fit() after one step. This disables
        # that stop, and also spares each step the cost of the variance.
        self.gp.post_cubature_var = lambda *_, **__: torch.ones(1)

    def fit(self, steps: int) -> None:
        self.gp.fit(iterations=steps, stop_crit_wait_iterations=np.inf, verbose=0)

    def _unit(self, x: Array) -> Any:
        return torch.from_numpy((self._box.forward(self.inputs.to_standard(x)) + 1) / (4 if self._tent else 2))

    def mean(self, x: Array) -> Array:
        """With the tent, the average over its two halves."""
        pieces = self._unit(x).split(16)
        mean = torch.cat([self.gp.post_mean(u, task=0) for u in pieces])
        if self._tent:
            mean = (mean + torch.cat([self.gp.post_mean(1 - u, task=0) for u in pieces])) / 2
        return self._offset + self._spread * mean.numpy()

    def variance(self, x: Array) -> Array:
        return torch.cat([self.gp.post_var(u, task=0) for u in self._unit(x).split(16)]).numpy()
