"""The reports of `analyze` and `risk`."""

import math
from itertools import combinations

from .blocks import MOST_ROWS, Blocks, Result, TextTable
from .surrogates import WORTH_TELLING


def strongest_pairs(output: Result) -> list[tuple[str, Result]]:
    """Return each pair's name and second-order index, the largest first."""
    indices = output.get("second_order", {})
    pairs = [(f"{first}, {second}", indices[first][second]) for first, second in combinations(indices, 2)]
    return sorted(pairs, key=lambda pair: -pair[1]["value"])


def analysis(result: Result) -> Blocks:
    def figure(part: Result, form: str = ".6g") -> str:
        return f"{part['value']:{form}} +- {part['uncertainty']:.2g}"

    for output in result["outputs"]:
        yield f"Output {output['name']}"
        yield from (f"Caveat: {text}" for text in result["warnings"])
        levels = sorted((output["quantiles"] | output["tail_quantiles"]).items(), key=lambda item: float(item[0]))
        quantiles = ((f"{100 * float(level):g}% quantile", figure(part)) for level, part in levels)
        noisy = output["noise_share"]["value"] > WORTH_TELLING
        moments = [("mean", figure(output["mean"])), ("variance", figure(output["variance"]))]
        noise = [
            ("noise variance", figure(output["noise_variance"])),
            ("noise share", figure(output["noise_share"], ".3f")),
        ]
        yield TextTable(*moments, *(noise if noisy else []), *quantiles, header=False)
        if noisy:
            yield "The variance, quantiles and indices are those of the mean at given inputs. The noise comes on top."
        yield ""
        indices = (
            (name, figure(part, ".4f"), figure(output["total"][name], ".4f"))
            for name, part in output["first_order"].items()
        )
        yield TextTable(("group" if result["groups"] else "input", "first-order index", "total index"), *indices)
        yield ""
        if pairs := strongest_pairs(output)[:MOST_ROWS]:
            yield TextTable(("pair", "second-order index"), *((name, figure(part, ".4f")) for name, part in pairs))
            yield ""
    yield from result["notes"]
    if result["input_samples"]:
        model = "with a Gaussian copula" if result["correlated"] else "taken as independent"
        yield f"The indices come from a model of the samples: each input's own distribution, {model}."
    if result["correlated"]:
        yield (
            "The inputs are correlated, so these are Kucherenko's indices: the share of the variance that knowing "
            "an input explains, and the share that is left once all the others are known. They do not add up to 1."
        )
    yield f"Uncertainties are one standard error. The mean is by {result['mean_method']}."


def _chance(value: float, error: float) -> str:
    """Show a probability to the decimal place of its error, and to four at least."""
    return f"{value:.{max(4, math.ceil(-math.log10(error or 1)))}f}"


def risk(result: Result) -> Blocks:
    control, wanted = result["control"], f"{100 * result['wanted_confidence']:.10g} %"
    keys = ("confidence", "error_aware_confidence")
    rows = (
        (f"{point['control']:.6g}", *(_chance(point[key], error) for key in keys), f"{error:.1g}")
        for point in result["curve"]
        for error in [point["sampling_error"]]
    )
    yield TextTable((control, "confidence", "error-aware", "sampling error"), *rows)
    for prefix, kind in (("", "confidence"), ("error_aware_", "error-aware confidence")):
        smallest, largest = result[f"{prefix}setting"], result[f"{prefix}largest_setting"]
        if smallest is None:
            yield f"No {control} in its range gives {wanted} {kind}."
            continue
        if smallest > result["range"][0] or largest == result["range"][1]:
            yield f"The smallest {control} with {wanted} {kind} is {smallest:.6g}."
        if largest < result["range"][1]:
            yield f"The largest {control} with {wanted} {kind} is {largest:.6g}."
    yield from result["notes"]
    yield from (f"Caveat: {text}" for text in result["warnings"])
