"""The reports on a posterior."""

import json

from .blocks import Blocks, Result, TextTable, short


def posterior(info: Result) -> Blocks:
    """Yield a posterior's verdict and its table of inputs."""
    gradients = "with gradients" if info["gradients"] else "without gradients"
    state = "converged" if info["converged"] else "NOT CONVERGED"
    source = "on a surrogate from" if info["on_surrogate"] else "from"
    yield f"{info['name']}: a posterior {source} {info['runs']} runs of the {info['kind']} {gradients}; {state}."
    if info["limited_by"]:
        remedy = "More data" if info["limited_by"] == "data" else "More runs of the model"
        yield f"The surrogate's error widens it by a factor of {info['widening']:.2f}. {remedy} would help most."
    if info["error"] is not None:
        yield f"Error {info['error']:.2g} nats: that is how far the log-density is off on fresh runs."
    if info["impossible_runs"]:
        yield f"{info['impossible_runs']} runs were impossible, and their surroundings are left out."
    if info["failures"]:
        yield f"{len(info['failures'])} runs failed, the last with: {info['failures'][-1]['reason']}"
    if info["modes"] > 1:
        yield f"It has {info['modes']} separate modes, which the table below pools; umfast plot shows them."
    if info["chi_squared"] is not None:
        yield f"Chi-squared is {info['chi_squared']:.4g} for {info['observations']} data."
    if (noise := info["noise"]) and noise["inferred"]:
        yield f"The noise's standard deviation is inferred: {noise['mean']:.3g} +- {noise['sd']:.2g}."
    yield f"The log-evidence is {info['log_evidence']:.2f} +- {info['log_evidence_error']:.2f}."
    rows = (
        (name, *(f"{value:.5g}" for value in (of["mean"], of["sd"], of["mode"], *of["quantiles"].values())))
        for name, of in info["summary"].items()
    )
    levels = next(iter(info["summary"].values()))["quantiles"]
    yield TextTable(("input", "mean", "sd", "mode", *(f"{100 * float(level):g}%" for level in levels)), *rows)


def posterior_details(info: Result) -> Blocks:
    """Yield all that `umfast info` says of a posterior."""
    yield from posterior(info)
    yield TextTable(
        ("inputs", short(info["inputs"])),
        ("config", json.dumps(info["config"])),
        ("made by", f"umfast {info['version']}, seed {info['seed']}"),
        header=False,
    )
    yield from (f"Warning: {text}" for text in info["warnings"])
