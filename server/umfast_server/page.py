"""The root page: what a person needs to start using the served models."""

import json
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import Any, ClassVar

import numpy as np

from umfast_surrogate.common import listed
from umfast_surrogate.inputs.discrete import Choice, Discrete
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.protocol.calls import Signature, describe_error, spans
from umfast_surrogate.reports import acceleration
from umfast_surrogate.reports.blocks import Result
from umfast_surrogate.reports.rendering import render

from .models.stand_in import StandIn
from .service import Served, Service

_REFRESH = 3  # A page that shows a stand-in's work loads again after so many seconds.
_LONGEST_EXAMPLE = 64  # inputs that a curl line spells out
_ERROR_DECADES = -3, 1  # The audits' errors are drawn from a thousandth of the tolerance to ten times it.


@dataclass(frozen=True)
class _Axes:
    """Time runs to the right, and the powers of ten from `low` to `high` upwards. Positions are in pixels."""

    seconds: float
    low: int
    high: int

    left: ClassVar[int] = 70
    right: ClassVar[int] = 430
    top: ClassVar[int] = 34
    bottom: ClassVar[int] = 200

    @property
    def levels(self) -> list[float]:
        return [10.0**power for power in range(self.low, self.high + 1)]

    @property
    def times(self) -> list[tuple[float, str]]:
        return [(seconds, acceleration.duration(seconds)) for seconds in (0, self.seconds / 2, self.seconds)]

    def x(self, seconds: float) -> float:
        return round(self.left + (self.right - self.left) * seconds / self.seconds, 1)

    def y(self, value: float) -> float:
        decades = math.log10(min(max(value, 10.0**self.low), 10.0**self.high)) - self.low
        return round(self.bottom - (self.bottom - self.top) * decades / (self.high - self.low), 1)


@dataclass
class _Section:
    """What the page says of one model."""

    name: str
    summary: str
    warnings: Sequence[str] = ()
    activity: dict[str, Any] | None = None
    busy: str = ""
    inputs: Sequence[list[str]] = ()
    config: str = ""
    example: str = ""


def _activity(info: Result) -> dict[str, Any]:
    """Return what the page shows of a stand-in's work."""
    seconds = max(info["seconds"], 1.0)
    decades = math.ceil(math.log10(max(info["queries"], info["runs"], 10)))
    return {
        "account": acceleration.account(info),
        "history": info["history"],
        "audits": info["audits"]["history"],
        "count_axes": _Axes(seconds, 0, decades),
        "error_axes": _Axes(seconds, *_ERROR_DECADES),
    }


def _input_rows(inputs: Inputs) -> list[list[str]]:
    rows = []
    for law, group in groupby(zip(inputs.names, inputs.marginals), key=lambda pair: pair[1]):
        names = [name for name, _ in group]
        shown = ", ".join(names) if len(names) < 5 else f"{names[0]} … {names[-1]}"
        if isinstance(law, Choice):
            values = "send " + ", ".join(f"{index} for {label}" for index, label in enumerate(law.labels))
        else:
            values = law.allowed if isinstance(law, Discrete) else "{:g} to {:g}".format(*np.round(law.support, 300))
        rows.append([shown, str(law), values])
    return rows + [[name, "fixed", f"{value:g}"] for _, name, value in inputs.held]


def _curl(name: str, signature: Signature, inputs: Inputs | None, url: str, token: bool) -> str:
    route, body = "InputSizes", dict[str, Any](name=name)
    if signature.inputs <= _LONGEST_EXAMPLE:
        point = np.zeros(signature.inputs)
        if inputs:
            point = inputs.whole(inputs.marginal_quantile(np.full((1, len(inputs)), 0.6)))[0]
        route = "Evaluate"
        body["input"] = [[float(f"{x:.6g}") for x in point[span]] for span in spans(signature.input_sizes)]
    header = ' -H "Authorization: Bearer $UMFAST_TOKEN"' if token else ""
    return f"curl {shlex.quote(f'{url}/{route}')}{header} -d {shlex.quote(json.dumps(body))}"


def _summary(served: Served, signature: Signature, description: Result) -> str:
    sentences = [f"Input sizes {list(signature.input_sizes)}, output sizes {list(signature.output_sizes)}."]
    if "outputs" in description:
        sentences.append(f"The outputs are {listed(description['outputs'])}.")
    features = ", ".join(feature for feature, offered in served.support.items() if offered)
    sentences.append(f"Offers {features}.")
    if fit := description.get("surrogate"):
        error = "not measured" if fit["error"] is None else f"{fit['error']:.2g} of the output's standard deviation"
        sentences.append(f"From a {fit['method']} surrogate of {fit['runs']} runs; validated error {error}.")
    if verdict := description.get("posterior"):
        error = "not measured" if verdict["error"] is None else f"{verdict['error']:.2g} nats"
        sentences.append(f"A log-posterior from {verdict['runs']} runs of the {verdict['kind']}; error {error}.")
    if fit or verdict:
        config = json.dumps(description["config"])
        sentences.append(f"It stands for the config {config}, even where a request gives none.")
    return " ".join(sentences)


def _section(name: str, served: Served, url: str, token: bool) -> _Section:
    try:
        signature = Signature.of(served.model, {})
        description = served.describe({})
    except Exception as error:
        return _Section(name, f"This model gives no sizes without a config ({describe_error(error)}).")
    section = _Section(name, _summary(served, signature, description))
    results = filter(None, map(description.get, ("surrogate", "posterior")))
    section.warnings = [warning for result in results for warning in result["warnings"]]
    if work := description.get("acceleration"):
        section.activity = _activity(work)
    if running := served.runner.seconds_running():
        durations = listed(f"{seconds:g} s" for seconds in running)
        section.busy = f"{len(running)} of {served.runner.lanes} workers are busy, for {durations}."
    inputs = parse_spec(description["inputs"]) if description["inputs"] else None
    if inputs:
        section.inputs = _input_rows(inputs)
    if description["config"]:
        section.config = json.dumps(description["config"])
    section.example = _curl(name, signature, inputs, url, token)
    return section


def root_page(service: Service, url: str, openapi: dict[str, Any], token: bool) -> str:
    routes = [
        [f"{method.upper()} {route}", operation["summary"]]
        for route, operations in openapi["paths"].items()
        for method, operation in operations.items()
    ]
    has_stand_in = any(isinstance(served.model, StandIn) for served in service.served.values())
    return render(
        "umfast_server",
        "root.html",
        title="umfast: UM-Bridge models",
        models=[_section(name, served, url, token) for name, served in service.served.items()],
        routes=routes,
        refresh=_REFRESH if has_stand_in else None,
    )
