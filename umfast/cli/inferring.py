"""Commands for posteriors: infer and draw."""

import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import umfast
from umfast_surrogate.reports import posteriors

from . import options as shared
from . import printing
from .run_flags import RunFlags, correlation_table, note, takes_run_flags


def _noise(given: str) -> Any:
    """Return a standard deviation, one for each output, a percentage, or a table's path."""
    try:
        return [float(text) for text in given.split(",")] if "," in given else float(given)
    except ValueError:
        return given if given.endswith("%") else Path(given)


def _data(observed: Path | None, noise: str | None, start: Path | None) -> dict[str, Any]:
    from umfast_surrogate.files.tables.observed import read_labelled

    return {
        "observed": observed,
        "noise": noise and _noise(noise),
        "start": start and read_labelled(start),
    }


@takes_run_flags(without=["max_failures"])
def infer(
    sources: shared.Sources,
    file: Annotated[Path, Option("-o", metavar="FILE", help="The posterior file to write.")],
    runs: Annotated[int, Option(metavar="N", help="The most model runs. It stops early once it has converged.")] = 200,
    inputs: Annotated[
        str | None, Option(metavar="SPEC", help="The prior, or for a log-posterior the region to search.")
    ] = None,
    likelihood: Annotated[bool, Option("--likelihood", help="The model gives a log-likelihood.")] = False,
    observed: Annotated[
        Path | None, Option(metavar="TABLE", help="The data of a forward model, with a row for each repeat.")
    ] = None,
    noise: Annotated[
        str | None,
        Option(
            metavar="SD,...|PERCENT%|TABLE",
            help="The data's standard deviation: one for all outputs, one for each, a percentage of each, or a table "
            "with a column for each output. Without it, one standard deviation for all outputs is inferred.",
        ),
    ] = None,
    start: Annotated[Path | None, Option(metavar="TABLE", help="Guesses of the inputs, a row for each.")] = None,
    output: Annotated[
        list[str] | None, Option(metavar="NAME", help="An output that was observed, or that is the log-density.")
    ] = None,
    correlation: shared.Correlation = None,
    no_gradients: shared.NoGradients = False,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    *,
    run: RunFlags,
) -> None:
    """Calibrate a model's inputs by Bayesian inference.

    The model gives what was --observed, or a log-likelihood, or by default a log-posterior. SOURCE may also be a saved
    surrogate or a table of runs, which needs no model.
    """
    choices = _data(observed, noise, start)
    choices |= {"outputs": output or None, "likelihood": likelihood, "gradients": not no_gradients, "seed": seed}
    with run.running(file) as keywords:
        posterior = umfast.infer(
            sources, inputs, runs, correlation=correlation_table(correlation), **choices, **keywords
        )
    printing.show(posterior.info(), as_json, posteriors.posterior)


def draw(
    file: shared.File,
    count: Annotated[int, Option(metavar="K", help="The number of draws.")] = 4000,
    seed: shared.Seed = 0,
) -> None:
    """Print draws from a posterior, as CSV."""
    from umfast_surrogate.files.tables.text import as_csv

    posterior = umfast.load(file)
    if not isinstance(posterior, umfast.Posterior):
        raise umfast.UmfastError(f"{file} holds a surrogate. Draws come from a posterior, which umfast infer makes.")
    if posterior.warning:
        note(f"Warning: {posterior.warning}")
    sys.stdout.write(as_csv(posterior.inputs.names, posterior.draws(count, seed).tolist()))
