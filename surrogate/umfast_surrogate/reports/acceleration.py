"""The report on a stand-in's work."""

from .blocks import MOST_ROWS, Blocks, Result, TextTable

_UNITS = (86400, "days"), (3600, "h"), (60, "min"), (1, "s")


def duration(seconds: float) -> str:
    length, unit = next((pair for pair in _UNITS if abs(seconds) >= 2 * pair[0]), _UNITS[-1])
    return f"{seconds / length:.3g} {unit}"


def _audits(audits: Result) -> str:
    if not audits["made"]:
        return "none yet"
    held = f"{audits['made'] - audits['missed']:,} of {audits['made']:,} within the tolerance"
    return f"{held}; the largest error was {audits['worst']:.2g} times the tolerance"


def account(info: Result) -> Blocks:
    """Yield the queries, the runs, the time saved and the audits' results."""
    saved, budget = info["seconds_saved"], f" of {info['budget']:,}" if info["budget"] is not None else ""
    earlier = f", and {info['earlier_runs']:,} before the last start" if info["earlier_runs"] else ""
    rows = {
        "queries": f"{info['queries']:,}",
        "emulated": f"{info['emulated']:,}",
        "model runs": f"{info['runs']:,}{earlier}{budget and ', out' + budget}",
        "refused": f"{info['refused']:,}" if info["refused"] else "",
        "time saved": duration(saved) if saved >= 0 else f"none: the model alone would be {duration(-saved)} quicker",
        "audits": _audits(info["audits"]),
    }
    yield TextTable(*((name, text) for name, text in rows.items() if text), header=False)
    yield from (f"Warning: {text}" for text in info["warnings"])


def extent(info: Result) -> Blocks:
    """Yield where the surrogate that a stand-in left behind is accurate."""
    share = info["within_tolerance"]
    verdict = "" if share is None else f", and {share:.0%} of the left-out runs there are within the tolerance"
    yield f"The latest queries lay in these ranges{verdict}:"
    rows = [(name, f"{low:.5g}", f"{high:.5g}") for name, (low, high) in info["region"].items()]
    yield TextTable(("input", "from", "to"), *rows[:MOST_ROWS])
