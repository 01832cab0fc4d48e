"""Commands that run a model or plan its runs: fit, grow, design and calibrate."""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

import umfast

from . import options as shared
from . import printing


def repeat_refine(arguments: list[str]) -> list[str]:
    """Turn `--refine a b` into `--refine a --refine b`, the only form that the parser knows."""
    result: list[str] = []
    for argument in arguments:
        is_key = not argument.startswith("-") and ":" not in argument
        result += ["--refine", argument] if result[-2:-1] == ["--refine"] and is_key else [argument]
    return result


def _json_object(text: str | None, option: str) -> Any:
    try:
        return json.loads(text or "{}")
    except (ValueError, RecursionError) as error:
        raise umfast.UmfastError(f"{option} must be JSON, like '{{\"terms\": 8}}': {error}.") from None


def _note(text: str) -> None:
    print(text, file=sys.stderr)


@contextmanager
def _dask(scheduler: str | None, concurrency: int | None) -> Iterator[dict[str, Any]]:
    if scheduler is None:
        yield {"concurrency": concurrency}
        return
    try:
        from distributed import Client
    except ImportError:
        raise umfast.UmfastError("--scheduler needs Dask: install umfast with its 'cluster' extra.") from None
    try:
        client = Client(scheduler, timeout=10)
    except (OSError, ValueError) as error:
        raise umfast.UmfastError(f"Cannot reach a Dask scheduler at {scheduler}: {error}.") from None
    with client:
        if not client.nthreads():
            _note("Waiting for the cluster's first worker ...")
            client.wait_for_workers(1)
        # Twice the threads keeps them busy between results.
        threads = min(2 * sum(client.nthreads().values()), 1024)
        yield {"executor": client.get_executor(pure=False), "concurrency": concurrency or threads}


@contextmanager
def _running_a_model(journalled: bool = True) -> Iterator[None]:
    """Keep what the model and its subprocesses print out of the results, and end Ctrl-C with advice."""
    results = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    except KeyboardInterrupt:
        _note("Interrupted." + " Finished runs are in the journal; repeat the command to go on." * journalled)
        raise Exit(130) from None
    finally:
        os.dup2(results, 1)
        os.close(results)


def _fit_table(table: Path, spec: str | None, name: str | None, options: Any, output: Path) -> "umfast.Surrogate":
    from umfast_surrogate.common import listed
    from umfast_surrogate.files.atomic import require_writable
    from umfast_surrogate.files.tables.columns import read_runs
    from umfast_surrogate.files.tables.text import read_table
    from umfast_surrogate.fitting.fit import Problem
    from umfast_surrogate.fitting.given import fit_data, inferred_inputs
    from umfast_surrogate.inputs.spec import parse_spec
    from umfast_surrogate.surrogate import Origin

    from ..progress import warned

    require_writable(output)
    if output.exists() and table.exists() and output.samefile(table):
        raise umfast.UmfastError(f"-o {output} is the table itself. Choose another name for the surrogate.")
    inputs = None if spec is None else parse_spec(spec)
    runs, names, outputs = read_runs(read_table(table), inputs)
    gradients = ", with derivatives" * (len(runs.orders) > 1)
    _note(f"Read {len(runs)} runs. Inputs: {listed(names)}. Outputs: {listed(outputs)}{gradients}.")
    if inputs is None:
        _note("Without --inputs, each input is taken as uniform. A design for any other inputs needs --inputs.")
        inputs = inferred_inputs(runs.points, names, options)
    origin = Origin(name or output.stem, [len(inputs)], [len(outputs)], output_names=outputs)
    surrogate = fit_data(Problem(inputs, options, origin), runs, _note)
    surrogate.save(output)
    return warned(surrogate)


