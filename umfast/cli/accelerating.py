"""The command that serves a learning stand-in in front of a model."""

import os
import sys
from contextlib import redirect_stdout
from pathlib import Path
from typing import Annotated

from typer import Option

import umfast
from umfast_surrogate.reports import acceleration, blocks

from . import options as shared
from .run_flags import RunFlags, note, numbers, takes_run_flags

_BY_OUTPUT = "Give one number, or one for each output."


@takes_run_flags(without=["max_failures"])
def accelerate(
    sources: shared.Sources,
    file: Annotated[
        Path, Option("-o", metavar="FILE", help="The surrogate to write at the end. Runs are journalled beside it.")
    ],
    atol: Annotated[str, Option(metavar="A[,A...]", help=f"The error that an answer may have. {_BY_OUTPUT}")] = "0",
    rtol: Annotated[str, Option(metavar="R[,R...]", help=f"A share of the value, added to that. {_BY_OUTPUT}")] = "0",
    inputs: shared.Spec = None,
    log_density: Annotated[
        bool, Option("--log-density", help="The output is a log-density, which may be less exact far below its top.")
    ] = False,
    start: Annotated[Path | None, Option(metavar="FILE", help="A surrogate of the model to start from.")] = None,
    runs: Annotated[
        int | None, Option(metavar="N", help="The most model runs. After that, unsure queries are refused.")
    ] = None,
    wait: Annotated[
        bool, Option("--wait", help="Refit before answering, so that the same queries get the same answers.")
    ] = False,
    host: shared.Host = "127.0.0.1",
    port: shared.Port = shared.PORT,
    allow_origin: shared.Origins = None,
    no_gradients: shared.NoGradients = False,
    *,
    run: RunFlags,
) -> None:
    """Serve a stand-in that learns a model as it is asked.

    It answers where it is sure to the tolerance, and runs the model where it is not. Stop it with Ctrl-C.
    """
    from umfast_server.named_code import names_code

    from ..sources.local import URL_SCHEMES

    with os.fdopen(os.dup(1), "w") as results, run.running(file) as keywords:
        is_python = names_code(sources[0]) and not sources[0].startswith(URL_SCHEMES)
        if is_python and not (run.scheduler or keywords["workers"]):
            # In this process, Python code would hold up the sure answers, and could crash them.
            keywords["workers"] = keywords["concurrency"] or 1
        fast = umfast.accelerate(
            sources,
            inputs,
            atol=numbers(atol, "--atol", float),
            rtol=numbers(rtol, "--rtol", float),
            log_density=log_density,
            start=start,
            runs=runs,
            wait=wait,
            gradients=not no_gradients,
            **keywords,
        )
        with fast:
            with redirect_stdout(results):
                umfast.serve(fast, host, port, token=keywords["token"], allow_origin=allow_origin or ())
            note(f"Stopped. Fitting {file} ...")
    print(blocks.as_text(acceleration.account(fast.info())), file=sys.stdout)
