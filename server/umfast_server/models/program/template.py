"""A text with markers, and the mistakes in one that would lose an input without an error."""

import re
import traceback
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jinja2
from jinja2 import meta
from jinja2.sandbox import SandboxedEnvironment

from umfast_surrogate.common import UmfastError, listed
from umfast_surrogate.protocol.calls import FinalFailure

Markers = Mapping[str, Any]  # They are the inputs and the config's keys, by name.
Token = tuple[int, str, str]  # Jinja's lexer gives the line, the kind and the text.

JINJA = ("{{", "}}")
_RECORD = "umfast_record"
_DECISIONS = {"if", "<", "<=", ">", ">=", "==", "!="}


@dataclass(frozen=True, eq=False)
class Marker:
    """One expression between delimiters, as the user wrote it. `names` are the variables in it."""

    place: str
    tokens: tuple[Token, ...]
    names: tuple[str, ...]

    @property
    def text(self) -> str:
        return "".join(text for _, _, text in self.tokens).strip()

    @property
    def expression(self) -> str:
        return "".join(text for _, _, text in self.tokens[1:-1])

    @property
    def rounds_digits(self) -> bool:
        """Whether it keeps a set number of digits, by a format or as in `round(2)`."""
        has_format = any(kind == "string" and re.search("[%{]", text) for _, kind, text in self.tokens)
        return has_format or bool(re.search(r"\bround\s*\(\s*[1-9]", self.expression))

    @property
    def may_round(self) -> bool:
        """Whether it rounds, to digits or to a whole number, and takes no decision that would explain few values."""
        words = {text for _, _, text in self.tokens}
        return (self.rounds_digits or bool(words & {"round", "int"})) and not words & _DECISIONS


class Template:
    """Text with markers. `place` names it in a message, and `known` are the names that it may use."""

    def __init__(self, text: str, place: str, delimiters: tuple[str, str], known: Collection[str]) -> None:
        self.text = text
        self.place = place
        self._delimiters = delimiters
        try:
            tree = self._environment().parse(text)
        except jinja2.TemplateSyntaxError as error:
            message = f"{self._at(error.lineno)}: {str(error.message).rstrip('.')}."
            if delimiters == JINJA:
                message += ' If that text is no marker, choose others, like delimiters = ["<<", ">>"].'
            raise UmfastError(message) from None
        self.used = meta.find_undeclared_variables(tree)
        for node in tree.find_all(jinja2.nodes.Name):
            if node.name in self.used and node.name not in known:
                raise UmfastError(
                    f"{self._at(node.lineno)}: '{node.name}' is neither an input nor a config key. "
                    f"Those are {listed(known)}."
                )
        variables = {node.name for node in tree.find_all(jinja2.nodes.Name)}
        self._pieces = list(self._split(variables))
        self._require_no_lost_sign()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("_compiled", "_recording")}

    def _at(self, line: int) -> str:
        return f"{self.place}, line {line}" if "\n" in self.text else self.place

    def _environment(self) -> jinja2.Environment:
        """Blocks and comments follow the delimiters, so that a deck's own {% or {# can be kept apart too."""
        start, end = self._delimiters
        opening, closing = ("{", "}") if self._delimiters == JINJA else self._delimiters
        return SandboxedEnvironment(
            f"{opening}%", f"%{closing}", start, end, f"{opening}#", f"#{closing}",
            newline_sequence="\r\n" if "\r\n" in self.text else "\n",
            keep_trailing_newline=True,
            undefined=jinja2.StrictUndefined,
        )  # fmt: skip

    def _split(self, variables: set[str]) -> Iterator[Marker | str]:
        """Yield the markers, and as text the statements between them, such as loops."""
        tokens: list[Token] = []
        for token in self._environment().lex(self.text):
            if token[1] in ("variable_begin", "block_begin"):
                tokens = []
            tokens.append(token)
            if token[1] == "variable_end":
                names = dict.fromkeys(text for _, kind, text in tokens if kind == "name" and text in variables)
                yield Marker(self._at(tokens[0][0]), tuple(tokens), tuple(names))
            elif token[1] == "block_end":
                yield "".join(text for _, _, text in tokens)

    def _require_no_lost_sign(self) -> None:
        """Jinja reads the minus of {{-a}} as a request to trim the white space before it."""
        start, end = self._delimiters
        for marker in (piece for piece in self._pieces if isinstance(piece, Marker)):
            if marker.tokens[0][2].endswith(f"{start}-") and marker.tokens[1][1] not in ("whitespace", "string"):
                expression = marker.expression.strip()
                raise UmfastError(
                    f"{marker.place}: the marker {marker.text} would lose its minus sign. For the negative, write "
                    f"{start} -{expression} {end}. To trim the space before it, write {start}- {expression} {end}."
                )

    @cached_property
    def _compiled(self) -> jinja2.Template:
        return self._environment().from_string(self.text)

    @cached_property
    def _recording(self) -> jinja2.Template:
        """The template without its plain text, in which each marker reports its result and its variables."""
        start, end = self._delimiters
        pieces = [
            piece
            if isinstance(piece, str)
            else f"{start} {_RECORD}({index}, ({piece.expression}), [{', '.join(piece.names)}]) {end}"
            for index, piece in enumerate(self._pieces)
        ]
        return self._environment().from_string("".join(pieces))

    @property
    def may_round(self) -> bool:
        return any(isinstance(piece, Marker) and piece.may_round for piece in self._pieces)

    def filled(self, markers: Markers) -> str:
        try:
            return self._compiled.render(markers)
        except Exception as error:
            frames = traceback.extract_tb(error.__traceback__)
            line = next((frame.lineno for frame in frames if frame.filename == "<template>"), None)
            raise FinalFailure(f"{self._at(line or 1)}: a marker cannot be filled in: {error}.") from None

    def trace(self, markers: Markers) -> dict[Marker, tuple[list[str], list[str]]]:
        """Return what each marker writes, and the values of its variables. In a loop, each has several."""
        found: dict[Marker, tuple[list[str], list[str]]] = {}

        def record(index: int, result: Any, variables: list[Any]) -> str:
            marker = self._pieces[index]
            assert isinstance(marker, Marker)
            written, given = found.setdefault(marker, ([], []))
            written.append(str(result))
            given.append(repr([value for value in variables if isinstance(value, int | float | list)]))
            return ""

        with suppress(Exception):  # The run at such a point fails by itself, with the place.
            self._recording.render({**markers, _RECORD: record})
        return found