def fit(
    output: Annotated[Path, Option("-o", metavar="FILE", help="The surrogate file to write.")],
    sources: Annotated[
        list[str] | None, Argument(metavar="SOURCE...", help="URLs of replicas of one model, or a TARGET.")
    ] = None,
    nodes: Annotated[int | None, Option("-n", metavar="N", help="The budget of design nodes.")] = None,
    data: Annotated[Path | None, Option(metavar="TABLE", help="Fit the runs in this table, not a SOURCE.")] = None,
    model: shared.Model = None,
    inputs: shared.Spec = None,
    config: Annotated[str | None, Option(metavar="JSON", help="The config that every run gets.")] = None,
    method: shared.Method = "auto",
    no_gradients: Annotated[bool, Option("--no-gradients", help="Use values only.")] = False,
    tolerance: shared.Tolerance = None,
    validate: shared.Validate = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    noise: Annotated[float | None, Option(metavar="SD", help="The values' noise [default: fitted].")] = None,
    gradient_noise: Annotated[float | None, Option(metavar="SD", help="The derivatives' [default: fitted].")] = None,
    smoothness: Annotated[int, Option(metavar="N", help="1 to 4, for periodic and tent.")] = 2,
    kernel: Annotated[str | None, Option(metavar="NAME", help="se or matern52, for dense.")] = None,
    components: Annotated[int | None, Option(metavar="R", help="Reduce the outputs to R components.")] = None,
    leading: Annotated[int | None, Option(metavar="D", help="Reduce the inputs to the first D.")] = None,
    interactions: Annotated[int, Option(metavar="L", help="Give the first L inputs a quadratic trend.")] = 0,
    calibration: Annotated[Path | None, Option(metavar="FILE", help="Store the bound from umfast calibrate.")] = None,
    concurrency: shared.Concurrency = None,
    scheduler: shared.Scheduler = None,
    token: shared.Token = None,
    timeout: shared.Timeout = None,
    max_failures: shared.MaxFailures = 0.05,
) -> None:
    """Sample a model, or read a table, and fit a surrogate."""
    choices: dict[str, Any] = {
        "method": method,
        "seed": seed,
        "gradients": not no_gradients,
        "tolerance": tolerance,
        "smoothness": smoothness,
        "kernel": kernel,
        "components": components,
        "leading": leading,
        "interactions": interactions,
    }
    if bool(sources) == (data is not None):
        raise umfast.UmfastError("Give either a SOURCE, such as a URL or 'donut', or --data TABLE.")
    if data is not None:
        from umfast_surrogate.fitting.options import Options
        from umfast_surrogate.fitting.training import Noise

        if (nodes, config, validate, calibration, scheduler) != (None,) * 5:
            raise umfast.UmfastError(
                "-n, --config, --validate, --calibration and --scheduler need a SOURCE, not --data."
            )
        surrogate = _fit_table(data, inputs, model, Options(noise=Noise(noise, gradient_noise), **choices), output)
    elif nodes is None:
        raise umfast.UmfastError("Give the budget of design nodes, like -n 256.")
    else:
        choices |= {"noise": noise, "gradient_noise": gradient_noise, "validate": validate, "calibration": calibration}
        choices |= {"model": model, "token": token, "timeout": timeout, "max_failures": max_failures}
        with _running_a_model(), _dask(scheduler, concurrency) as access:
            settings = _json_object(config, "--config")
            surrogate = umfast.fit(
                sources, inputs, nodes, config=settings, save_to=output, progress=True, **choices, **access
            )
    printing.show(surrogate.info(), as_json, printing.summary)


