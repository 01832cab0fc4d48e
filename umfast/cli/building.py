"""Commands that run a model or plan its runs: fit, grow, design and calibrate."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import umfast
from umfast_surrogate.reports import calibrations, optima, posteriors, surrogates

from . import options as shared
from . import printing
from .run_flags import RunFlags, correlation_table, json_object, note, numbers, takes_run_flags


def repeat_refine(arguments: list[str]) -> list[str]:
    """Turn `--refine a b` into `--refine a --refine b`, the only form that the parser knows."""
    result: list[str] = []
    for argument in arguments:
        is_key = not argument.startswith("-") and ":" not in argument
        result += ["--refine", argument] if result[-2:-1] == ["--refine"] and is_key else [argument]
    return result


def _noise(text: str | None) -> tuple[float | None, list[str]]:
    """A level, or the names of columns."""
    try:
        return None if text is None else float(text), []
    except ValueError:
        return None, [name.strip() for name in str(text).split(",")]


@takes_run_flags()
def fit(
    output: Annotated[Path, Option("-o", metavar="FILE", help="The surrogate file to write.")],
    sources: Annotated[list[str] | None, Argument(metavar="SOURCE...", help=shared.SOURCE_HELP)] = None,
    runs: shared.RunsByLevel = None,
    nodes: shared.Nodes = None,
    data: Annotated[
        list[Path] | None,
        Option(metavar="TABLE", help="Fit the runs in this table, in place of a SOURCE. Several lie side by side."),
    ] = None,
    coarse: Annotated[
        list[Path] | None,
        Option(metavar="TABLE", help="Use these runs of a cheaper model too. Give one for each, the coarsest first."),
    ] = None,
    inputs: shared.Spec = None,
    method: shared.Method = "auto",
    no_gradients: shared.NoGradients = False,
    tolerance: shared.Tolerance = None,
    validate: shared.Validate = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    wanted: Annotated[
        list[str] | None, Option("--output", metavar="NAME", help="An output to fit [default: all].")
    ] = None,
    levels: shared.Levels = None,
    costs: Annotated[
        str | None, Option(metavar="C,C,...", help="What a run costs at each level [default: timed].")
    ] = None,
    correlation: shared.Correlation = None,
    noise: Annotated[
        str | None,
        Option(
            metavar="SD|COLUMNS",
            help="The standard deviation of the values' noise, or the table's columns that hold it [default: fitted].",
        ),
    ] = None,
    gradient_noise: Annotated[
        float | None, Option(metavar="SD", help="The standard deviation of the derivatives' noise [default: fitted].")
    ] = None,
    smoothness: Annotated[int, Option(metavar="N", help="The kernel's smoothness, 1 to 4, for periodic and tent.")] = 2,
    kernel: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Fit only this candidate: se, matern52, multiquadric, product-se, product-matern52 or polynomial.",
        ),
    ] = None,
    transform: Annotated[
        str,
        Option(
            metavar="LIST",
            help="The Box-Cox power, bounds and input warps: auto, none, log, 'between(0,1)', or a list like "
            "'output=0.5, inputs=none, depth=log'.",
        ),
    ] = "auto",
    components: Annotated[int | None, Option(metavar="R", help="Reduce the outputs to R principal components.")] = None,
    leading: Annotated[int | None, Option(metavar="D", help="Reduce the inputs to the first D.")] = None,
    interactions: Annotated[int, Option(metavar="L", help="Give the first L inputs a quadratic trend.")] = 0,
    calibration: Annotated[
        Path | None, Option(metavar="FILE", help="Store the discretisation error that umfast calibrate has bounded.")
    ] = None,
    *,
    run: RunFlags,
) -> None:
    """Fit a surrogate to a model, or to a table of runs.

    A model needs --runs, and --inputs unless it describes its own. With --data, --inputs may simply name the columns,
    like 'a, b, alloy'.
    """
    choices: dict[str, Any] = {
        "method": method,
        "seed": seed,
        "gradients": not no_gradients,
        "tolerance": tolerance,
        "smoothness": smoothness,
        "kernel": kernel,
        "transform": transform,
        "components": components,
        "leading": leading,
        "interactions": interactions,
    }
    level, noise_columns = _noise(noise)
    matrix = correlation_table(correlation)
    if bool(sources) == bool(data):
        raise umfast.UmfastError("Give either a SOURCE, such as a URL or 'donut', or --data TABLE.")
    if data:
        from umfast_surrogate.fitting.options import Noise, Options, failure_marks
        from umfast_surrogate.given_inputs import given_inputs

        from ..api.fit_data import TableFiles, fit_table

        if (runs, nodes, run.values["config"], validate, calibration, run.scheduler, levels, costs) != (None,) * 8:
            raise umfast.UmfastError(
                "--runs, -n, --levels, --config, --validate, --calibration and --scheduler need a SOURCE, not --data."
            )
        options = Options(noise=Noise(level, gradient_noise), failed=failure_marks(run.values["failed"]), **choices)
        files = TableFiles(data, coarse or [], wanted or [], noise_columns)
        surrogate = fit_table(
            files, given_inputs(inputs, matrix, bare_names=True), run.values["model"], options, output
        )
    elif coarse:
        raise umfast.UmfastError("--coarse goes with --data. For a model with cheaper configs, give --levels.")
    elif noise_columns:
        raise umfast.UmfastError(f"--noise must be a number, not '{noise}', unless it names a column of --data.")
    elif nodes is None and runs is None:
        raise umfast.UmfastError("Give the total of model runs, like --runs 200, or the design's nodes, like -n 256.")
    else:
        choices |= {"levels": levels and json_object(levels, "--levels"), "costs": numbers(costs, "--costs", float)}
        choices |= {"outputs": wanted or None, "correlation": matrix}
        choices |= {"noise": level, "gradient_noise": gradient_noise, "validate": validate, "calibration": calibration}
        with run.running(output) as keywords:
            surrogate = umfast.fit(sources, inputs, nodes, runs=numbers(runs, "--runs"), **choices, **keywords)
    printing.show(surrogate.info(), as_json, surrogates.summary)


@takes_run_flags(without=["config"])
def grow(
    file: shared.File,
    sources: shared.Sources,
    runs: shared.RunsByLevel = None,
    nodes: shared.Nodes = None,
    output: Annotated[Path | None, Option("-o", metavar="FILE", help="Where to write [default: FILE].")] = None,
    tolerance: shared.Tolerance = None,
    as_json: shared.Json = False,
    *,
    run: RunFlags,
) -> None:
    """Add runs to a saved result, up to a new total."""
    with run.running(output or file) as keywords:
        grown = umfast.grow(file, sources, nodes, runs=numbers(runs, "--runs"), tolerance=tolerance, **keywords)
    reports = {umfast.Posterior: posteriors.posterior, umfast.Optimum: optima.optimum}
    printing.show(grown.info(), as_json, reports.get(type(grown), surrogates.summary))


def design(
    inputs: Annotated[str, Option(metavar="SPEC", help=shared.SPEC_HELP)],
    output: Annotated[Path, Option("-o", metavar="TABLE", help="The CSV file to write; it must not exist yet.")],
    runs: shared.Runs = None,
    nodes: shared.Nodes = None,
    method: shared.Method = "auto",
    validate: shared.Validate = None,
    correlation: shared.Correlation = None,
    seed: shared.Seed = 0,
) -> None:
    """Write a design of experiments, for a simulator that you run yourself."""
    from umfast_surrogate.designs import design_size
    from umfast_surrogate.files.tables.header import derivative_name
    from umfast_surrogate.fitting.options import Options
    from umfast_surrogate.given_inputs import read_inputs

    from ..api.design import planned, write_design

    parsed, options = read_inputs(inputs), Options(method=method, seed=seed, validate=validate)
    if correlation:
        parsed = parsed.correlated(correlation_table(correlation))
    chosen, points = planned(parsed, options, None if nodes is None else design_size(nodes, note), runs)
    write_design(points, parsed, output)
    validation = f" and {len(points) - chosen.size} validation points" if len(points) > chosen.size else ""
    same_seed = " and --correlation" * bool(correlation) + (f" and --seed {seed}" if seed else "")
    note(
        f"Wrote {chosen.size} nodes{validation} to {output}. Add a column for each output, and any derivatives as "
        f"{derivative_name('y', parsed.names[0])} and so on. "
        f"Then run umfast fit --data with the same --inputs{same_seed}."
    )


@takes_run_flags(without=["config", "failed"])
def calibrate(
    sources: shared.Sources,
    level: Annotated[str | None, Option(metavar="JSON", help="The config at which the bound is wanted.")] = None,
    refine: Annotated[list[str] | None, Option(metavar="KEY...", help="The config keys to double in turn.")] = None,
    levels: shared.Levels = None,
    inputs: shared.Spec = None,
    samples: Annotated[int, Option(metavar="N", help="The number of points that are solved at every level.")] = 128,
    doublings: Annotated[int, Option(metavar="N", help="How often each key is doubled above the level.")] = 2,
    output: Annotated[
        Path | None, Option("-o", metavar="FILE", help="The file to write, which umfast fit --calibration takes.")
    ] = None,
    plot: Annotated[Path | None, Option(metavar="PNG", help="Where to draw the decay [default: beside -o].")] = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    *,
    run: RunFlags,
) -> None:
    """Bound a solver's discretisation error by refining it.

    For Bayesian calibration of a model's inputs, see infer.
    """
    from umfast_surrogate.files.kinds import Kind, require_replaceable

    if plot := plot or (output and Path(f"{output}.png")):
        require_replaceable(plot, Kind.PICTURE)
    if plot and output and plot.resolve() == output.resolve():
        raise umfast.UmfastError("--plot and -o name the same file. Give each its own.")
    with run.running(output) as keywords:
        result = umfast.calibrate(
            sources,
            json_object(level, "--level"),
            refine or (),
            levels=json_object(levels, "--levels") if levels else None,
            inputs=inputs,
            samples=samples,
            doublings=doublings,
            seed=seed,
            **keywords,
        )
    if plot:
        from ..plots.calibration import decay_figure
        from ..plots.canvas import save_figure

        note(f"Drew {save_figure(decay_figure(result), plot)}.")
    printing.show(result.info(), as_json, calibrations.calibration)
