"""Printing a command's result."""

import json
from collections.abc import Callable

from umfast_surrogate.reports.blocks import Blocks, Result, as_text


def show(result: Result, as_json: bool, report: Callable[[Result], Blocks]) -> None:
    print(json.dumps(result, allow_nan=False) if as_json else as_text(report(result)))
