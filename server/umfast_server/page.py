"""The root page: what a person needs to start using the served models."""

import json
import shlex
from html import escape
from itertools import groupby
from typing import Any

import numpy as np

from umfast_surrogate.common import listed
from umfast_surrogate.inputs.discrete import Choice, Discrete
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import parse_spec
from umfast_surrogate.protocol.calls import Signature, describe_error, spans
from umfast_surrogate.reports import acceleration
from umfast_surrogate.reports.blocks import as_html

from .activity import activity_plots
from .markup import html_page, html_table
from .models.stand_in import StandIn
from .service import Served, Service

_REFRESH = 3  # A page that shows a stand-in's work loads again after so many seconds.
_LONGEST_EXAMPLE = 64  # inputs that a curl line spells out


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


def _section(name: str, served: Served, url: str, token: bool) -> str:
    title = f"<h2>{escape(name)}</h2>"
    try:
        signature, description = Signature.of(served.model, {}), served.describe({})
    except Exception as error:
        return f"{title}<p>This model gives no sizes without a config ({escape(describe_error(error))}).</p>"
    features = ", ".join(feature for feature, offered in served.support.items() if offered)
    text = f"Input sizes {list(signature.input_sizes)}, output sizes {list(signature.output_sizes)}. "
    text += f"The outputs are {listed(description['outputs'])}. " if "outputs" in description else ""
    text += f"Offers {features}."
    if fit := description.get("surrogate"):
        error_text = (
            "not measured" if fit["error"] is None else f"{fit['error']:.2g} of the output's standard deviation"
        )
        text += f" From a {fit['method']} surrogate of {fit['runs']} runs; validated error {error_text}."
        title += "".join(f"<p><strong>{escape(warning)}</strong></p>" for warning in fit["warnings"])
    if verdict := description.get("posterior"):
        error_text = "not measured" if verdict["error"] is None else f"{verdict['error']:.2g} nats"
        text += f" A log-posterior from {verdict['runs']} runs of the {verdict['kind']}; error {error_text}."
        title += "".join(f"<p><strong>{escape(warning)}</strong></p>" for warning in verdict["warnings"])
    if fit or verdict:
        text += f" It stands for the config {json.dumps(description['config'])}, even where a request gives none."
    if work := description.get("acceleration"):
        title += as_html(acceleration.account(work)) + activity_plots(work)
    if running := served.runner.seconds_running():
        busy = (
            f"{len(running)} of {served.runner.lanes} workers are busy, for {listed(f'{own:g} s' for own in running)}"
        )
        title += f"<p><strong>{busy}.</strong></p>"
    inputs = parse_spec(description["inputs"]) if description["inputs"] else None
    table = html_table(["input", "distribution", "range"], _input_rows(inputs)) if inputs else ""
    config = f"<p>Config: <code>{escape(json.dumps(description['config']))}</code></p>" if description["config"] else ""
    example = _curl(name, signature, inputs, url, token)
    return f"{title}<p>{escape(text)}</p>{table}{config}<pre>{escape(example)}</pre>"


def root_page(service: Service, url: str, openapi: dict[str, Any], token: bool) -> str:
    routes = [
        [f"{method.upper()} {route}", operation["summary"]]
        for route, operations in openapi["paths"].items()
        for method, operation in operations.items()
    ]
    return html_page(
        "umfast: UM-Bridge models",
        *(_section(name, served, url, token) for name, served in service.served.items()),
        '<h2>Routes</h2><p>Bodies and replies are described in <a href="openapi.json">openapi.json</a>.</p>',
        html_table(["route", "gives"], routes),
        refresh=_REFRESH if any(isinstance(served.model, StandIn) for served in service.served.values()) else None,
    )
