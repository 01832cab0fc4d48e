"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

File = Annotated[Path, Argument(metavar="FILE", help="A file that umfast wrote.")]
Sources = Annotated[
    list[str], Argument(metavar="SOURCE...", help="URLs of replicas of one model, or a TARGET to run in process.")
]
Json = Annotated[bool, Option("--json", help="Print JSON.")]
Model = Annotated[str | None, Option(metavar="NAME", help="The model's name, where the server has several.")]
Spec = Annotated[str | None, Option(metavar="SPEC", help="The inputs, like 'rate=uniform(0,0.03), normal(0,1)*8'.")]
Runs = Annotated[int | None, Option(metavar="N", help="The total of model runs. umfast picks the design.")]
Nodes = Annotated[
    int | None, Option("-n", metavar="N", help="In place of --runs: lattice nodes, rounded down to a power of two.")
]
Method = Annotated[str, Option(metavar="NAME", help="auto, chebyshev, polar, periodic, tent, digital or dense.")]
Seed = Annotated[int, Option(metavar="S", help="The seed of the random choices.")]
Validate = Annotated[int | None, Option(metavar="K", help="Runs beside the design, which measure the error.")]
Tolerance = Annotated[
    float | None,
    Option(
        metavar="T",
        help="Double the runs until the error is under T; with reduced inputs, search for the smallest reduction.",
    ),
]
Token = Annotated[str | None, Option(metavar="TEXT", help="A bearer token [default: the variable UMFAST_TOKEN].")]
Timeout = Annotated[float | None, Option(metavar="SECONDS", help="How long one run may take [default: for ever].")]
Concurrency = Annotated[int | None, Option(metavar="N", help="Runs under way at once [default: 4 for each URL].")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Run a TARGET on this Dask cluster.")]
Journal = Annotated[Path | None, Option(metavar="DIR", help="The folder for the journal [default: beside the result].")]
MaxFailures = Annotated[float, Option(metavar="SHARE", help="The share of runs that may fail before the fit stops.")]
Output = Annotated[str | None, Option(metavar="NAME", help="Which output, where there are several.")]
Folder = Annotated[Path | None, Option(metavar="DIR", help="The folder to write to.")]
Config = Annotated[str | None, Option(metavar="JSON", help="The config that every run gets.")]
NoGradients = Annotated[bool, Option("--no-gradients", help="Use values only.")]
Correlation = Annotated[Path | None, Option(metavar="TABLE", help="The inputs' correlation matrix.")]
RunsByLevel = Annotated[
    str | None,
    Option("--runs", metavar="N", help="The total of model runs; with levels, N,N,... or a budget in fine runs."),
]
Levels = Annotated[str | None, Option(metavar="JSON", help="A list of configs, from coarse to fine.")]
