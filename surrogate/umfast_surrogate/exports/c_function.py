"""Printing a graph as C functions.

A long vector is not stored, but computed entry by entry within the loops that need it. So the stack holds short vectors
only, however many runs there are. Loops take four entries at a time, which lets a compiler use SIMD. Each is a function
of its own, since a compiler's time grows far faster than a function's length.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from ..common import Array, chunks
from ..graph import Node, in_order

_LANES = 4
_MOST_STATEMENTS = 100  # A loop takes no more work once it has so many.
_FORMULAS = {
    "add": "{} + {}",
    "multiply": "{} * {}",
    "divide": "{} / {}",
    "maximum": "{1} > {0} ? {1} : {0}",
    "minimum": "{1} < {0} ? {1} : {0}",
    "absolute": "fabs({})",
    "exp": "exponential({})",
    "step": "0.5 - copysign(0.5, 0.0 - {})",  # A branch would keep its loop from using SIMD.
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
        rows, lanes, sums = node.size, self._lanes, f"sums{len(self._before)}"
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
        self._before.append(f"memset({name}, 0, sizeof {name});")
        self._each_block.append(f"for (int l = k * {lanes} - start; l < {lanes}; l++) {name}[{place}] += {vector}[l];")

    @property
    def is_full(self) -> bool:
        return len(self._each_entry) > _MOST_STATEMENTS

    def lines(self) -> Iterator[str]:
        lanes, body = self._lanes, self._each_entry
        uses_i = any("i]" in line for line in body)
        yield from self._before
        yield f"for (int k = 0; k < {self._blocks}; k++) {{"
        if uses_i or any("start" in line for line in self._each_block):
            yield f"    const int start = k < {self._blocks - 1} ? k * {lanes} : {self._length - lanes};"
        if self._buffers:
            yield f"    double {', '.join(self._buffers)};"
        yield f"    for (int l = 0; l < {lanes}; l++) {{"
        yield from (f"        {line}" for line in (["const int i = start + l;", *body] if uses_i else body))
        yield "    }"
        yield from (f"    {line}" for line in self._each_block)
        yield "}"
        yield from self._after


class Function:
    """The C function `name` takes an array for each of the named `arguments`, and writes the `result` to another.

    Loops run in stages: one that needs another's result comes a stage later. Those of one stage and length are joined.
    All that is stored is in a structure on the stack, `w`.
    """

    def __init__(self, name: str, result: Node, arguments: dict[Node, str], tables: Tables) -> None:
        self.tables = tables
        self.names = {node: f"w->{own}" for node, own in arguments.items()}  # These nodes are stored.
        self._name = name
        self._arguments = arguments
        self._sizes = {own: node.size for node, own in arguments.items()} | {"out": result.size}
        self._loops: dict[int, dict[int, list[_Loop]]] = defaultdict(lambda: defaultdict(list))
        self._statements: dict[int, list[str]] = defaultdict(list)
        order = in_order(result)
        sources = {node.arguments[0] for node in order if node.operation == "gather"}
        stages: dict[Node, int] = {}
        for node in order:
            stages[node] = max((stages[argument] for argument in node.arguments), default=0)
            if node.operation in _MADE_BY_LOOPS or (node in sources and node.arguments):
                stages[node] += 1
                self._add_array(node, stages[node])
            elif node.size == 1 and node.arguments:
                self._add_scalar(node, stages[node])
        self._loop(stages[result] + 1, result.size).store(result, "w->out")

    @property
    def stack_bytes(self) -> int:
        return 8 * (sum(self._sizes.values()) + _LANES * max(self._sizes.values()))

    def _loop(self, stage: int, length: int) -> _Loop:
        loops = self._loops[stage][length]
        if not loops or loops[-1].is_full:
            loops.append(_Loop(self, length))
        return loops[-1]

    def _declared(self, node: Node) -> str:
        self._sizes[name := f"v{len(self._sizes)}"] = node.size
        return f"w->{name}"

    def _add_array(self, node: Node, stage: int) -> None:
        name = self._declared(node)
        if node.operation == "matvec":
            self._loop(stage, node.arguments[0].size).multiply(node, name)
        elif node.operation == "scatter":
            self._loop(stage, node.arguments[0].size).scatter(node, name)
        else:
            parts = node.arguments if node.operation == "concatenate" else (node,)
            for part, offset in zip(parts, np.cumsum([0, *map(len, parts)]).tolist()):
                self._loop(stage, part.size).store(part, name, offset)
        self.names[node] = name

    def _add_scalar(self, node: Node, stage: int) -> None:
        entries = {operand: self.stored_entry(operand, "0") for operand in self.operands(node)}
        self.names[node] = self._declared(node)
        self._statements[stage].append(f"{self.names[node]}[0] = {self.formula(node, entries, '0')};")

    def stored_entry(self, node: Node, i: str) -> str:
        if node.is_constant:
            return literal(node.data[0]) if node.size == 1 else f"{self.tables.name(node.data)}[{i}]"
        return f"{self.names[node]}[{i if node.size > 1 else 0}]"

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

    def _steps(self) -> Iterator[Iterable[str]]:
        for stage in range(max(self._loops) + 1):
            yield from (loop.lines() for loops in self._loops[stage].values() for loop in loops)
            statements = self._statements[stage]
            yield from (statements[rows] for rows in chunks(len(statements), _MOST_STATEMENTS))

    def lines(self) -> Iterator[str]:
        name, steps = self._name, list(self._steps())
        yield f"struct {name}_work {{"
        yield from (f"    double {own}[{size}];" for own, size in self._sizes.items())
        yield "};"
        for number, body in enumerate(steps):
            yield f"\nAPART void {name}_{number}(struct {name}_work *w)\n{{"
            yield from (f"    {line}" for line in body)
            yield "}"
        parameters = "".join(f"const double *{own}, " for own in self._arguments.values())
        yield f"\nstatic void {name}({parameters}double *out)\n{{\n    struct {name}_work w;"
        yield from (f"    memcpy(w.{own}, {own}, sizeof w.{own});" for own in self._arguments.values())
        yield from (f"    {name}_{number}(&w);" for number in range(len(steps)))
        yield "    memcpy(out, w.out, sizeof w.out);\n}"
