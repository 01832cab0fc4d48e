"""Which observation of a method's kernel each run is. Runs are in the kernel's coordinates."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..common import Array
from ..gp.border import THIN_SHARE, Border
from ..gp.kernels.base import Kernel
from ..gp.likelihood import Observations
from ..gp.linalg.resources import memory_limit
from ..gp.sites import Sites
from ..runs import Runs
from .record import Layout, Points

_LARGEST_BORDER = 2**27  # its observations times all observations, which is the memory that it takes
_LARGEST_BORDERED = 2**20  # observations; beside more, the few runs that would fit in memory add nothing
_LARGE = 2**14  # Beside more observations, a border with every derivative takes longer than the rest of the fit.
_SLIGHT = 0.01  # The derivatives that are then left out have this share of the gradients' sum of squares.


@dataclass(frozen=True)
class Placement:
    """`rows[i]` is the run at node i, or -1 for none; `others` are the runs on the border."""

    layout: Layout
    sites: Sites
    rows: Array
    others: Array
    count: int  # of all runs

    def arrange(self, data: Array) -> Array:
        """Return the runs' data as (outputs, observations)."""
        arranged = self.sites.kernel.arrange(data[self.rows]).reshape(data.shape[2], -1)
        arranged[:, self.sites.missing] = 0.0
        if self.sites.border is None:
            return arranged
        return np.hstack([arranged, self.sites.border.arrange(data[self.others], self.layout.orders)])

    def observations(self, runs: Runs) -> Observations:
        """For a method on any points, the nodes move to the runs' points."""
        sites = self.sites
        if self.layout.method.any_points:
            sites = replace(sites, kernel=sites.kernel.moved(runs.points[self.rows]))
        return Observations(sites, self.arrange(runs.data), runs.has_values)

    def with_noise_shares(self, shares: Array) -> "Placement":
        """Return a dense placement in which each run's value has this share of the values' noise variance."""
        return replace(
            self, sites=replace(self.sites, shares=np.where(self.sites.kinds == 0, shares[self.run_of], 1.0))
        )

    @cached_property
    def run_of(self) -> Array:
        """The run of each observation, and -1 at a hole."""
        kernel, border = self.sites.kernel, self.sites.border
        runs = self.rows[np.broadcast_to(kernel.node_of, kernel.shape).ravel()]
        runs[self.sites.missing] = -1
        return runs if border is None else np.concatenate([runs, self.others[border.points]])

    @cached_property
    def transpose(self) -> sparse.csc_array:
        """The transpose of `arrange`, as a map to data with its first two axes flattened."""
        kinds, parts = len(self.layout.orders), []
        for kind, unit in enumerate(np.eye(kinds)):
            (factors,) = self.arrange(np.broadcast_to(unit[:, None], (self.count, kinds, 1)))
            used = np.flatnonzero(factors)
            parts.append((factors[used], used, self.run_of[used] * kinds + kind))
        factors, observations, data = map(np.concatenate, zip(*parts))
        return sparse.csc_array((factors, (data, observations)), (self.count * kinds, self.sites.size))


def any_points(layout: Layout, runs: Runs) -> tuple[Layout, Array]:
    """Return the layout on the runs that have a value, and their rows: those with a whole gradient first."""
    with_gradients = runs.complete & (runs.has_derivatives)
    rows = np.concatenate([np.flatnonzero(with_gradients), np.flatnonzero(runs.valued & ~with_gradients)])
    return replace(layout, design=Points(runs.points[rows], int(with_gradients.sum()))), rows


def _worth_bordering(kernel: Kernel, runs: Runs) -> Array:
    """Return `Border.present`. A large design does without slight derivatives, and without all of a thin border's."""
    border = Border.of(kernel, runs.points, runs.data, runs.orders)
    if kernel.size <= _LARGE or not (runs.has_values and border.present[:, 1:].any()):
        return border.present
    squares = border.arrange(runs.data, runs.orders) ** 2 * (border.kinds > 0)
    shares = np.bincount(border.kinds, (squares / (squares.sum(axis=1, keepdims=True) + 1e-300)).max(axis=0))
    rising = np.argsort(shares)
    is_thin = len(border) < THIN_SHARE * kernel.size
    dropped = rising[(rising > 0) & (is_thin | (np.cumsum(shares[rising]) < _SLIGHT))]
    return border.present & ~np.isin(range(border.present.shape[1]), dropped)


def place(layout: Layout, runs: Runs, node: Array, bordered: bool = True) -> Placement:
    """`node` is each run's node in the design, or -1. The others border the design, as far as memory allows."""
    nothing = np.zeros(0, np.int64)
    if layout.method.any_points:
        layout, rows = any_points(layout, runs)
        return Placement(layout, Sites(layout.kernel()), rows, nothing, len(runs))
    kernel, rows = layout.kernel(), np.full(layout.design.size, -1)
    on_design = (node >= 0) & (node < len(rows))
    rows[node[on_design]] = np.flatnonzero(on_design)
    absent = ~np.isfinite(runs.data[:, :, :1])[rows] | (rows < 0)[:, None, None]
    missing = np.flatnonzero(np.isnan(kernel.arrange(np.where(absent, np.nan, 0.0)))) if absent.any() else nothing
    others, border = np.flatnonzero(~on_design) if bordered else nothing, None
    if len(others) and kernel.size <= _LARGEST_BORDERED:
        present = _worth_bordering(kernel, runs[others])
        counts = np.cumsum(present.sum(axis=1))
        joins = present.any(axis=1) & (counts * (kernel.size + counts) <= min(_LARGEST_BORDER, memory_limit() / 16))
        others = others[joins]
        border = Border(kernel, runs.points[others], present[joins]) if len(others) else None
    return Placement(layout, Sites(kernel, missing, border), rows, others if border else nothing, len(runs))
