"""The report on a best design."""

from .blocks import Blocks, Result, TextTable


def verdict(info: Result) -> str:
    feasible = "" if info["feasible"] else "NOT FEASIBLE, "
    return feasible + ("converged" if info["converged"] else "NOT CONVERGED")


def _output(info: Result, name: str) -> str:
    error = f" +- {info['errors'][name]:.2g}" if info["errors"] else ""
    return f"{info['outputs'][name]:.6g}{error}"


def _limits(info: Result) -> TextTable:
    wanted = info["wanted_confidence"]
    rows = [["limit", "quantile" if wanted else "value", *(["confidence"] if wanted else []), ""]]
    for limit in info["limits"]:
        state = "BROKEN" if not limit["holds"] else "binds" if limit["binds"] else ""
        confidence = [f"{limit['confidence']:.4f} +- {limit['confidence_error']:.1g}"] if wanted else []
        rows.append([limit["limit"], f"{limit['value']:.6g}", *confidence, state])
    return TextTable(*rows)


def optimum(info: Result) -> Blocks:
    gradients = "with gradients" if info["gradients"] else "without gradients"
    yield f"{info['name']}: {info['runs']} runs {gradients}; {verdict(info)}."
    name = info["objective"]
    is_output = name in info["outputs"]
    value = _output(info, name) if is_output else f"{info['value']:.6g}"
    subject = f"mean of {name}" if is_output and info["errors"] else name
    if info["feasible"]:
        yield f"The {'largest' if info['maximize'] else 'least'} {subject} is {value}, at this design:"
    else:
        yield f"No design was found that meets the limits. This one comes nearest, and its {subject} is {value}:"
    design = ((key, f"{own:.8g}" if isinstance(own, float) else str(own)) for key, own in info["design"].items())
    yield TextTable(("input", "value"), *design)
    yield TextTable(
        ("output", "mean" if info["errors"] else "value"), *((key, _output(info, key)) for key in info["outputs"])
    )
    if info["limits"]:
        yield _limits(info)
    if not info["confirmations"]:
        yield "The model has NOT CONFIRMED this design: the figures are a surrogate's predictions."
    elif info["is_noisy"]:
        yield f"The model is noisy. The figures are means of {info['confirmations']} runs at the design."
    if info["failures"]:
        yield f"{len(info['failures'])} runs failed, the last with: {info['failures'][-1]['reason']}"
