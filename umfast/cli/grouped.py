"""Help that lists a command's options under headings."""

from typing import Any

from typer.core import TyperCommand

_GROUPS = {
    "Options": "-o --runs --inputs --data --model --config --output --json --help",
    "Inputs and noise": "--correlation --noise --gradient-noise --failed --no-gradients",
    "Multi-fidelity and large models": "--levels --costs --coarse --components --leading --interactions --calibration",
    "Running the model": "--workers --concurrency --scheduler --token --timeout --journal --reuse --max-failures",
}
_REST = "Design and method"


class Grouped(TyperCommand):
    def format_options(self, ctx: Any, formatter: Any) -> None:
        records = {
            max(option.opts, key=len): record
            for option in self.get_params(ctx)
            if (record := option.get_help_record(ctx)) is not None
        }
        arguments = [records.pop(name) for name in list(records) if not name.startswith("-")]
        groups = {title: [records.pop(name) for name in names.split()] for title, names in _GROUPS.items()}
        for title, rows in {"Arguments": arguments, **groups, _REST: list(records.values())}.items():
            with formatter.section(title):
                formatter.write_dl(rows)
