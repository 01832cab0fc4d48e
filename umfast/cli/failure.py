"""The command for failure probabilities."""

from pathlib import Path
from typing import Annotated

from typer import Option

import umfast
from umfast_surrogate.reports import surrogates

from . import options as shared
from . import printing
from .run_flags import RunFlags, correlation_table, takes_run_flags


@takes_run_flags(without=["max_failures"])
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
    no_gradients: shared.NoGradients = False,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    *,
    run: RunFlags,
) -> None:
    """Estimate a small failure probability.

    It takes few runs of a model, or none if SOURCE is a saved surrogate.
    """
    from ..sources.saved import names_a_file

    if file is None and not names_a_file(sources):
        raise umfast.UmfastError("Name a file with -o, so that the runs are kept.")
    with run.running(file) as keywords:
        found = umfast.reliability(
            sources,
            inputs,
            runs,
            below=below or None,
            above=above or None,
            outputs=output or None,
            correlation=correlation_table(correlation),
            gradients=not no_gradients,
            seed=seed,
            **keywords,
        )
    printing.show(found.info(), as_json, surrogates.reliability)
