"""Printing a graph as the body of a C function.

A long vector is not stored, but computed entry by entry within the loops that need it. So the stack holds short vectors
only, however many runs there are. Loops take four entries at a time, which lets a compiler use SIMD.
"""

from collections import defaultdict
from collections.abc import Iterator
from textwrap import fill

import numpy as np

from ..common import Array
from ..graph import Node, in_order

_LANES = 4
_FORMULAS = {
    "add": "{} + {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "maximum": "{1} > {0} ? {1} : {0}",
    "minimum": "{1} < {0} ? {1} : {0}",
    "absolute": "fabs({})",
    "exp": "exponential({})",
    "step": "{} > 0.0 ? 1.0 : 0.0",
    **{name: name + "({})" for name in ("log", "sqrt", "tanh", "sin", "floor")},
}
_MADE_BY_LOOPS = "matvec", "scatter", "concatenate"


def literal(value: float) -> str:
    return repr(float(value)).replace("inf", "HUGE_VAL")


class Tables:
    """The constant arrays that the functions of one file share."""

    def __init__(self) -> None:
        self._names: dict[tuple[str, bytes], str] = {}

    def name(self, values: Array, kind: str = "double") -> str:
        return self._names.setdefault((kind, np.asarray(values, float).tobytes()), f"c{len(self._names)}")

    def declarations(self) -> Iterator[str]:
        for (kind, content), name in self._names.items():
            values = np.frombuffer(content).tolist()
            entries = [literal(value) if kind == "double" else str(int(value)) for value in values]
            rows = (", ".join(entries[start : start + 5]) for start in range(0, len(entries), 5))
            yield f"static const {kind} {name}[{len(values)}] = {{\n    " + ",\n    ".join(rows) + "\n};"


