"""A fitted surrogate: what users hold, save and serve."""

import re
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from . import __version__
from .common import Array, UmfastError
from .designs.base import Design
from .emulators.base import Emulator
from .emulators.reduced import Reduced
from .files.atomic import PathLike
from .fitting.assessment import Assessment
from .fitting.options import Options
from .inputs.joint import Inputs
from .runs import Runs

_LARGEST_COVARIANCE = 2**27  # numbers


@dataclass(frozen=True)
class Origin:
    """The model that was sampled. `config` has its defaults filled in where the model told them."""

    name: str
    input_sizes: list[int]
    output_sizes: list[int]
    config: dict[str, Any] = field(default_factory=dict)
    output_names: list[str] = field(default_factory=list)
    version: str = __version__


@dataclass(frozen=True)
class Record:
    """How the fit went. `growth` has [nodes, error] for each size fitted, `failures` each input and reason."""

    growth: list[list[Any]] = field(default_factory=list)
    failures: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    tolerance_met: bool | None = None
    selection_runs: int = 0
    adjoint_solves: int = 0
    leave_one_out: float | None = None
    relative_error: float | None = None
    discretisation_variance: list[float] | None = None


@dataclass(frozen=True, repr=False, eq=False)
class Surrogate:
    """Points X are (points, inputs), in the user's units. The fields are internal; use the methods."""

    emulator: Emulator
    assessment: Assessment
    design: Design
    runs: Runs
    validation: Runs
    options: Options
    origin: Origin
    record: Record

    def __repr__(self) -> str:
        return f"<Surrogate of {self.origin.name!r}: {self.method}, {self.nodes} nodes, error {self.error}>"

    @property
    def inputs(self) -> Inputs:
        return self.emulator.inputs

    @cached_property
    def output_names(self) -> list[str]:
        count = self.runs.data.shape[2]
        taken = any(re.fullmatch(r"y\d*", name, re.IGNORECASE) for name in self.inputs.names)
        stem = "output" if taken else "y"
        return self.origin.output_names or ([stem] if count == 1 else [f"{stem}{k + 1}" for k in range(count)])

    @property
    def method(self) -> str:
        return self.emulator.layout.method

    @property
    def nodes(self) -> int:
        return len(self.runs)

    @property
    def error(self) -> float | None:
        """The RMS error on independent validation runs, divided by their standard deviation."""
        return self.assessment.error

    def mean(self, X: Any) -> Array:
        """The prediction, (points, outputs)."""
        return self.emulator.mean(self.inputs.checked(X))

    def std(self, X: Any) -> Array:
        """Of a new model run about the mean, (points, outputs). 1.96 of them hold 95 % of the runs."""
        std = np.sqrt(self.emulator.variance(self.inputs.checked(X)))
        return np.hypot(self.assessment.scale * std, self.assessment.floor)

    def _to_outputs(self, derivatives: Array) -> Array:
        return derivatives if self.emulator.basis is None else self.emulator.basis.T @ derivatives

    def gradient(self, X: Any) -> Array:
        """The mean's derivatives, (points, outputs, inputs)."""
        return self._to_outputs(self.emulator.jacobian(self.inputs.checked(X)))

    def hessian_action(self, X: Any, vec: Any) -> Array:
        """Each output's Hessian times `vec`, which is (inputs,) or like X: (points, outputs, inputs)."""
        x = self.inputs.checked(X)
        try:
            direction = np.broadcast_to(np.asarray(vec, dtype=float), x.shape)
        except ValueError:
            raise UmfastError(f"vec must have shape ({x.shape[1]},) or {x.shape}.") from None
        return self._to_outputs(self.emulator.hessian_action(x, direction))

    def covariance(self, X: Any) -> Array:
        """Between the points, (outputs, points, points). Its diagonal is std squared."""
        x, scale, floor = self.inputs.checked(X), self.assessment.scale, self.assessment.floor
        if len(x) * max(len(x) * len(scale), self.emulator.layout.observations) > _LARGEST_COVARIANCE:
            raise UmfastError(f"A covariance at {len(x)} points would take over 1 GB. Use fewer points, or std.")
        own = (self.emulator.covariance(x, k) for k in range(len(scale)))
        return np.array([a**2 * matrix + b**2 * np.eye(len(x)) for a, b, matrix in zip(scale, floor, own)])

    def sample(self, X: Any, count: int = 1, seed: int | None = None) -> Array:
        """Joint draws at the points, (count, points, outputs). Outputs are drawn independently."""
        values, vectors = np.linalg.eigh(self.covariance(X))
        normals = np.random.default_rng(seed).standard_normal((*values.shape, count))
        return self.mean(X) + (vectors @ (np.sqrt(np.maximum(values, 0))[:, :, None] * normals)).T

    def save(self, path: PathLike) -> None:
        """Write a surrogate file, atomically."""
        from .files.surrogate_file import save

        save(self, path)

    def info(self) -> dict[str, Any]:
        """What `umfast info --json` prints."""
        emulator, record, processes = self.emulator, self.record, self.emulator.processes
        measured = self.error is not None
        reduction = None
        if isinstance(emulator, Reduced):
            reduction = {
                "components": None if emulator.basis is None else len(emulator.basis),
                "leading_inputs": emulator.kept,
                "adjoint_solves": record.adjoint_solves,
                "relative_error": record.relative_error,
                "leave_one_out": record.leave_one_out,
            }
        return {
            "name": self.origin.name,
            "method": self.method,
            "design": self.design.method,
            "kernel": emulator.layout.profile if self.method == "dense" else None,
            "nodes": self.nodes,
            "gradients": bool(self.runs.orders.any() or record.adjoint_solves),
            "error": self.error,
            "errors": self.assessment.errors.tolist() if measured else None,
            "validation_runs": len(self.validation) - record.selection_runs,
            "selection_runs": record.selection_runs,
            "tolerance": self.options.tolerance,
            "tolerance_met": record.tolerance_met,
            "growth": [{"nodes": nodes, "error": error} for nodes, error in record.growth],
            "noise": np.sqrt(processes.noise_variance).tolist(),
            "nugget": max((group.posterior.hyper.nugget for group in processes.groups), default=0.0),
            "tuning": [[list(step) for step in group.history] for group in processes.groups],
            "discretisation_variance": record.discretisation_variance,
            "reduction": reduction,
            "inputs": str(self.inputs),
            "outputs": list(self.output_names),
            "input_sizes": self.origin.input_sizes,
            "output_sizes": self.origin.output_sizes,
            "config": self.origin.config,
            "seed": self.options.seed,
            "version": self.origin.version,
            "failures": record.failures,
            "warnings": record.warnings,
        }
