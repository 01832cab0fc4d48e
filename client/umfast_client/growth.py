"""Building a surrogate from a model: sample, fit, and double the design until it is good enough."""

from dataclasses import dataclass, replace

import numpy as np

from umfast_surrogate.common import Array, UmfastError
from umfast_surrogate.designs import design_size, validation_count, validation_points
from umfast_surrogate.designs.base import Design, Scattered
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.fitting.fit import Problem, fit_runs, with_failures
from umfast_surrogate.fitting.options import Options
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.protocol.calls import Request, plain_config
from umfast_surrogate.runs import Runs, first_orders, values_or_whole_gradient
from umfast_surrogate.surrogate import Origin, Surrogate

from .gradient_check import CHECKED_NODES, check_gradients
from .resuming import attach_journal, closing_journal, digest, reproduces
from .sampler import Sampler


@dataclass(frozen=True)
class Job:
    """`design` has the size of the budget. With `gradients`, every node gets a Jacobian."""

    problem: Problem
    design: Design
    gradients: bool
    discretisation_variance: list[float] | None = None
    previous: Surrogate | None = None


def new_job(sampler: Sampler, inputs: Inputs, options: Options, nodes: int, discretisation: Array | None) -> Job:
    """`discretisation` is each output's RMS discretisation error, which is also where fitted noise starts."""
    source, signature = sampler.source, sampler.source.signature
    if len(inputs) != signature.inputs:
        raise UmfastError(
            f"The inputs describe {len(inputs)} numbers, but model '{source.name}' takes {signature.inputs} "
            f"(vectors of sizes {list(signature.input_sizes)})."
        )
    if not signature.outputs:
        raise UmfastError(f"Model '{source.name}' has no outputs.")
    if discretisation is not None:
        options = replace(options, noise=replace(options.noise, starting=float(discretisation.max())))
    design = options.design(inputs, design_size(nodes, sampler.reporter.note))
    origin = Origin(source.name, [*signature.input_sizes], [*signature.output_sizes], source.description.full_config)
    variance = None if discretisation is None else (discretisation**2).tolist()
    return Job(Problem(inputs, options, origin), design, options.gradients_at_nodes(design, signature), variance)


def growth_job(sampler: Sampler, previous: Surrogate, nodes: int, tolerance: float | None) -> Job:
    source, origin, runs = sampler.source, previous.origin, previous.runs
    gradients = len(runs.orders) > 1
    if isinstance(previous.design, Scattered) or not values_or_whole_gradient(runs.orders):
        raise UmfastError("Only a surrogate on a umfast design, with values or whole gradients, can be grown.")
    size = design_size(nodes, sampler.reporter.note)
    if size < previous.nodes:
        raise UmfastError(f"The surrogate has {previous.nodes} nodes already; the budget is the total, old and new.")
    if source.signature.shape != (sum(origin.output_sizes), len(previous.inputs)):
        raise UmfastError(f"Model '{source.name}' does not have the sizes of the surrogate's model '{origin.name}'.")
    if (gradients or previous.record.adjoint_solves) and not source.signature.differentiable:
        raise UmfastError(f"The surrogate uses gradients, but model '{source.name}' offers none.")
    config = source.description.full_config
    if any(plain_config(config.get(key)) != plain_config(value) for key, value in origin.config.items()):
        raise UmfastError(f"The model's config {config} is not the surrogate's, {origin.config}.")
    problem = Problem(previous.inputs, replace(previous.options, tolerance=tolerance), origin)
    return Job(problem, previous.design.resized(size), gradients, previous.record.discretisation_variance, previous)


def _sizes(job: Job) -> list[int]:
    """The design sizes to fit, until one meets the tolerance."""
    budget = job.design.size
    if job.problem.options.tolerance is None or job.problem.searches(job.design, job.gradients):
        return [budget]
    first = job.previous.nodes if job.previous else min(budget, max(32, 4 * len(job.problem.inputs)))
    return [1 << bits for bits in range((first - 1).bit_length(), budget.bit_length())]


def _restore(sampler: Sampler, job: Job, previous: Surrogate) -> None:
    """Put the earlier surrogate's runs into the streams, once the model has shown that it is the same."""
    runs = previous.runs
    k = int(runs.complete.argmax())
    rounding = 1e-3 * np.nanstd(runs.values, axis=0)  # the runs may have come through a table
    if not reproduces(sampler.source, runs.points[k], runs.values[k], Request(), rounding):
        raise UmfastError(
            f"Model '{sampler.source.name}' does not reproduce the surrogate's runs: it is another model."
        )
    results = sampler.stream("nodes", runs.points, Request(jacobian=job.gradients)).results
    results.values[:], results.jacobians[:] = (
        runs.values,
        runs.data[:, 1:].transpose(0, 2, 1).reshape(results.jacobians.shape),
    )
    options, held = job.problem.options, previous.validation
    if options.validate != 0:
        # They stay first, whatever they are: failures and tables can leave them out of their sequence.
        held = held[~held.at_points_of(runs)]
        sampler.stream("validation", held.points, Request()).results.values[:] = held.values


