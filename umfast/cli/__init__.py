"""The command line. Commands import what they need when they run, so that --help is quick."""

import os
import sys
import warnings
from contextlib import suppress
from typing import Annotated, Any

import typer

from umfast_surrogate import __version__

from . import accelerating, building, failure, inferring, optimizing, running, runs, using
from .grouped import Grouped

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (
    running.demo,
    running.serve,
    accelerating.accelerate,
    building.fit,
    inferring.infer,
    failure.reliability,
    optimizing.optimize,
    building.grow,
    building.design,
    runs.evaluate,
    runs.export,
    using.predict,
    inferring.draw,
    using.info,
    using.plot,
    using.analyze,
    building.calibrate,
    using.risk,
    running.study,
):
    app.command(cls=Grouped if _command is building.fit else None)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"umfast {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Fit a fast Gaussian process surrogate to a slow model, and serve it over UM-Bridge in its place."""


def _show_warning(message: Any, *_: Any, **__: Any) -> None:
    with suppress(OSError):  # The log's disk may be full, which must not stop a server.
        print(f"Warning: {message}", file=sys.stderr)


def main(arguments: list[str] | None = None) -> None:
    """Run a command. A user's mistake ends in one message and exit status 1."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = _show_warning
            app(building.repeat_refine(sys.argv[1:] if arguments is None else arguments), prog_name="umfast")
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (ValueError, OSError, MemoryError) as error:
        from umfast_surrogate.common import UmfastError

        if isinstance(error, ValueError) and not isinstance(error, UmfastError):
            raise
        print(f"Error: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(1)
