"""The reports on a surrogate and on a failure probability."""

import json

from . import acceleration, optima
from .blocks import MOST_ROWS, Blocks, Result, TextTable, short

WORTH_TELLING = 0.001  # A smaller share of noise in the variance is not shown.


def _tolerance(info: Result) -> str:
    verdict = f"Tolerance {info['tolerance']:g} {'met' if info['tolerance_met'] else 'not met'}"
    reduction = info["reduction"]
    if reduction and reduction["leave_one_out"] is not None:
        which = "the smallest reduction that meets it" if info["tolerance_met"] else "the best reduction, shown above,"
        measure = "mean relative error" if reduction["components"] else "error"
        return f"{verdict}: {which} has a leave-one-out {measure} of {reduction['leave_one_out']:.3g}."
    return f"{verdict} at {info['runs']} runs" + ("." if info["tolerance_met"] else ": the budget is spent.")


def reliability(info: Result) -> Blocks:
    """Yield a failure probability and its branches."""
    gradients = "with gradients" if info["gradients"] else "without gradients"
    yield f"{info['name']}: {info['runs']} runs {gradients}; {'converged' if info['converged'] else 'NOT CONVERGED'}."
    side, (low, high) = "under" if info["below"] else "over", info["interval"]
    event = " or ".join(f"{name} is {side} {threshold:g}" for name, threshold in info["thresholds"].items())
    if info["is_bound"]:
        yield f"No failure was found. The probability that {event} is under {high:.2g}."
    else:
        yield f"The probability that {event} is {info['probability']:.3g} (likely {low:.3g} to {high:.3g})."
        yield f"The reliability index is {info['reliability_index']:.3f}."
    yield from info.get("notes", ())
    if info["failures"]:
        yield f"{len(info['failures'])} runs failed, the last with: {info['failures'][-1]['reason']}"
    if info["near_failed_runs"]:
        yield f"A probability of {info['near_failed_runs']:.2g} lies nearest to failed runs, and is in the range."
    if branches := info["branches"]:
        yield "Each design point is the likeliest failure of one branch, and has that branch's output and share:"
        names = sorted(info["importance"], key=lambda name: -info["importance"][name])[:MOST_ROWS]
        rows = (
            (name, f"{info['importance'][name]:.2f}", *(f"{branch['point'][name]:.5g}" for branch in branches))
            for name in names
        )
        yield TextTable(
            ("input", "importance", *(f"design point ({of['output']}, {of['share']:.0%})" for of in branches)), *rows
        )
    elif not info["is_bound"] and info["probability"] > 0.5:
        yield "Nearly every point fails. Check the output, the threshold and its unit, and the side that you named."


def summary(info: Result) -> Blocks:
    """Yield the lines that follow a fit: its runs, its error and its failures."""
    if info["reliability"]:
        yield from reliability(info | info["reliability"])
        return
    if info["optimum"]:
        yield from optima.optimum(info | info["optimum"])
        return
    gradients = "with gradients" if info["gradients"] else "without gradients"
    nodes = min(info["nodes"], info["runs"])
    design = f"{nodes} of them on a {info['design']} design" if info["design"] != "dense" else "fitted densely"
    yield f"{info['name']}: {info['runs']} runs {gradients}, {design}."
    if info["error"] is not None:
        low, high = info["error_range"]
        yield (
            f"Error {info['error']:.3g} (likely {low:.2g} to {high:.2g}). That is the RMS error on "
            f"{info['validation_runs']} left-out runs, divided by their standard deviation."
        )
    if (info["noise_share"] or 0) > max(WORTH_TELLING, (info["error"] or 0) ** 2 / 2):
        yield f"Most of that is noise, or detail too fine for the runs: {info['noise_share']:.1%} of the variance."
    for level in info["levels"]:
        cost = (
            ""
            if level["cost"] is None
            else f", which cost as much as {level['runs'] * level['cost']:.3g} of the finest"
        )
        name = level.get("table") or json.dumps(level["config"])
        yield f"Level {name}: {level['runs']} runs{cost}{'' if level['used'] else '; dropped'}."
    if info["directions"]:
        yield f"The fit is in an active subspace of {info['directions']} directions."
    if reduction := info["reduction"]:
        components = f"{reduction['components']} components and " if reduction["components"] else ""
        inputs, adjoints = reduction["leading_inputs"], reduction["adjoint_solves"]
        yield f"The model is reduced to {components}{inputs} inputs, with {adjoints} adjoint solves."
        if reduction["relative_error"] is not None:
            yield f"The mean relative error of the whole field is {reduction['relative_error']:.3g}."
    if info["tolerance_met"] is not None:
        yield _tolerance(info)
    yield from _failed_runs(info)


def _failed_runs(info: Result) -> Blocks:
    """Yield each failed run with its inputs by name, unless its reason has them."""
    from ..inputs.spec import parse_spec  # The command line imports this module for --help, which must not load NumPy.

    inputs = parse_spec(info["inputs"]) if info["failures"] else None
    for failure in info["failures"]:
        is_whole = inputs and len(failure["input"]) == len(inputs.all_names)
        point = inputs.shown(failure["input"]) if inputs and is_whole else short(json.dumps(failure["input"]))
        yield f"Failed{f' at {point}' * (point not in failure['reason'])}: {failure['reason']}"


def _members(info: Result) -> Blocks:
    reduced = bool(info["reduction"] and info["reduction"]["components"])
    for member in info["members"][:MOST_ROWS]:
        names = [f"component {k + 1}" if reduced else info["outputs"][k] for k in member["outputs"]]
        yield f"{short(', '.join(names), 60)}: {member['weight']:.0%} from a {member['kind']}."
        yield from (f"  {sentence}" for sentence in member["learned"])
    if len(info["members"]) > MOST_ROWS:
        yield f"And {len(info['members']) - MOST_ROWS} more, which --json lists."


def _jitter(jitter: Result | None) -> str:
    if jitter is None:
        return ""
    return (
        f"rounding moves the mean by {jitter['size']:.1g}, which upsets finite differences: give an optimiser the "
        f"gradient, or steps of at least {jitter['step']:.0e} of each input's range"
    )


def details(info: Result) -> Blocks:
    """Yield all that `umfast info` says of a surrogate."""
    yield from summary(info)
    if info["acceleration"]:
        yield from acceleration.account(info["acceleration"])
        yield from acceleration.extent(info["acceleration"])
    yield from _members(info)
    errors = info["errors"] or []
    rows = {
        "inputs": (f"{count:,} samples, within " if (count := info["input_samples"]) else "") + info["inputs"],
        "outputs": ", ".join(info["outputs"]),
        "errors": ", ".join(f"{error:.3g}" for error in errors) if len(errors) > 1 else "",
        "sizes": f"{info['input_sizes']} -> {info['output_sizes']}",
        "config": json.dumps(info["config"]) + ", which it stands for if a request gives none" * bool(info["config"]),
        "noise": ", ".join(f"{level:.2g}" for level in info["noise"]),
        "nugget": f"{info['nugget']:.1e}",
        "jitter": _jitter(info["jitter"]),
        "discretisation sd": ", ".join(f"{v**0.5:.3g}" for v in info["discretisation_variance"] or []),
        "made by": f"umfast {info['version']}, seed {info['seed']}",
    }
    yield TextTable(*((key, short(text)) for key, text in rows.items() if text), header=False)
    yield from (f"Warning: {text}" for text in (info["reliability"] or {}).get("doubts", []))
    yield from (f"Warning: {text}" for text in info["warnings"])
