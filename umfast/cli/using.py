"""Commands that need only a saved file: predict, info, plot, analyze and risk."""

import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

import umfast
from umfast_surrogate.reports import optima, posteriors, statistics, surrogates

from . import options as shared
from . import printing


def surrogate_in(file: Path) -> "umfast.Surrogate":
    from umfast_surrogate.loading import load_emulated

    found = load_emulated(file)
    if isinstance(found, umfast.Posterior):
        raise umfast.UmfastError(f"{file} holds a posterior, not a surrogate. Use umfast info, draw, plot or serve.")
    return found


def _groups(texts: list[str] | None) -> dict[str, list[str]]:
    groups = {}
    for text in texts or ():
        name, _, members = (part.strip() for part in text.partition("="))
        if not (name and members) or name in groups:
            raise umfast.UmfastError(f"Give each --group its own name and its inputs, like 'soil=a,b', not '{text}'.")
        groups[name] = [member.strip() for member in members.split(",")]
    return groups


def predict(
    file: shared.File,
    table: Annotated[Path, Argument(metavar="TABLE", help="A table with a column for each input.")],
    gradient: Annotated[bool, Option("--gradient", help="Add the derivatives.")] = False,
    target: Annotated[
        Path | None, Option("-o", metavar="TABLE", help="The CSV file to write [default: print it].")
    ] = None,
) -> None:
    """Predict at a table's points, and give the result as CSV."""
    import numpy as np

    from umfast_surrogate.common import chunks
    from umfast_surrogate.files.kinds import Kind, require_replaceable
    from umfast_surrogate.files.tables.export import rows_in, rows_of, would_be_lost, write_table
    from umfast_surrogate.files.tables.header import derivative_name
    from umfast_surrogate.files.tables.points import read_points, with_labels
    from umfast_surrogate.files.tables.text import as_csv, read_table

    surrogate = surrogate_in(file)
    inputs, outputs = surrogate.inputs.names, surrogate.output_names
    points = read_points(read_table(table, labels=bool(surrogate.inputs.categories)), surrogate.inputs)
    header = [*inputs, *outputs, *(f"{name}_std" for name in outputs)]
    own_columns = rows_of(as_csv(header, []))[0]
    if gradient:
        header += [derivative_name(output, name) for output in outputs for name in inputs]
    has_failures = not surrogate.runs.answered.all()
    if has_failures:
        header.append("success_probability")
    if target is not None:
        require_replaceable(target, Kind.TABLE, [file, table])
        if (earlier := rows_in(target)) and earlier[0][: len(inputs) + 2 * len(outputs)] != own_columns:
            raise would_be_lost(target, "holds something other than predictions of these outputs")

    def texts() -> Iterator[str]:
        for chunk in chunks(len(points), max(1, 2**20 // len(header))):
            x = points[chunk]
            slopes = [surrogate.gradient(x).reshape(len(x), -1)] if gradient else []
            success = [surrogate.success_probability(x)] if has_failures else []
            rows = np.column_stack([x, surrogate.mean(x), surrogate.std(x), *slopes, *success])
            yield as_csv([] if chunk.start else header, with_labels(rows, surrogate.inputs, inputs))

    if target is None:
        sys.stdout.writelines(texts())
    else:
        write_table("".join(texts()), target)


def info(file: shared.File, as_json: shared.Json = False) -> None:
    """Describe a surrogate, a posterior or a best design."""
    found = umfast.load(file)
    as_lines = posteriors.posterior_details if isinstance(found, umfast.Posterior) else surrogates.details
    printing.show(found.info(), as_json, optima.optimum if isinstance(found, umfast.Optimum) else as_lines)


def plot(
    file: shared.File,
    out: shared.Folder = None,
    output: shared.Output = None,
    inputs: shared.OtherInputs = None,
    second_order: shared.SecondOrder = False,
    group: shared.Group = None,
) -> None:
    """Draw a surrogate or a posterior as PNG files.

    They go to the folder FILE-plots unless --out names another.
    """
    from ..plots.canvas import make_folder, save_figure

    figures = umfast.plot(
        umfast.load(file), output, inputs=inputs, second_order=second_order, groups=_groups(group), progress=True
    )
    folder = make_folder(out or file.with_name(f"{file.stem}-plots"))
    for name, figure in figures.items():
        print(save_figure(figure, folder / f"{name}.png"))


def analyze(
    file: shared.File,
    output: Annotated[
        list[str] | None, Option(metavar="NAME", help="An output to analyze [default: up to 16].")
    ] = None,
    inputs: shared.OtherInputs = None,
    second_order: shared.SecondOrder = False,
    group: shared.Group = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Give the outputs' moments, quantiles and Sobol' indices."""
    report = umfast.analyze(
        surrogate_in(file), output, seed, inputs=inputs, second_order=second_order, groups=_groups(group), progress=True
    )
    printing.show(report, as_json, statistics.analysis)


def risk(
    file: shared.File,
    control: Annotated[str, Option(metavar="NAME", help="The input that can be set.")],
    threshold: Annotated[float, Option(metavar="H", help="The value that the output must not pass.")],
    at_least: Annotated[bool, Option("--at-least", help="The output must stay above the threshold.")] = False,
    confidence: Annotated[float, Option(metavar="P", help="The probability wanted.")] = 0.9,
    at: Annotated[
        str | None, Option(metavar="V,V,...", help="The control's values for the curve [default: 21, evenly spread].")
    ] = None,
    output: shared.Output = None,
    inputs: shared.OtherInputs = None,
    seed: shared.Seed = 0,
    as_json: shared.Json = False,
) -> None:
    """Find the smallest or the largest safe setting of one input.

    It gives the probability that the output keeps to the threshold, along the control.
    """
    from umfast_surrogate.uses.risk import check_confidence

    check_confidence(confidence)
    try:
        controls = None if at is None else [float(text) for text in at.split(",")]
    except ValueError:
        raise umfast.UmfastError(f"--at must be numbers with commas between them, like 0,0.005, not '{at}'.") from None
    report = umfast.Risk(surrogate_in(file), control, output, seed, inputs=inputs, at_least=at_least).report(
        threshold, confidence, controls
    )
    printing.show(report, as_json, statistics.risk)
