"""What a run starts from: its command and its folder's files, with the inputs filled in."""

import hashlib
import os
import re
import shlex
import shutil
import stat
from collections.abc import Collection, Iterator
from pathlib import Path

from umfast_surrogate.files.kinds import holds_a_result
from umfast_surrogate.workers.folders import is_journal, is_tooling

from .entries import Entries, lies_within
from .template import JINJA, Markers, Template

_FOR_A_SHELL = re.compile(r"[0-9]?[<>]\S*|\|\|?|&&?|;")
# A backslash before a name belongs to a Windows path, and so do two that begin a word. Two elsewhere are an escape.
_BACKSLASHES = re.compile(r"""(?P<share>(?<![^\s"'])\\\\(?=\w+\\\w))|\\\\|(?P<separator>\\(?=[\w.\0]))""")
_MARKER, _BACKSLASH = "\0", "\1"  # These stand in for what the splitting of a command must leave alone.


def _decoded(content: bytes) -> str:
    return content.decode(errors="surrogateescape")  # Bytes that are not UTF-8 pass through unchanged.


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogateescape")


def text_digest(text: str) -> str:
    return hashlib.sha256(_encoded(text)).hexdigest()


def file_digest(path: Path) -> str:
    with path.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _delimiters(entries: Entries) -> tuple[str, str]:
    wanted = 'two pieces of text, like ["<<", ">>"]'
    given = entries.get("delimiters", list | tuple, wanted) or JINJA
    if len(given) != 2 or not all(isinstance(mark, str) and mark.strip() for mark in given):
        raise entries.mistake("delimiters", f"it must be {wanted}.")
    return given[0], given[1]


def _split(command: str, delimiters: tuple[str, str], entries: Entries) -> list[str]:
    """Split a command as a shell would, but keep each marker in one piece and the backslashes of a path."""
    marker = re.compile(".*?".join(map(re.escape, delimiters)), re.DOTALL)
    markers = iter(marker.findall(command))
    masked = marker.sub(_MARKER, command)
    masked = _BACKSLASHES.sub(lambda found: _BACKSLASH * len(found[0]) if found.lastgroup else found[0], masked)
    try:
        words = shlex.split(masked)
    except ValueError as error:
        raise entries.mistake("command", f"it cannot be split into words: {str(error).lower()}.") from None
    unquoted = re.sub("'[^']*'|\"[^\"]*\"", "''", masked).split()
    for word in filter(_FOR_A_SHELL.fullmatch, unquoted):
        raise entries.mistake(
            "command", f"""no shell is used, so '{word}' has no effect. Name one: ["sh", "-c", "solver < deck"]."""
        )
    return [re.sub(_MARKER, lambda _: next(markers), word.replace(_BACKSLASH, "\\")) for word in words]


def _words(entries: Entries, delimiters: tuple[str, str]) -> list[str]:
    command = entries.get("command", str | list | tuple, 'a command, like "solver deck.inp"', required=True)
    words = _split(command, delimiters, entries) if isinstance(command, str) else [str(word) for word in command]
    if not words:
        raise entries.mistake("command", "it is empty.")
    return words


def _place_in_run(path: str) -> Path:
    return Path(path) if lies_within(path) else Path(Path(os.path.abspath(path)).name)


def _is_ours(path: Path) -> bool:
    """Say whether a folder's entry is the work of umfast or of a tool, and so no part of the deck."""
    return is_tooling(path) if path.is_dir() else is_journal(path) or holds_a_result(path)


class Deck:
    """Paths are relative to `home`. The files that the program is to write are its `results`, and are never copied."""

    def __init__(self, entries: Entries, home: Path, known: Collection[str], results: Collection[str]) -> None:
        delimiters = _delimiters(entries)
        words = _words(entries, delimiters)
        for key in ("templates", "files"):
            for path in (path for path in entries.paths(key) if not (home / path).exists()):
                raise entries.mistake(key, f"there is no file {home / path}.")
        self._results = set(map(Path, results))
        self._templates: dict[Path, Template] = {}
        self._modes: dict[Path, int] = {}
        for path in entries.paths("templates"):
            source, place = home / path, _place_in_run(path)
            if source.is_dir():
                raise entries.mistake(
                    "templates", f"{path} is a folder. List it under 'files', and its templates here."
                )
            self._templates[place] = Template(_decoded(source.read_bytes()), path, delimiters, known)
            self._modes[place] = stat.S_IMODE(source.stat().st_mode) | stat.S_IWUSR
        self._files = {_place_in_run(path): home / path for path in entries.paths("files")}
        self.listed_files = {place for place, source in self._files.items() if source.is_file()}
        self.parts = {"the command": text_digest(repr([words, delimiters]))}
        self.parts |= {f"the template {place}": text_digest(own.text) for place, own in self._templates.items()}
        self.executable: Path | None = None  # A program with a path is run where it lies, beside its libraries.
        if os.path.dirname(words[0]) and not self._has(words[0]):
            words[0] = os.path.join(home, words[0])
            self.executable = Path(words[0]) if os.path.isfile(words[0]) else None
        named = (word for word in words[1:] if lies_within(word) and os.path.isfile(home / word))
        self._files |= {Path(word): home / word for word in named if not self._has(word)}
        self._words = [Template(word, entries.place("command"), delimiters, known) for word in words]

    def _has(self, path: str) -> bool:
        """Say whether a run's folder gets this path from a template or a copy."""
        return bool({Path(path), *Path(path).parents} & {*self._templates, *self._files})

    @property
    def templates(self) -> list[Template]:
        return [*self._words, *self._templates.values()]

    @property
    def used(self) -> set[str]:
        """The names that some marker uses."""
        return {name for template in self.templates for name in template.used}

    def _sources(self) -> Iterator[tuple[Path, Path]]:
        """Yield each folder and file that is copied, with its place in a run's folder."""
        pending = list(self._files.items())
        while pending:
            place, source = pending.pop()
            if place not in self._results and place not in self._templates:
                yield place, source
                if source.is_dir():
                    pending += [(place / part.name, part) for part in source.iterdir() if not _is_ours(part)]

    def copy_files(self, folder: Path) -> list[Path]:
        """Copy the files into a folder, with their modes, and return their places. Folders stay writable."""
        places = []
        for place, source in self._sources():
            (folder / place if source.is_dir() else (folder / place).parent).mkdir(parents=True, exist_ok=True)
            if not source.is_dir() and not (folder / place).exists():
                shutil.copy2(source, folder / place)
                places.append(place)
        return sorted(places)

    def command(self, markers: Markers) -> list[str]:
        return [word.filled(markers) for word in self._words]

    def write_templates(self, folder: Path, markers: Markers) -> None:
        for place, template in self._templates.items():
            (folder / place).parent.mkdir(parents=True, exist_ok=True)
            (folder / place).write_bytes(_encoded(template.filled(markers)))
            (folder / place).chmod(self._modes[place])
