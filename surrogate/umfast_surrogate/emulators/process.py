"""A Gaussian process as an emulator."""

from dataclasses import dataclass

import numpy as np

from ..common import Array, UmfastError
from ..gp.border import Border
from ..gp.linalg.resources import memory_limit
from ..gp.posterior import ProcessPosterior
from ..gp.sites import Hyperparameters, Sites
from ..gp.tuning import History
from ..graph import Node
from ..inputs.joint import Inputs
from ..methods import METHODS
from ..methods.design_trees import design_tree, read_design
from ..methods.record import Layout, Method, Points
from ..stored import Tree, indices, shaped
from .base import OfAMethod, Reader, Summary, Work, read_history

_NO_VARIANCE = "The mean works here, but standard deviations need a machine with more memory"


@dataclass(frozen=True)
class Process(OfAMethod):
    """It predicts outputs that share one kernel."""

    layout: Layout
    posterior: ProcessPosterior
    history: History

    kind = "process"

    @property
    def method(self) -> Method:
        return self.layout.method

    def mean(self, t: Array) -> Array:
        return self.posterior.mean(t)

    def lowered(self, t: Node) -> Node:
        return self.posterior.lowered(t)

    @property
    def _noise(self) -> float:
        return 0.0 if self.layout.orders[0].any() else self.posterior.noise[0]

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        latent = np.zeros(len(t))
        if not noise_only:
            self.layout.require_memory(_NO_VARIANCE)
            latent = self.posterior.latent_variance(t)
        return np.outer(latent + self._noise, self.posterior.scales)

    def covariance(self, t: Array, mix: Array) -> Array:
        self.layout.require_memory(_NO_VARIANCE)
        unit = self.posterior.latent_covariance(t) + self._noise * np.eye(len(t))
        return unit * (mix * self.posterior.scales @ mix.T)

    def slopes(self, t: Array) -> Array:
        if not self.layout.method.gradients:
            raise UmfastError(
                f"A {self.layout.method.name} surrogate is discontinuous and has no derivatives. Use another method."
            )
        return self.posterior.slopes(t)

    def average(self) -> tuple[Array, Array] | None:
        return self.posterior.average() if self.layout.cost.bytes <= memory_limit() else None

    @property
    def work(self) -> Work:
        return Work(self.layout.design.size * len(self.layout.bounded), self.layout.cost.variance)

    def describe(self, inputs: Inputs) -> list[Summary]:
        kernel = f" with the kernel {self.layout.profile}" if self.method.any_points else ""
        return [Summary(list(range(len(self.posterior.scales))), 1.0, f"{self.method.name} process{kernel}")]

    def fields(self) -> Tree:
        layout, posterior = self.layout, self.posterior
        design, border = layout.design, posterior.sites.border
        return {
            "method": layout.method.name,
            "design": {"points": design.t, "sloped": design.with_gradients}
            if isinstance(design, Points)
            else design_tree(design),
            "orders": layout.orders,
            "smoothness": layout.smoothness,
            "profile": layout.profile,
            "missing": posterior.sites.missing,
            "noise_shares": posterior.sites.shares,
            "border": None if border is None else {"points": border.t, "present": border.present},
            **{name: getattr(posterior.hyper, name) for name in ("theta", "relative", "absolute", "scale", "nugget")},
            **{name: getattr(posterior, name) for name in ("means", "scales", "weights")},
            "history": self.history,
        }

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Process":
        layout = _read_layout(tree, inputs)
        sites = _read_sites(tree, layout)
        kernel = sites.kernel
        theta, (low, high) = shaped(tree["theta"], len(kernel.bounds)), np.transpose(kernel.bounds)
        if ((theta < low - 1e-9) | (theta > high + 1e-9)).any():
            raise ValueError("a hyperparameter is out of range")
        relative, absolute = (shaped(tree[name], kernel.kind_count) for name in ("relative", "absolute"))
        hyper = Hyperparameters(theta, relative, absolute, tree["scale"], float(tree["nugget"]))
        means, scales = (shaped(tree[name], outputs) for name in ("means", "scales"))
        posterior = ProcessPosterior(sites, hyper, means, scales, shaped(tree["weights"], outputs, sites.size))
        return cls(layout, posterior, read_history(tree))


def _read_layout(tree: Tree, inputs: Inputs) -> Layout:
    method, orders = METHODS[tree["method"]], shaped(tree["orders"], None, len(inputs), dtype=np.int64)
    if method.any_points:
        points = Points(shaped(tree["design"]["points"], None, len(inputs)), int(tree["design"]["sloped"]))
        if not 0 <= points.with_gradients <= points.size or not points.size:
            raise ValueError("there are more gradients than points")
        return Layout(method, points, inputs.bounded, orders, tree["smoothness"], tree["profile"])
    design = read_design(tree["design"], inputs)
    if design.method != method.name or design.size * len(orders) > tree["weights"].size:
        raise ValueError("the design does not match the weights")
    if design.points(inputs).shape != (design.size, len(inputs)):
        raise ValueError("the design does not match the inputs")
    return Layout(method, design, inputs.bounded, orders, tree["smoothness"], tree["profile"])


def _read_sites(tree: Tree, layout: Layout) -> Sites:
    kernel, border = layout.kernel(), None
    if tree["border"] is not None:
        t = shaped(tree["border"]["points"], None, len(layout.bounded))
        border = Border(kernel, t, shaped(tree["border"]["present"], len(t), kernel.kind_count, dtype=bool))
    shares = None if tree["noise_shares"] is None else shaped(tree["noise_shares"], kernel.size)
    if shares is not None and (border is not None or not layout.method.any_points):
        raise ValueError("only a dense process has a noise for each run")
    return Sites(kernel, indices(tree["missing"], kernel.size), border, shares)