class _Loop:
    """One loop over vectors of a length. Its last block overlaps the one before, so that all are whole."""

    def __init__(self, function: "Function", length: int) -> None:
        self._function = function
        self._length = length
        self._lanes = min(length, _LANES)
        self._blocks = -(-length // self._lanes)
        self._entries: dict[Node, str] = {}
        self._before: list[str] = []
        self._each_entry: list[str] = []
        self._each_block: list[str] = []
        self._buffers: list[str] = []
        self._after: list[str] = []

    def _entry(self, vector: Node) -> str:
        """Return the expression for entry i. What it needs is computed first, and only once."""
        function, pending = self._function, [vector]
        while pending:
            node = pending[-1]
            if node not in self._entries and (node in function.names or node.is_constant):
                self._entries[node] = function.stored_entry(node, "i")
            elif node not in self._entries:
                if missing := [own for own in function.operands(node) if own not in self._entries]:
                    pending += missing
                    continue
                self._entries[node] = self._computed(node)
            pending.pop()
        return self._entries[vector]

    def _computed(self, node: Node) -> str:
        name = f"t{len(self._each_entry)}"
        self._each_entry.append(f"const double {name} = {self._function.formula(node, self._entries, 'i')};")
        return name

    def _buffered(self, vector: Node) -> str:
        entry, name = self._entry(vector), f"b{len(self._buffers)}"
        self._buffers.append(f"{name}[{self._lanes}]")
        self._each_entry.append(f"{name}[l] = {entry};")
        return name

    def store(self, vector: Node, name: str, offset: int = 0) -> None:
        """Write the vector into an array."""
        entry = self._entry(vector)
        self._each_entry.append(f"{name}[{f'{offset} + ' if offset else ''}i] = {entry};")

    def _in_blocks(self, matrix: Array) -> Array:
        """Return the matrix by block, row and lane, with zeros for the entries that the last block repeats."""
        whole = (self._blocks - 1) * self._lanes
        repeated = np.zeros((len(matrix), self._blocks * self._lanes - self._length))
        padded = np.hstack([matrix[:, :whole], repeated, matrix[:, whole:]])
        return padded.reshape(len(matrix), self._blocks, self._lanes).swapaxes(0, 1)

    def multiply(self, node: Node, name: str) -> None:
        rows, lanes, sums = node.size, self._lanes, f"{name}_sums"
        vector, table = self._buffered(node.arguments[0]), self._function.tables.name(self._in_blocks(node.data))
        self._before.append(f"double {sums}[{rows}][{lanes}] = {{{{0.0}}}};")
        self._each_block += [
            f"for (int r = 0; r < {rows}; r++)",
            f"    for (int l = 0; l < {lanes}; l++)",
            f"        {sums}[r][l] += {table}[(k * {rows} + r) * {lanes} + l] * {vector}[l];",
        ]
        total = " + ".join(f"{sums}[r][{lane}]" for lane in range(lanes))
        self._after.append(f"for (int r = 0; r < {rows}; r++) {name}[r] = {total};")

    def scatter(self, node: Node, name: str) -> None:
        values, index = node.arguments
        place = self._function.index(index, "start + l") if index.is_constant else f"(int){self._buffered(index)}[l]"
        vector, lanes = self._buffered(values), self._lanes
        self._each_block.append(f"for (int l = k * {lanes} - start; l < {lanes}; l++) {name}[{place}] += {vector}[l];")

    def lines(self) -> Iterator[str]:
        lanes, body = self._lanes, self._each_entry
        uses_i = any("i]" in line for line in body)
        yield "{"
        yield from (f"    {line}" for line in self._before)
        yield f"    for (int k = 0; k < {self._blocks}; k++) {{"
        if uses_i or any("start" in line for line in self._each_block):
            yield f"        const int start = k < {self._blocks - 1} ? k * {lanes} : {self._length - lanes};"
        if self._buffers:
            yield fill(f"double {', '.join(self._buffers)};", 116, initial_indent=" " * 8, subsequent_indent=" " * 12)
        yield f"        for (int l = 0; l < {lanes}; l++) {{"
        yield from (f"            {line}" for line in (["const int i = start + l;", *body] if uses_i else body))
        yield "        }"
        yield from (f"        {line}" for line in self._each_block)
        yield "    }"
        yield from (f"    {line}" for line in self._after)
        yield "}"


class Function:
    """It writes `result` to the array `out`. `arguments` has the name of each variable's array.

    Loops run in stages: one that needs another's result comes a stage later. Those of one stage and length are joined.
    """

    def __init__(self, result: Node, arguments: dict[Node, str], tables: Tables) -> None:
        self.tables = tables
        self.names = dict(arguments)  # These nodes are stored.
        self.stack_numbers = 0
        self._scalars: set[Node] = set()
        self._declarations: list[str] = []
        self._loops: dict[int, dict[int, _Loop]] = defaultdict(dict)
        self._statements: dict[int, list[str]] = defaultdict(list)
        order = in_order(result)
        sources = {node.arguments[0] for node in order if node.operation == "gather"}
        stages: dict[Node, int] = {}
        for number, node in enumerate(order):
            stages[node] = max((stages[argument] for argument in node.arguments), default=0)
            if node.operation in _MADE_BY_LOOPS or (node in sources and node.arguments):
                stages[node] += 1
                self._add_array(node, f"v{number}", stages[node])
            elif node.size == 1 and node.arguments:
                self._add_scalar(node, f"s{number}", stages[node])
        self._loop(stages[result] + 1, result.size).store(result, "out")
        self._unused = [name for node, name in arguments.items() if node not in stages]

    def _loop(self, stage: int, length: int) -> _Loop:
        return self._loops[stage].setdefault(length, _Loop(self, length))

    def _add_array(self, node: Node, name: str, stage: int) -> None:
        self._declarations.append(f"double {name}[{node.size}]{' = {0.0}' * (node.operation == 'scatter')};")
        self.stack_numbers += node.size * (1 + _LANES * (node.operation == "matvec"))
        if node.operation == "matvec":
            self._loop(stage, node.arguments[0].size).multiply(node, name)
        elif node.operation == "scatter":
            self._loop(stage, node.arguments[0].size).scatter(node, name)
        else:
            parts = node.arguments if node.operation == "concatenate" else (node,)
            for part, offset in zip(parts, np.cumsum([0, *map(len, parts)]).tolist()):
                self._loop(stage, part.size).store(part, name, offset)
        self.names[node] = name

    def _add_scalar(self, node: Node, name: str, stage: int) -> None:
        entries = {operand: self.stored_entry(operand, "0") for operand in self.operands(node)}
        self._statements[stage].append(f"const double {name} = {self.formula(node, entries, '0')};")
        self.names[node] = name
        self._scalars.add(node)

    def stored_entry(self, node: Node, i: str) -> str:
        if node.is_constant:
            return literal(node.data[0]) if node.size == 1 else f"{self.tables.name(node.data)}[{i}]"
        return self.names[node] if node in self._scalars else f"{self.names[node]}[{i if node.size > 1 else 0}]"

    def index(self, index: Node, i: str) -> str:
        return str(int(index.data[0])) if index.size == 1 else f"{self.tables.name(index.data, 'int')}[{i}]"

    @staticmethod
    def operands(node: Node) -> tuple[Node, ...]:
        """Return the arguments of which an entry needs the same entry."""
        if node.operation != "gather":
            return node.arguments
        return () if node.arguments[1].is_constant else node.arguments[1:]

    def formula(self, node: Node, entries: dict[Node, str], i: str) -> str:
        if node.operation != "gather":
            return _FORMULAS[node.operation].format(*(entries[argument] for argument in node.arguments))
        source, index = node.arguments
        return self.stored_entry(source, self.index(index, i) if index.is_constant else f"(int){entries[index]}")

    def lines(self) -> Iterator[str]:
        yield from (f"(void){name};" for name in self._unused)
        yield from self._declarations
        for stage in range(max(self._loops) + 1):
            for loop in self._loops[stage].values():
                yield from loop.lines()
            yield from self._statements[stage]
