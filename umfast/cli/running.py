"""Commands that start servers: serve, demo and study."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import umfast

from . import options as shared


def serve(
    targets: Annotated[
        list[str],
        Argument(
            metavar="TARGET...",
            help="A saved file, a program's TOML file, file.py:object, module:object, or a built-in model: donut, "
            "banana, funnel, gaussian-mixture, ishigami, borehole, piston, darcy, darcy-heads, aquifer, "
            "aquifer-travel-time.",
        ),
    ],
    host: shared.Host = "127.0.0.1",
    port: shared.Port = shared.PORT,
    workers: Annotated[int, Option(metavar="N", help="The number of processes that run each model.")] = 1,
    name: Annotated[str | None, Option("--name", metavar="NAME", help="Another name for the only target.")] = None,
    outside: Annotated[
        str, Option(metavar="error|clamp|VALUE", help="What a surrogate does outside its inputs' ranges.")
    ] = "error",
    control: Annotated[
        str | None, Option(metavar="NAME", help="Also serve a surrogate's confidence along this input.")
    ] = None,
    output: shared.Output = None,
    ignore_config: Annotated[
        list[str] | None, Option(metavar="KEY", help="A config key that requests may set, to no effect.")
    ] = None,
    token: shared.Token = None,
    timeout: shared.Timeout = None,
    allow_origin: shared.Origins = None,
) -> None:
    """Serve models and surrogates over UM-Bridge."""
    umfast.serve(
        targets,
        host,
        port,
        workers=workers,
        name=name,
        outside=outside,
        control=control,
        output=output,
        ignore_config=ignore_config or (),
        token=token,
        timeout=timeout,
        allow_origin=allow_origin or (),
    )


def demo(out: shared.Folder = None) -> None:
    """Show the whole workflow on Darcy flow and the donut.

    It serves them, fits and republishes surrogates, times an answer on the surrogate and on the solver, and
    accelerates a sampler. Its files and pictures go to umfast-demo.
    """
    from ..studies.demo import run_demo

    run_demo(out or Path("umfast-demo"))


class Study(StrEnum):
    pressure = "pressure"
    aquifer = "aquifer"
    inversion = "inversion"


def study(
    name: Annotated[Study, Argument(metavar="pressure|aquifer|inversion", help="The study to run.")],
    out: shared.Folder = None,
    quick: Annotated[bool, Option("--quick", help="Run a reduced study, with small budgets.")] = False,
) -> None:
    """Run a worked study of groundwater flow.

    Its figures and HTML report go to the folder umfast-NAME.
    """
    from importlib import import_module

    print(import_module(f"umfast.studies.{name}").run_study(out or Path(f"umfast-{name}"), quick))
