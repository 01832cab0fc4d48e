"""Where a process is observed: on a kernel's design, less its holes, and on a border of other points."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..common import Array, UmfastError
from .border import Border, BorderSolver
from .holes import HoleSolver
from .kernels.base import Kernel
from .solver import BlockSolver, Solver, UnevenSolver

_NUGGET_STEPS = 8


@dataclass(frozen=True)
class Hyperparameters:
    """The covariance is scale * (kernel(theta) + noise). A scale of None is profiled out.

    The noise variance of each kind is (nugget + relative) * its prior variance + absolute.
    """

    theta: Array
    relative: Array
    absolute: Array
    scale: float | None = None
    nugget: float = 0.0


@dataclass(frozen=True)
class Sites:
    """A vector of observations is the kernel's, flattened, and then the border's. `missing` indexes the first.

    `shares`, for a dense kernel, is each observation's absolute noise variance over that of its kind.
    """

    kernel: Kernel
    missing: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    border: Border | None = None
    shares: Array | None = None

    @cached_property
    def kinds(self) -> Array:
        on_design = np.broadcast_to(self.kernel.kinds.astype(np.int32), self.kernel.shape).ravel()
        return on_design if self.border is None else np.concatenate([on_design, self.border.kinds])

    @property
    def size(self) -> int:
        return self.kernel.size + (0 if self.border is None else len(self.border))

    def solver(self, hyper: Hyperparameters, variances: Array) -> tuple[Solver, float]:
        """Also gives the nugget used: at least the rounding floor, and tenfold after each failed factorisation."""
        floor = np.finfo(float).eps * max(16, self.kernel.size / len(variances))
        for step in range(_NUGGET_STEPS + 1):
            nugget = float(max(hyper.nugget, floor) * 10**step)
            noise = (nugget + hyper.relative) * variances + hyper.absolute
            try:
                if self.shares is not None:
                    excess = (self.shares - 1) * hyper.absolute[self.kinds]
                    return UnevenSolver(self.kernel, hyper.theta, noise, excess), nugget
                return self._factorised(hyper.theta, noise, nugget * variances), nugget
            except np.linalg.LinAlgError:
                continue
        raise UmfastError(f"The kernel matrix is singular even with a nugget of {nugget:.1e}.")

    def _factorised(self, theta: Array, noise: Array, floor: Array) -> Solver:
        whole = BlockSolver(self.kernel, theta, noise)
        solver: Solver = whole
        if len(self.missing):
            solver = HoleSolver(whole, self.kernel, self.missing)
        return solver if self.border is None else BorderSolver(solver, self.border, theta, noise, floor)