def grow(
    file: shared.File,
    sources: shared.Sources,
    nodes: shared.Nodes,
    output: Annotated[Path | None, Option("-o", metavar="FILE", help="Where to write [default: FILE].")] = None,
    tolerance: shared.Tolerance = None,
    model: shared.Model = None,
    as_json: shared.Json = False,
    concurrency: shared.Concurrency = None,
    scheduler: shared.Scheduler = None,
    token: shared.Token = None,
    timeout: shared.Timeout = None,
    max_failures: shared.MaxFailures = 0.05,
) -> None:
    """Grow a saved surrogate to N nodes in all, keeping its runs."""
    with _running_a_model(), _dask(scheduler, concurrency) as access:
        access |= {"model": model, "token": token, "timeout": timeout, "max_failures": max_failures}
        old = umfast.load(file)
        grown = umfast.grow(old, sources, nodes, tolerance=tolerance, save_to=output or file, progress=True, **access)
    printing.show(grown.info(), as_json, printing.summary)


def design(
    inputs: Annotated[str, Option(metavar="SPEC", help="The inputs, like 'rate=uniform(0,0.03), normal(0,1)*8'.")],
    nodes: shared.Nodes,
    output: Annotated[Path, Option("-o", metavar="TABLE", help="The CSV file to write; it must not exist yet.")],
    method: shared.Method = "auto",
    validate: shared.Validate = None,
    seed: shared.Seed = 0,
) -> None:
    """Write the points at which to run a simulator that cannot be served."""
    from umfast_surrogate.designs import design_size
    from umfast_surrogate.files.atomic import atomic_write
    from umfast_surrogate.files.tables.columns import derivative_name
    from umfast_surrogate.files.tables.text import as_csv
    from umfast_surrogate.inputs.spec import parse_spec

    parsed, size = parse_spec(inputs), design_size(nodes, _note)
    points = umfast.design(parsed, size, method=method, seed=seed, validate=validate)
    text = as_csv(parsed.names, points.tolist())
    content = text.encode("ascii" if text.isascii() else "utf-8-sig")  # spreadsheets need the mark to see UTF-8
    if output.is_file() and output.read_bytes() not in (content, b""):
        raise umfast.UmfastError(f"{output} exists and may hold results. Remove it, or choose another name.")
    with atomic_write(output) as stream:
        stream.write(content)
    _note(
        f"Wrote {size} nodes and {len(points) - size} validation points to {output}. Add a column for each output, "
        f"and any derivatives as {derivative_name('y', parsed.names[0])} and so on. Then run umfast fit --data with "
        "the same --inputs" + f" and --seed {seed}" * bool(seed) + "."
    )


def calibrate(
    sources: shared.Sources,
    level: Annotated[str, Option(metavar="JSON", help="The config at which the bound is wanted.")],
    refine: Annotated[list[str], Option(metavar="KEY...", help="The config keys to double in turn.")],
    model: shared.Model = None,
    inputs: shared.Spec = None,
    samples: Annotated[int, Option(metavar="N", help="Inputs solved at every level.")] = 128,
    doublings: Annotated[int, Option(metavar="N", help="How far the ladder goes above the level.")] = 2,
    output: Annotated[Path | None, Option("-o", metavar="FILE", help="Save for umfast fit --calibration.")] = None,
    plot: Annotated[Path | None, Option(metavar="PNG", help="Where to draw the decay [default: beside -o].")] = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    concurrency: shared.Concurrency = None,
    scheduler: shared.Scheduler = None,
    token: shared.Token = None,
    timeout: shared.Timeout = None,
) -> None:
    """Bound a model's discretisation error from a ladder of levels."""
    from umfast_surrogate.files.atomic import require_writable

    if plot := plot or (output and Path(f"{output}.png")):
        require_writable(plot)
    with _running_a_model(output is not None), _dask(scheduler, concurrency) as access:
        access |= {"model": model, "token": token, "timeout": timeout, "inputs": inputs, "seed": seed}
        config = _json_object(level, "--level")
        result = umfast.calibrate(
            sources, config, refine, samples=samples, doublings=doublings, save_to=output, progress=True, **access
        )
    if plot:
        from ..plots.calibration import decay_figure
        from ..plots.canvas import save_figure

        _note(f"Drew {save_figure(decay_figure(result), plot)}.")
    printing.show(result.info(), as_json, printing.calibration)
