"""What a fit from a model is to do, checked before any run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import design_size
from umfast_surrogate.fitting.fit import Problem
from umfast_surrogate.fitting.options import MANY_OUTPUTS, Options
from umfast_surrogate.fitting.result import Fit, Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Signature, plain_config
from umfast_surrogate.runs import values_or_whole_gradient

from .sampler import Sampler
from .source import Source

_LARGEST_JACOBIANS = 2**26  # numbers, over all nodes


@dataclass(frozen=True)
class Budget:
    """Either the design's nodes, besides which there are validation runs, or the total of all runs."""

    size: int
    total: bool

    @classmethod
    def of(cls, nodes: int | None, runs: int | None) -> "Budget":
        if nodes is not None and runs is not None:
            raise UmfastError("Give either the total of runs (--runs) or the design's nodes (-n), not both.")
        if runs is not None:
            return cls(runs, total=True)
        if nodes is None:
            raise UmfastError("Give the total of model runs, like --runs 200, or the design's nodes, like -n 256.")
        return cls(nodes, total=False)


@dataclass(frozen=True)
class Job:
    """With `gradients`, every node gets a Jacobian."""

    problem: Problem
    budget: Budget
    gradients: bool
    discretisation_variance: list[float] | None = None
    previous: Fit | None = None


def gradients_at_nodes(problem: Problem, budget: Budget, signature: Signature) -> bool:
    """A field's Jacobian is taken only where a few tangents give it."""
    options, nodes = problem.options, budget.size
    if not (options.gradients and signature.differentiable):
        return False
    if problem.drops_inputs(nodes):
        affordable = nodes * signature.inputs * sum(problem.origin.output_sizes) <= _LARGEST_JACOBIANS
        return budget.total and signature.gradient and affordable and problem.can_project()
    if options.named and not options.named.gradients:
        return False
    cheap = signature.apply_jacobian and nodes * signature.inputs * signature.outputs <= _LARGEST_JACOBIANS
    return cheap or sum(problem.origin.output_sizes) <= MANY_OUTPUTS


def origin_of(source: Source, inputs: Inputs) -> Origin:
    """Raises unless the inputs suit the model."""
    signature = source.signature
    if len(inputs.all_names) != signature.inputs:
        raise UmfastError(
            f"The inputs describe {len(inputs.all_names)} numbers, but model '{source.name}' takes {signature.inputs} "
            f"(vectors of sizes {list(signature.input_sizes)})."
        )
    if not signature.outputs:
        raise UmfastError(f"Model '{source.name}' has no outputs.")
    return Origin(source.name, [*signature.input_sizes], [*signature.output_sizes], source.description.full_config)


def new_job(
    sampler: Sampler,
    inputs: Inputs,
    options: Options,
    budget: Budget,
    discretisation: Array | None,
    outputs: Any = None,
) -> Job:
    """`discretisation` is each output's RMS discretisation error, which is also where fitted noise starts."""
    origin, signature = origin_of(sampler.source, inputs).with_outputs(outputs, inputs), sampler.source.signature
    if discretisation is not None:
        discretisation = discretisation[origin.chosen or slice(None)]
        options = replace(options, noise=replace(options.noise, starting=float(discretisation.max())))
    if not budget.total:
        budget = replace(budget, size=design_size(budget.size, sampler.reporter.note))
    problem, variance = (
        Problem(inputs, options, origin),
        None if discretisation is None else (discretisation**2).tolist(),
    )
    return Job(problem, budget, gradients_at_nodes(problem, budget, signature), variance)


def require_same_model(source: Source, origin: Origin, gradients: bool, adjoints: bool = False) -> None:
    """As far as can be told without a run."""
    signature, config = source.signature, source.description.full_config
    if signature.shape != (origin.all_outputs, sum(origin.input_sizes)):
        raise UmfastError(f"Model '{source.name}' does not have the sizes of the surrogate's model '{origin.name}'.")
    if (gradients and not signature.differentiable) or (adjoints and not signature.gradient):
        raise UmfastError(f"The surrogate uses gradients, but model '{source.name}' offers none.")
    if any(plain_config(config.get(key)) != plain_config(value) for key, value in origin.config.items()):
        raise UmfastError(f"The model's config {config} is not the surrogate's, {origin.config}.")


def growth_job(sampler: Sampler, previous: Fit, budget: Budget, tolerance: float | None) -> Job:
    if isinstance(budget.size, Sequence):
        raise UmfastError("A list of runs goes with a surrogate from levels, and this one has none.")
    if not values_or_whole_gradient(previous.runs.orders):
        raise UmfastError("Only a surrogate of values, with or without whole gradients, can be grown.")
    if not budget.total:
        budget = replace(budget, size=design_size(budget.size, sampler.reporter.note))
    held, unit = (previous.total_runs, "runs") if budget.total else (previous.nodes, "nodes")
    if budget.size < held:
        raise UmfastError(f"The surrogate has {held} {unit} already; the budget is the total, old and new.")
    require_same_model(sampler.source, previous.origin, previous.uses_gradients, bool(previous.record.adjoint_solves))
    problem = Problem(previous.inputs, replace(previous.options, tolerance=tolerance), previous.origin)
    return Job(problem, budget, len(previous.runs.orders) > 1, previous.record.discretisation_variance, previous)
