"""A program's description, from a TOML file or from keywords, checked before any run."""

import inspect
import json
import math
import textwrap
import tomllib
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from umfast_surrogate.common import UmfastError, UmfastWarning, listed
from umfast_surrogate.files.atomic import PathLike
from umfast_surrogate.files.tables.text import decoded
from umfast_surrogate.inputs.joint import Inputs
from umfast_surrogate.inputs.spec import as_inputs
from umfast_surrogate.protocol.calls import FinalFailure

from ...named_code import code_digest
from ..base import Setting
from ..function import counted_outputs
from .deck import Deck, text_digest
from .entries import Entries
from .outputs import Output, described_outputs
from .rounding import require_digits

_KEYS = ("command", "inputs", "templates", "files", "delimiters", "timeout", "keep", "config", "outputs", "name")
_KEPT_FOLDERS = 10  # That many show what goes wrong, and do not fill a disk.


@dataclass(frozen=True)
class Program:
    """A run's results come from `read`, which takes its folder, or else from the readers of the `outputs`.

    `file` is the name of its TOML file. `parts` has a digest of each entry that results rest on, by its name in words.
    """

    name: str
    place: str
    inputs: Inputs
    keys: dict[str, Setting]
    deck: Deck
    timeout: float | None
    keep: int
    outputs: list[Output]
    output_count: int
    output_names: list[str]
    gradients: bool
    read: Callable[[Path], Any] | None
    file: Path | None
    parts: dict[str, str]

    @property
    def default_config(self) -> dict[str, Any]:
        return {key: setting.default for key, setting in self.keys.items()}

    def require_digits(self, inputs: Inputs) -> None:
        """Raise if a marker would round one of these inputs away. They fill the deck by their places."""
        if len(inputs.all_names) == len(self.inputs.all_names):
            require_digits(self.deck.templates, inputs, self.inputs.all_names, self.default_config)


def _from_file(path: PathLike) -> dict[str, Any]:
    try:
        return tomllib.loads(decoded(Path(path).read_bytes()).replace("\r\n", "\n").replace("\r", "\n"))
    except OSError as error:
        raise UmfastError(f"Cannot read {path}: {error.strerror}.") from None
    except tomllib.TOMLDecodeError as error:
        fix = " Put a pattern in single quotes, which keep its backslashes." * ("Unescaped" in str(error))
        raise UmfastError(f"{path} is not valid TOML: {error}.{fix}") from None


def _inputs(entries: Entries) -> Inputs:
    given = entries.get("inputs", object, 'a SPEC, like "R=uniform(900,1100), C=normal(1,0.1)"', required=True)
    if isinstance(given, Mapping) and all(isinstance(law, str) for law in given.values()):
        given = ", ".join(f"{name}={law}" for name, law in given.items())
    try:
        return as_inputs(given)
    except UmfastError as error:
        raise entries.mistake("inputs", str(error)) from None


def _config_keys(entries: Entries, inputs: Inputs) -> dict[str, Setting]:
    config = entries.within("config", "a table of keys and their defaults")
    for key, default in config.table.items():
        if key in _KEYS and not isinstance(default, Real):
            raise config.mistake(key, "this key belongs above [config].")
        if not isinstance(default, int | float) or not math.isfinite(default):
            raise config.mistake(key, f"a default must be a number, true or false, not {default!r:.40}.")
        if key in inputs.all_names:
            raise config.mistake(key, "an input has this name too.")
    return {key: Setting(default) for key, default in config.table.items()}


