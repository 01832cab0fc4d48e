"""Results as text for people. Each function takes what the same command prints with --json."""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

Result = dict[str, Any]
_MOST_MEMBERS = 12
_WORTH_TELLING = 0.001  # A smaller share of noise in the variance is not shown.


def show(result: Result, as_json: bool, as_lines: Callable[[Result], Iterator[str]]) -> None:
    print(json.dumps(result, allow_nan=False) if as_json else "\n".join(as_lines(result)))


def _table(*rows: Sequence[str]) -> Iterator[str]:
    widths = [max(map(len, column)) for column in zip(*rows)]
    return ("  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip() for row in rows)


def _short(text: str, most: int = 300) -> str:
    return text if len(text) <= most else f"{text[:most]} ..."


def _tolerance(info: Result) -> str:
    verdict = f"Tolerance {info['tolerance']:g} {'met' if info['tolerance_met'] else 'not met'}"
    reduction = info["reduction"]
    if reduction and reduction["leave_one_out"] is not None:
        which = "the smallest reduction that meets it" if info["tolerance_met"] else "the best reduction, shown above,"
        measure = "mean relative error" if reduction["components"] else "error"
        return f"{verdict}: {which} has a leave-one-out {measure} of {reduction['leave_one_out']:.3g}."
    return f"{verdict} at {info['runs']} runs" + ("." if info["tolerance_met"] else ": the budget is spent.")


def reliability(info: Result) -> Iterator[str]:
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
    if info["failures"]:
        yield f"{len(info['failures'])} runs failed, the last with: {_short(info['failures'][-1]['reason'])}"
    if info["near_failed_runs"]:
        yield f"A probability of {info['near_failed_runs']:.2g} lies nearest to failed runs, and is in the range."
    if branches := info["branches"]:
        yield "Each branch has its share of the probability, and its likeliest failure point:"
        names = sorted(info["importance"], key=lambda name: -info["importance"][name])[:_MOST_MEMBERS]
        rows = (
            (name, f"{info['importance'][name]:.2f}", *(f"{branch['point'][name]:.5g}" for branch in branches))
            for name in names
        )
        yield from _table(("input", "importance", *(f"{of['output']}, {of['share']:.0%}" for of in branches)), *rows)


def summary(info: Result) -> Iterator[str]:
    """Yield the lines that follow a fit: its runs, its error and its failures."""
    if info["reliability"]:
        yield from reliability(info | info["reliability"])
        return
    gradients = "with gradients" if info["gradients"] else "without gradients"
    yield f"{info['name']}: {info['runs']} runs {gradients}, {info['nodes']} of them on a {info['design']} design."
    if info["error"] is not None:
        low, high = info["error_range"]
        yield (
            f"Error {info['error']:.3g} (likely {low:.2g} to {high:.2g}): the RMS error on "
            f"{info['validation_runs']} runs, each left out of the fit, over their std."
        )
    if (info["noise_share"] or 0) > max(_WORTH_TELLING, (info["error"] or 0) ** 2 / 2):
        yield f"Most of that is noise, or detail too fine for the runs: {info['noise_share']:.1%} of the variance."
    for level in info["levels"]:
        cost = "" if level["cost"] is None else f", which cost as much as {level['runs'] * level['cost']:.3g} of those"
        name = level.get("table") or json.dumps(level["config"])
        yield f"Level {name}: {level['runs']} runs{cost}{'' if level['used'] else '; dropped'}."
    if info["directions"]:
        yield f"Fitted in {info['directions']} directions that the gradients found."
    if reduction := info["reduction"]:
        components = f"{reduction['components']} components and " if reduction["components"] else ""
        inputs, adjoints = reduction["leading_inputs"], reduction["adjoint_solves"]
        yield f"Reduced to {components}{inputs} inputs, with {adjoints} adjoint solves."
        if reduction["relative_error"] is not None:
            yield f"Mean relative error of the whole field {reduction['relative_error']:.3g}."
    if info["tolerance_met"] is not None:
        yield _tolerance(info)
    for failure in info["failures"]:
        yield f"Failed at {_short(json.dumps(failure['input']))}: {failure['reason']}"


def _members(info: Result) -> Iterator[str]:
    reduced = bool(info["reduction"] and info["reduction"]["components"])
    for member in info["members"][:_MOST_MEMBERS]:
        names = [f"component {k + 1}" if reduced else info["outputs"][k] for k in member["outputs"]]
        yield f"{_short(', '.join(names), 60)}: {member['weight']:.0%} from a {member['kind']}."
        yield from (f"  {sentence}" for sentence in member["learned"])
    if len(info["members"]) > _MOST_MEMBERS:
        yield f"And {len(info['members']) - _MOST_MEMBERS} more, which --json lists."


def _jitter(jitter: Result | None) -> str:
    if jitter is None:
        return ""
    return (
        f"rounding moves the mean by {jitter['size']:.1g}, which upsets finite differences: give an optimiser the "
        f"gradient, or steps of at least {jitter['step']:.0e} of each input's range"
    )


def details(info: Result) -> Iterator[str]:
    """Yield all that `umfast info` says of a surrogate."""
    yield from summary(info)
    yield from _members(info)
    errors = info["errors"] or []
    rows = {
        "inputs": info["inputs"],
        "outputs": ", ".join(info["outputs"]),
        "errors": ", ".join(f"{error:.3g}" for error in errors) if len(errors) > 1 else "",
        "sizes": f"{info['input_sizes']} -> {info['output_sizes']}",
        "config": f"{json.dumps(info['config'])}, which it stands for whatever a request leaves out",
        "noise": ", ".join(f"{level:.2g}" for level in info["noise"]),
        "nugget": f"{info['nugget']:.1e}",
        "jitter": _jitter(info["jitter"]),
        "discretisation sd": ", ".join(f"{v**0.5:.3g}" for v in info["discretisation_variance"] or []),
        "made by": f"umfast {info['version']}, seed {info['seed']}",
    }
    yield from _table(*((key, _short(text)) for key, text in rows.items() if text))
    yield from (f"Warning: {text}" for text in (info["reliability"] or {}).get("doubts", []))
    yield from (f"Warning: {text}" for text in info["warnings"])


def posterior(info: Result) -> Iterator[str]:
    """Yield a posterior's verdict and its table of inputs."""
    gradients = "with gradients" if info["gradients"] else "without gradients"
    state = "converged" if info["converged"] else "NOT CONVERGED"
    yield f"{info['name']}: a posterior from {info['runs']} runs of the {info['kind']} {gradients}; {state}."
    if info["error"] is not None:
        yield f"Error {info['error']:.2g} nats: that is how far the log-density is off on fresh runs."
    if info["impossible_runs"]:
        yield f"{info['impossible_runs']} runs were impossible, and their surroundings are left out."
    if info["failures"]:
        yield f"{len(info['failures'])} runs failed, the last with: {_short(info['failures'][-1]['reason'])}"
    if info["modes"] > 1:
        yield f"It has {info['modes']} separate modes, which the table below pools; umfast plot shows them."
    if info["chi_squared"] is not None:
        yield f"Chi-squared is {info['chi_squared']:.4g} for {info['observations']} data."
    if (noise := info["noise"]) and noise["inferred"]:
        yield f"The noise's standard deviation is inferred: {noise['mean']:.3g} +- {noise['sd']:.2g}."
    yield f"Log-evidence {info['log_evidence']:.2f} +- {info['log_evidence_error']:.2f}."
    rows = (
        (name, *(f"{value:.5g}" for value in (of["mean"], of["sd"], of["mode"], *of["quantiles"].values())))
        for name, of in info["summary"].items()
    )
    levels = next(iter(info["summary"].values()))["quantiles"]
    yield from _table(("input", "mean", "sd", "mode", *(f"{100 * float(level):g}%" for level in levels)), *rows)


def posterior_details(info: Result) -> Iterator[str]:
    """Yield all that `umfast info` says of a posterior."""
    yield from posterior(info)
    yield from _table(
        ("inputs", _short(info["inputs"])),
        ("config", json.dumps(info["config"])),
        ("made by", f"umfast {info['version']}, seed {info['seed']}"),
    )
    yield from (f"Warning: {text}" for text in info["warnings"])


def analysis(result: Result) -> Iterator[str]:
    def figure(part: Result, form: str = ".6g") -> str:
        return f"{part['value']:{form}} +- {part['uncertainty']:.2g}"

    for output in result["outputs"]:
        yield f"Output {output['name']}"
        yield from (f"Caveat: {text}" for text in result["warnings"])
        levels = sorted((output["quantiles"] | output["tail_quantiles"]).items(), key=lambda item: float(item[0]))
        quantiles = ((f"{100 * float(level):g}% quantile", figure(part)) for level, part in levels)
        noisy = output["noise_share"]["value"] > _WORTH_TELLING
        moments = [("mean", figure(output["mean"])), ("variance", figure(output["variance"]))]
        noise = [
            ("noise variance", figure(output["noise_variance"])),
            ("noise share", figure(output["noise_share"], ".3f")),
        ]
        yield from _table(*moments, *(noise if noisy else []), *quantiles)
        if noisy:
            yield "The variance, quantiles and indices are those of the mean at given inputs. The noise comes on top."
        yield ""
        indices = (
            (name, figure(part, ".4f"), figure(output["total"][name], ".4f"))
            for name, part in output["first_order"].items()
        )
        yield from _table(("input", "first-order index", "total index"), *indices)
        yield ""
    if result["correlated"]:
        yield (
            "The inputs are correlated, so these are Kucherenko's indices: the share of the variance that knowing "
            "an input explains, and the share that is left once all the others are known. They do not add up to 1."
        )
    yield f"Uncertainties are one standard error. The mean is by {result['mean_method']}."


def _listed_calibration(result: Result) -> Iterator[str]:
    changes = ", ".join(f"{max(step):.2g}" for step in result["differences"])
    yield f"From each level to the next, the output changed by {changes}: a factor of {result['factor']:.2g} a level."
    if result["bound"] is None:
        yield "The differences do not decay plausibly, so there is no bound. Are the levels from coarse to fine?"
        return
    rows = ((json.dumps(rung["level"]), f"{rung['bound']:.3g}") for rung in result["ladder"])
    yield from _table(("level", "bound on the RMSE"), *rows)


def calibration(result: Result) -> Iterator[str]:
    if "levels" in result:
        yield from _listed_calibration(result)
        return
    for key, decay in result["keys"].items():
        steps = (f"{max(changes):.2g} (to {value:g})" for value, changes in zip(decay["values"], decay["differences"]))
        if not any(map(any, decay["differences"])):
            yield f"Doubling {key} changed nothing. Does the model read that key?"
            continue
        yield f"Doubling {key} changed the output by {', '.join(steps)}: rate {decay['rate']:.2f}."
    if result["bound"] is None:
        stuck = ", ".join(key for key, decay in result["keys"].items() if not decay["decays"])
        yield (
            f"The differences do not decay plausibly for {stuck}, so there is no bound. Try a finer level or more "
            "--samples; if doubling is not how the model is refined, list its --levels."
        )
        return
    rows = (
        (", ".join(f"{key} {value:g}" for key, value in rung["level"].items()), f"{rung['bound']:.3g}")
        for rung in result["ladder"]
    )
    yield from _table(("level", "bound on the RMSE"), *rows)
    yield f"At the level asked for, the bound is {result['bound']:.3g}."


def _chance(value: float, error: float) -> str:
    """Show a probability to the decimal place of its error, and to four at least."""
    return f"{value:.{max(4, math.ceil(-math.log10(error or 1)))}f}"


def risk(result: Result) -> Iterator[str]:
    control, wanted = result["control"], f"{100 * result['wanted_confidence']:.10g} %"
    keys = ("confidence", "error_aware_confidence")
    rows = (
        (f"{point['control']:.6g}", *(_chance(point[key], error) for key in keys), f"{error:.1g}")
        for point in result["curve"]
        for error in [point["sampling_error"]]
    )
    yield from _table((control, "confidence", "error-aware", "sampling error"), *rows)
    for key, kind in (("setting", "confidence"), ("error_aware_setting", "error-aware confidence")):
        if result[key] is None:
            yield f"No {control} in its range gives {wanted} {kind}."
        else:
            yield f"The smallest {control} with {wanted} {kind} is {result[key]:.6g}."
    yield from result["notes"]
    yield from (f"Caveat: {text}" for text in result["warnings"])
