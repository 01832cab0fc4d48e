"""What a run starts from: its command and its folder's files, with the inputs filled in."""

import os
import re
import shlex
import shutil
import stat
import traceback
from collections.abc import Collection, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import jinja2
from jinja2 import meta
from jinja2.sandbox import SandboxedEnvironment

from umfast_surrogate.common import UmfastError, listed
from umfast_surrogate.protocol.calls import FinalFailure

from .entries import Entries, lies_within

Markers = Mapping[str, Any]  # They are the inputs and the config's keys, by name.

_JINJA = ("{{", "}}")
_FOR_A_SHELL = re.compile(r"[0-9]?[<>]\S*|\|\|?|&&?|;")
_TEXT: dict[str, Any] = {"encoding": "utf-8", "errors": "surrogateescape"}  # Any other bytes pass through unchanged.


class _Template:
    """Text with markers. `place` names it in a message, and `known` are the names that it may use."""

    def __init__(self, text: str, place: str, delimiters: tuple[str, str], known: Collection[str]) -> None:
        self._text, self.place, self._delimiters = text, place, delimiters
        environment = self._environment()
        try:
            tree = environment.parse(text)
            self.used = meta.find_undeclared_variables(tree)
        except jinja2.TemplateSyntaxError as error:
            fix = ' If that text is no marker, choose others, like delimiters = ["<<", ">>"].' * (delimiters == _JINJA)
            raise UmfastError(f"{self._at(error.lineno)}: {str(error.message).rstrip('.')}.{fix}") from None
        for node in tree.find_all(jinja2.nodes.Name):
            if node.name in self.used and node.name not in known:
                raise UmfastError(
                    f"{self._at(node.lineno)}: '{node.name}' is neither an input nor a config key. "
                    f"Those are {listed(known)}."
                )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_compiled"}

    def _at(self, line: int) -> str:
        return f"{self.place}, line {line}" if "\n" in self._text else self.place

    def _environment(self) -> jinja2.Environment:
        """Blocks and comments follow the delimiters, so that a deck's own {% or {# can be kept apart too."""
        start, end = self._delimiters
        opening, closing = ("{", "}") if self._delimiters == _JINJA else self._delimiters
        return SandboxedEnvironment(
            f"{opening}%", f"%{closing}", start, end, f"{opening}#", f"#{closing}",
            newline_sequence="\r\n" if "\r\n" in self._text else "\n",
            keep_trailing_newline=True,
            undefined=jinja2.StrictUndefined,
        )  # fmt: skip

    @cached_property
    def _compiled(self) -> jinja2.Template:
        return self._environment().from_string(self._text)

    def filled(self, markers: Markers) -> str:
        try:
            return self._compiled.render(markers)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            line = next((frame.lineno for frame in frames if frame.filename == "<template>"), None)
            raise FinalFailure(f"{self._at(line or 1)}: a marker cannot be filled in: {error}.") from None


def _delimiters(entries: Entries) -> tuple[str, str]:
    wanted = 'two pieces of text, like ["<<", ">>"]'
    given = entries.get("delimiters", list | tuple, wanted) or _JINJA
    if len(given) != 2 or not all(isinstance(mark, str) and mark.strip() for mark in given):
        raise entries.mistake("delimiters", f"it must be {wanted}.")
    return given[0], given[1]


def _words(entries: Entries, delimiters: tuple[str, str]) -> list[str]:
    """Split the command as a shell would, but keep each marker in one piece."""
    command = entries.get("command", str | list | tuple, 'a command, like "solver deck.inp"', required=True)
    if not isinstance(command, str):
        words = [os.fspath(word) if isinstance(word, os.PathLike) else str(word) for word in command]
    else:
        marker = re.compile(".*?".join(map(re.escape, delimiters)), re.DOTALL)
        markers, masked = iter(marker.findall(command)), marker.sub("\0", command)
        try:
            words = [re.sub("\0", lambda _: next(markers), word) for word in shlex.split(masked)]
        except ValueError as error:
            raise entries.mistake("command", f"it cannot be split into words: {str(error).lower()}.") from None
        unquoted = re.sub("'[^']*'|\"[^\"]*\"", "''", masked).split()
        for word in filter(_FOR_A_SHELL.fullmatch, unquoted):
            raise entries.mistake(
                "command", f"""no shell is used, so '{word}' has no effect. Name one: ["sh", "-c", "solver < deck"]."""
            )
    if not words:
        raise entries.mistake("command", "it is empty.")
    return words


def _place_in_run(path: str) -> Path:
    return Path(path) if lies_within(path) else Path(Path(os.path.abspath(path)).name)


def _copy(source: Path, target: Path) -> None:
    """Copy a file or a folder with its modes. A folder stays writable, since a run writes to it and it is removed."""
    if source.is_dir():
        target.mkdir(parents=True, exist_ok=True)
        for part in source.iterdir():
            _copy(part, target / part.name)
    else:
        target.parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source, target)


class Deck:
    """Paths are relative to `home`. The files that the program is to write are its `results`, and are never copied."""

    def __init__(self, entries: Entries, home: Path, known: Collection[str], results: Collection[str]) -> None:
        delimiters, self._results, self._place = _delimiters(entries), results, entries.place("command")
        words = _words(entries, delimiters)
        for key in ("templates", "files"):
            for path in (path for path in entries.paths(key) if not (home / path).exists()):
                raise entries.mistake(key, f"there is no file {home / path}.")
        self._templates: dict[Path, tuple[_Template, int]] = {}
        for path in entries.paths("templates"):
            if (home / path).is_dir():
                raise entries.mistake(
                    "templates", f"{path} is a folder. List it under 'files', and its templates here."
                )
            template = _Template((home / path).read_bytes().decode(**_TEXT), path, delimiters, known)
            self._templates[_place_in_run(path)] = template, stat.S_IMODE((home / path).stat().st_mode) | stat.S_IWUSR
        self._files = {_place_in_run(path): home / path for path in entries.paths("files")}
        if os.path.dirname(words[0]) and not self._has(words[0]):
            words[0] = os.path.join(home, words[0])  # A program is run where it lies, beside its libraries.
        named = (word for word in words[1:] if lies_within(word) and os.path.isfile(home / word))
        self._files |= {Path(word): home / word for word in named if not self._has(word)}
        self._words = [_Template(word, self._place, delimiters, known) for word in words]

    def _has(self, path: str) -> bool:
        """Say whether a run's folder gets this path from a template or a copy."""
        return bool({Path(path), *Path(path).parents} & {*self._templates, *self._files})

    @property
    def used(self) -> set[str]:
        """The names that some marker uses."""
        templates = [*self._words, *(template for template, _ in self._templates.values())]
        return {name for template in templates for name in template.used}

    def command(self, markers: Markers) -> list[str]:
        return [word.filled(markers) for word in self._words]

    def texts(self, markers: Markers) -> dict[Path, str]:
        return {path: template.filled(markers) for path, (template, _) in self._templates.items()}

    def write(self, folder: Path, markers: Markers) -> None:
        for path, source in self._files.items():
            _copy(source, folder / path)
        for result in self._results:  # An old result among the copies would pass for this run's.
            (folder / result).unlink(missing_ok=True)
        for path, text in self.texts(markers).items():
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            (folder / path).unlink(missing_ok=True)
            (folder / path).write_bytes(text.encode(**_TEXT))
            (folder / path).chmod(self._templates[path][1])