def _outputs(entries: Entries, inputs: Inputs, has_read: bool) -> tuple[list[Output], int, list[str]]:
    """Return the outputs' readers, their number and their names. A function `read` needs no readers."""
    given, outputs = entries.table.get("outputs"), list[Output]()
    if isinstance(given, Mapping) or not has_read:
        table = entries.within("outputs", "a table that says how each output is read")
        if not table.table:
            raise entries.mistake(
                "outputs", "there are none. Add [outputs], like gain = { pattern = 'gain = (\\S+)' }."
            )
        for key in (key for key, entry in table.table.items() if key in _KEYS and not isinstance(entry, Mapping)):
            raise table.mistake(key, "this key belongs above [outputs].")
        outputs = described_outputs(table, inputs)
        given = [name for output in outputs for name in output.names]
    try:
        return outputs, *counted_outputs(1 if given is None else given, inputs)
    except UmfastError as error:
        raise entries.mistake("outputs", str(error)) from None


def _try_markers(program: Program, entries: Entries) -> None:
    """Fill in every marker at the inputs' medians, so that a mistake shows before any run."""
    inputs = program.inputs
    if not program.deck.used & set(inputs.all_names):
        marker = f"{{{{ {inputs.names[0]} }}}}"
        raise entries.mistake("", f"no marker uses an input. Write one like {marker} in the command or a template.")
    (median,) = inputs.whole(inputs.marginal_quantile(np.full((1, len(inputs)), 0.5)))
    try:
        for template in program.deck.templates:
            template.filled(inputs.by_name(median) | program.default_config)
    except FinalFailure as error:
        raise UmfastError(str(error)) from None
    program.require_digits(inputs)
    if unused := [name for name in inputs.names if name not in program.deck.used]:
        text = f"{program.place}: no marker uses {listed(map(repr, unused))}, which can therefore have no effect."
        warnings.warn(text, UmfastWarning, stacklevel=4)


def _readers_parts(entries: Entries, read: Callable[[Path], Any] | None) -> dict[str, str]:
    given = entries.table.get("outputs")
    if read is None:
        assert given is not None
        return {
            f"the reader of '{name}'": text_digest(json.dumps(reader, sort_keys=True, default=str))
            for name, reader in given.items()
        }
    try:
        return {"the function 'read'": code_digest(textwrap.dedent(inspect.getsource(read)))}
    except (OSError, SyntaxError, TypeError):  # It is a lambda within a longer statement, or its source is not kept.
        return {}


def described_program(
    path: PathLike | None, keywords: Mapping[str, Any], read: Callable[[Path], Any] | None = None, paired: bool = False
) -> Program:
    """The `keywords` replace the file's entries. With `paired`, `read` returns (value, gradient)."""
    entries = Entries((_from_file(path) if path else {}) | dict(keywords), str(path or "umfast.program"))
    entries.require_only(_KEYS)
    if (read is not None and not callable(read)) or (paired and read is None):
        raise entries.mistake("read", "it must be a function of the run's folder.")
    inputs, home = _inputs(entries), Path(path).absolute().parent if path else Path.cwd()
    keys, (outputs, count, names) = _config_keys(entries, inputs), _outputs(entries, inputs, read is not None)
    timeout, keep = entries.get("timeout", Real, "a number of seconds"), entries.get("keep", int, "a whole number")
    if timeout is not None and not 0 < timeout < 1e9:
        raise entries.mistake("timeout", f"it must be a number of seconds above 0, not {timeout}.")
    if keep is not None and keep < 0:
        raise entries.mistake("keep", f"it must be 0 or more, not {keep}.")
    results = {reader.file for output in outputs for reader in (output.value, output.gradient) if reader}
    deck = Deck(entries, home, [*inputs.all_names, *keys], results)
    program = Program(
        name=entries.get("name", str, "text") or (Path(path).stem if path else "program"),
        place=entries.place(),
        inputs=inputs,
        keys=keys,
        deck=deck,
        timeout=timeout,
        keep=_KEPT_FOLDERS if keep is None else keep,
        outputs=outputs,
        output_count=count,
        output_names=names,
        gradients=paired if read else outputs[0].gradient is not None,
        read=read,
        file=Path(Path(path).name) if path else None,
        parts=deck.parts | _readers_parts(entries, read),
    )
    _try_markers(program, entries)
    return program