def _sample(sampler: Sampler, job: Job, design: Design, check: bool) -> tuple[Runs, Runs]:
    inputs, options = job.problem.inputs, job.problem.options
    points, request = design.points(inputs), Request(jacobian=job.gradients)
    if check and job.gradients:
        first = points[:CHECKED_NODES]
        sampler.reporter.begin("Checking the gradient")
        check_gradients(sampler, inputs, first, sampler.run("nodes", first, request), options.seed)
    batch = sampler.run("nodes", points, request, f"Running {design.size} nodes")
    derivatives = batch.jacobians.transpose(0, 2, 1) if job.gradients else batch.values[:, None][:, :0]
    data = np.concatenate([batch.values[:, None], derivatives], axis=1)
    fresh = validation_points(inputs, validation_count(design.size, options.validate), options.seed)
    if job.previous and "validation" in sampler.streams:
        earlier = sampler.streams["validation"].points
        seen = np.isclose(fresh[:, None, 0], earlier[:, 0], rtol=1e-9, atol=0).any(axis=1)
        fresh = np.vstack([earlier, fresh[~seen]])[: max(len(fresh), len(earlier))]
    values = sampler.run("validation", fresh, Request(), "Running validation points").values
    data[~np.isfinite(data)] = np.nan
    return Runs(points, data, first_orders(len(inputs), job.gradients)), Runs.of_values(fresh, values)


def _with_probe(sampler: Sampler, problem: Problem) -> Problem:
    def probe(points: Array, sens: Array | None) -> Array:
        name = "adjoints" if sens is None else f"adjoints {digest(sens)}"
        batch = sampler.run(name, points, Request(jacobian=True, sens=sens), "Running adjoints")
        check_gradients(sampler, problem.inputs, points[:1], batch, problem.options.seed, sens)
        sampler.reporter.begin("Fitting")
        return batch.jacobians

    return replace(problem, probe=probe) if problem.options.gradients and sampler.source.signature.gradient else problem


def _announce(sampler: Sampler, job: Job) -> None:
    problem, size, note = job.problem, job.design.size, sampler.reporter.note
    options, (outputs, inputs) = problem.options, sampler.source.signature.shape
    most = "up to " * (len(_sizes(job)) > 1)
    check = f" and {2 * min(size, CHECKED_NODES)} runs to check the gradient" * (job.gradients and not job.previous)
    note(
        f"Sampling '{sampler.source.name}' at {most}{size} {job.design.method} nodes "
        f"{'with' if job.gradients else 'without'} gradients, "
        f"plus {most}{validation_count(size, options.validate)} validation runs{check}."
    )
    if problem.reduces(size):
        kept = options.kept_inputs(inputs, size)
        parts = [f"the {outputs} outputs to principal components"] * options.reduces_outputs(outputs)
        parts += [f"the {inputs} inputs to the leading {kept} or fewer"] * (kept < inputs)
        adjoints = ", with adjoint solves for a trend in all inputs" * (kept < inputs and problem.probe is not None)
        note(f"Reducing {' and '.join(parts)}{adjoints}.")


def build(sampler: Sampler, job: Job, output: PathLike | None) -> Surrogate:
    """With `output`, runs are journalled beside it and the surrogate is saved there."""
    job = replace(job, problem=_with_probe(sampler, job.problem))
    inputs, options = job.problem.inputs, job.problem.options
    options.check(job.design, inputs, job.gradients)
    with closing_journal(sampler):
        _announce(sampler, job)
        if output is not None:
            nodes = inputs.to_standard(job.design.resized(16).points(inputs))
            attach_journal(sampler, output, {"inputs": str(inputs), "nodes": digest(nodes)}, "nodes")
        growth = []
        if job.previous:
            _restore(sampler, job, job.previous)
            growth = [step for step in job.previous.record.growth if step[0] < _sizes(job)[0]]
        for size in _sizes(job):
            design = job.design.resized(size)
            runs, validation = _sample(sampler, job, design, check=not (growth or job.previous))
            sampler.reporter.begin("Fitting")
            surrogate = fit_runs(job.problem, design, runs, validation)
            growth += surrogate.record.growth
            met = surrogate.record.tolerance_met
            if met is None and options.tolerance is not None:
                met = surrogate.error is not None and surrogate.error < options.tolerance
                sampler.reporter.note(f"{size} nodes: error {surrogate.error or 0:.2g}.")
            if met and surrogate.emulator.processes.groups:  # runs that are all alike may have missed a peak
                break
        variance = job.discretisation_variance
        record = replace(surrogate.record, growth=growth, tolerance_met=met, discretisation_variance=variance)
        surrogate = with_failures(
            replace(surrogate, record=record), sampler.failures("nodes", "validation", "adjoints")
        )
        if output is not None:
            surrogate.save(output)
    return surrogate
