"""Matching a request to what a model offers, before any run."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from umfast_client.execution.source import Source
from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.fitting.options import MANY_OUTPUTS, Options
from umfast_surrogate.fitting.planning import Size
from umfast_surrogate.fitting.problem import Problem
from umfast_surrogate.fitting.result import Fit, Origin
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Signature, plain_config
from umfast_surrogate.runs import values_or_whole_gradient
from umfast_surrogate.strategies.by_nodes import ByNodes
from umfast_surrogate.strategies.by_runs import ByRuns
from umfast_surrogate.strategies.fitting import FitRequest, FittingStrategy

_LARGEST_JACOBIANS = 2**26  # The most numbers in the Jacobians of all nodes, which take half a gigabyte.


def fitting_strategy(request: FitRequest, size: Size) -> FittingStrategy:
    return ByRuns(request) if size.total else ByNodes(request)


def gradients_at_nodes(problem: Problem, size: Size, signature: Signature) -> bool:
    """Say whether every node gets a Jacobian. A field's is taken only where a few tangents give it."""
    options, nodes = problem.options, size.count
    if not (options.gradients and signature.differentiable) or problem.inputs.discrete.all():
        return False
    if problem.drops_inputs(nodes):
        affordable = nodes * signature.inputs * sum(problem.origin.output_sizes) <= _LARGEST_JACOBIANS
        return size.total and signature.gradient and affordable and problem.can_project()
    if options.named and not options.named.gradients:
        return False
    cheap = signature.apply_jacobian and nodes * signature.inputs * signature.outputs <= _LARGEST_JACOBIANS
    return cheap or sum(problem.origin.output_sizes) <= MANY_OUTPUTS


def origin_of(source: Source, inputs: Inputs) -> Origin:
    """Describe the model for the result's file. Raise unless the inputs suit it."""
    signature = source.signature
    if len(inputs.all_names) != signature.inputs:
        raise UmfastError(
            f"The inputs describe {len(inputs.all_names)} numbers, but model '{source.name}' takes {signature.inputs} "
            f"(vectors of sizes {list(signature.input_sizes)})."
        )
    if not signature.outputs:
        raise UmfastError(f"Model '{source.name}' has no outputs.")
    config, names = source.description.full_config, list(source.description.output_names)
    sizes = list(signature.input_sizes), list(signature.output_sizes)
    return Origin(source.name, *sizes, config, names, named_by_model=bool(names))


def _offers_adjoints(options: Options, signature: Signature, gradients: bool) -> bool:
    return options.gradients and signature.gradient and not gradients


def new_fit(
    source: Source, inputs: Inputs, options: Options, size: Size, discretisation: Array | None, outputs: Any
) -> FitRequest:
    """`discretisation` is each output's RMS discretisation error, which is also where a fitted noise starts."""
    origin, variance = origin_of(source, inputs).with_outputs(outputs, inputs), None
    if discretisation is not None:
        discretisation = discretisation[origin.chosen or slice(None)]
        options = replace(options, noise=replace(options.noise, starting=float(discretisation.max())))
        variance = (discretisation**2).tolist()
    problem = Problem(inputs, options, origin)
    gradients = gradients_at_nodes(problem, size, source.signature)
    return FitRequest(problem, size.count, gradients, _offers_adjoints(options, source.signature, gradients), variance)


def require_same_model(source: Source, origin: Origin, gradients: bool, adjoints: bool = False) -> None:
    """Raise if it can be told without a run that this is not the model of an earlier result."""
    signature, config = source.signature, source.description.full_config
    if signature.shape != (origin.all_outputs, sum(origin.input_sizes)):
        raise UmfastError(f"Model '{source.name}' does not have the sizes of the surrogate's model '{origin.name}'.")
    if (gradients and not signature.differentiable) or (adjoints and not signature.gradient):
        raise UmfastError(f"The surrogate uses gradients, but model '{source.name}' offers none.")
    if any(plain_config(config.get(key)) != plain_config(value) for key, value in origin.config.items()):
        raise UmfastError(f"The model's config {config} is not the surrogate's, {origin.config}.")


def grown_fit(source: Source, previous: Fit, size: Size, tolerance: float | None) -> FitRequest:
    if isinstance(size.count, Sequence):
        raise UmfastError("A list of runs goes with a multi-fidelity surrogate, and this is not one.")
    if not values_or_whole_gradient(previous.runs.orders):
        raise UmfastError("Only a surrogate of values, with or without whole gradients, can be grown.")
    held, unit = (previous.total_runs, "runs") if size.total else (previous.nodes, "nodes")
    if size.count < held:
        raise UmfastError(f"The surrogate has {held} {unit} already; the budget is the total, old and new.")
    require_same_model(source, previous.origin, previous.uses_gradients, bool(previous.record.adjoint_solves))
    origin = replace(previous.origin, from_table=False)
    problem = Problem(previous.inputs, replace(previous.options, tolerance=tolerance), origin)
    gradients = previous.runs.has_derivatives
    adjoints = _offers_adjoints(problem.options, source.signature, gradients)
    return FitRequest(problem, size.count, gradients, adjoints, previous.record.discretisation_variance, previous)
