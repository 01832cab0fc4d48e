"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

SOURCE_HELP = (
    "The model: the URL of a UM-Bridge server, or several URLs of its replicas; or a model to run locally, as "
    "a program's TOML file, file.py:object or a built-in name such as darcy."
)
SPEC_HELP = (
    "The inputs' distributions, like 'rate=uniform(0,0.03), normal(0,1)*8, alloy=choice(steel,brass)'; or a table of "
    "samples, or a posterior's file."
)
PORT = 4242


def _port(text: str | int) -> int:
    """Kubernetes sets UMFAST_PORT to the URL of a service named umfast, which says nothing of this server's port."""
    return PORT if "://" in str(text) else int(text)


File = Annotated[Path, Argument(metavar="FILE", help="A file that umfast wrote.")]
Sources = Annotated[list[str], Argument(metavar="SOURCE...", help=SOURCE_HELP)]
Json = Annotated[bool, Option("--json", help="Print the result as JSON.")]
Spec = Annotated[str | None, Option(metavar="SPEC", help=SPEC_HELP)]
Runs = Annotated[int | None, Option(metavar="N", help="The total number of model runs. umfast picks the design.")]
Nodes = Annotated[
    int | None,
    Option(
        "-n",
        metavar="N",
        help="The number of lattice points, in place of --runs. It is rounded down to a power of two.",
    ),
]
Method = Annotated[
    str, Option(metavar="NAME", help="The design and kernel: auto, chebyshev, polar, periodic, tent, digital or dense.")
]
Seed = Annotated[int, Option(metavar="S", help="The seed of the random choices.")]
Validate = Annotated[int | None, Option(metavar="K", help="The number of validation runs, which measure the error.")]
Tolerance = Annotated[
    float | None,
    Option(
        metavar="T",
        help="Double the runs until the error is under T. With reduced inputs, find the smallest such reduction.",
    ),
]
Host = Annotated[str, Option(envvar="UMFAST_HOST", metavar="ADDRESS", help="The address to listen on.")]
Port = Annotated[int, Option(envvar="UMFAST_PORT", parser=_port, metavar="N", help="The port; 0 takes a free one.")]
Origins = Annotated[
    list[str] | None,
    Option("--allow-origin", metavar="URL", help="A web page or a proxy that may call, like https://example.org."),
]
Token = Annotated[str | None, Option(metavar="TEXT", help="A bearer token [default: the variable UMFAST_TOKEN].")]
Timeout = Annotated[
    float | None,
    Option(metavar="SECONDS", help="End a run that takes longer, with its child processes [default: never]."),
]
Output = Annotated[str | None, Option(metavar="NAME", help="The output to use, where there are several.")]
Folder = Annotated[Path | None, Option(metavar="DIR", help="The folder to write to.")]
NoGradients = Annotated[bool, Option("--no-gradients", help="Do not use the model's derivatives.")]
Correlation = Annotated[
    Path | None, Option(metavar="TABLE", help="The inputs' correlation matrix, for a Gaussian copula.")
]
RunsByLevel = Annotated[
    str | None,
    Option(
        "--runs",
        metavar="N",
        help="The total number of model runs. With --levels, give N,N,... or one budget in fine runs.",
    ),
]
Levels = Annotated[
    str | None, Option(metavar="JSON", help="The configs of a multi-fidelity model, from coarse to fine.")
]
OtherInputs = Annotated[
    str | None,
    Option(
        "--inputs",
        metavar="SPEC|TABLE|POSTERIOR",
        help="Other distributions or samples, of some or all inputs [default: the surrogate's].",
    ),
]
SecondOrder = Annotated[bool, Option("--second-order", help="Add the interaction of each pair of inputs.")]
Group = Annotated[
    list[str] | None, Option(metavar="NAME=A,B", help="A group of inputs. The indices are then those of the groups.")
]
