"""The command for the best design."""

from pathlib import Path
from typing import Annotated

from typer import Option

import umfast
from umfast_surrogate.reports import optima

from . import options as shared
from . import printing
from .run_flags import RunFlags, correlation_table, takes_run_flags


@takes_run_flags(without=["max_failures"])
def optimize(
    sources: shared.Sources,
    minimize: Annotated[str | None, Option(metavar="NAME", help="The output or design input to minimise.")] = None,
    maximize: Annotated[str | None, Option(metavar="NAME", help="The output or design input to maximise.")] = None,
    subject_to: Annotated[
        list[str] | None, Option(metavar="LIMIT", help="A limit like 'depth<=1.9'. Repeat it for each.")
    ] = None,
    design: Annotated[
        str | None, Option(metavar="A,B", help="The inputs that can be set. The others stay uncertain [default: all].")
    ] = None,
    confidence: Annotated[
        float | None, Option(metavar="P", help="With --design, the probability of each limit [default: 0.9].")
    ] = None,
    start: Annotated[
        Path | None, Option(metavar="FILE", help="A table of designs to run first, or an earlier result's runs.")
    ] = None,
    inputs: shared.Spec = None,
    runs: Annotated[int, Option(metavar="N", help="The most model runs. It stops early once it has converged.")] = 100,
    file: Annotated[Path | None, Option("-o", metavar="FILE", help="The file to write.")] = None,
    correlation: shared.Correlation = None,
    no_gradients: shared.NoGradients = False,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
    *,
    run: RunFlags,
) -> None:
    """Find the best design, under limits.

    It takes few runs of a model, or none if SOURCE is a saved surrogate.
    """
    from ..sources.saved import names_a_file

    if file is None and not names_a_file(sources):
        raise umfast.UmfastError("Name a file with -o, so that the runs are kept.")
    with run.running(file) as keywords:
        found = umfast.optimize(
            sources,
            inputs,
            runs,
            minimize=minimize,
            maximize=maximize,
            subject_to=subject_to or (),
            design=design,
            confidence=confidence,
            start=start,
            correlation=correlation_table(correlation),
            gradients=not no_gradients,
            seed=seed,
            **keywords,
        )
    printing.show(found.info(), as_json, optima.optimum)
