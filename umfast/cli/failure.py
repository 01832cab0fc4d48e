"""The command for failure probabilities."""

from pathlib import Path
from typing import Annotated

from typer import Option

import umfast
from umfast_surrogate.reports import surrogates

from . import options as shared
from . import printing
from .access import correlation_table, json_object, running_a_model


def reliability(
    sources: shared.Sources,
    below: Annotated[list[float] | None, Option(metavar="T", help="An output under this is a failure.")] = None,
    above: Annotated[list[float] | None, Option(metavar="T", help="An output over this is a failure.")] = None,
    output: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="An output to watch, which may have its own threshold [default: all]."),
    ] = None,
    inputs: shared.Spec = None,
    runs: Annotated[int, Option(metavar="N", help="The most model runs. It stops early once it has converged.")] = 200,
    file: Annotated[Path | None, Option("-o", metavar="FILE", help="The surrogate file to write.")] = None,
    correlation: shared.Correlation = None,
    failed: shared.Failed = None,
    model: shared.Model = None,
    config: shared.Config = None,
    no_gradients: shared.NoGradients = False,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    workers: shared.Workers = None,
    concurrency: shared.Concurrency = None,
    scheduler: shared.Scheduler = None,
    token: shared.Token = None,
    timeout: shared.Timeout = None,
    journal: shared.Journal = None,
) -> None:
    """Estimate a small failure probability.

    It takes few runs of a model, or none if SOURCE is a saved surrogate.
    """
    from ..stand_ins import names_a_file

    if file is None and not names_a_file(sources):
        raise umfast.UmfastError("Name a file with -o, so that the runs are kept.")
    choices = {
        "below": below or None,
        "above": above or None,
        "outputs": output or None,
        "failed": failed,
        "seed": seed,
    }
    reach = {"model": model, "config": json_object(config, "--config"), "token": token, "timeout": timeout}
    files = {"save_to": file, "journal": journal, "correlation": correlation_table(correlation)}
    with running_a_model(scheduler, concurrency, workers) as access:
        access |= choices | reach | files
        found = umfast.reliability(sources, inputs, runs, gradients=not no_gradients, progress=True, **access)
    printing.show(found.info(), as_json, surrogates.reliability)
