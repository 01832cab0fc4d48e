"""Running a graph at one point, in a compiled loop over its instructions. That spares NumPy's cost for each call."""

import threading
from collections import Counter, defaultdict

import numpy as np

from ..common import Array
from ..gp.kernels.dense_loops import quick_exp
from ..gp.linalg.threads import compiled
from ..graph import Node, constant, in_order

# A fused a * b + c has a code for each way in which b and c may be vectors (V) or single numbers (S).
_FUSED_SS, _FUSED_SV, _FUSED_VS, _FUSED_VV, _MATVEC, _GATHER, _SCATTER, _COPY = range(8)
_DIVIDE, _MAXIMUM, _MINIMUM, _ABSOLUTE, _EXP, _LOG, _SQRT, _TANH, _SIN, _FLOOR, _STEP = range(8, 19)
_CODES = {
    "divide": _DIVIDE, "maximum": _MAXIMUM, "minimum": _MINIMUM, "absolute": _ABSOLUTE, "exp": _EXP, "log": _LOG,
    "sqrt": _SQRT, "tanh": _TANH, "sin": _SIN, "floor": _FLOOR, "step": _STEP, "gather": _GATHER, "scatter": _SCATTER,
}  # fmt: skip
_ZERO, _ONE = constant(0.0), constant(1.0)


@compiled
def _run(instructions: Array, memory: Array, x: Array, limits: Array, result: Array) -> bool:
    """Fill the result, and say whether x is within the limits. Unsigned indices let the loops use SIMD.

    An instruction has a code, a length n, the places of its result and of three arguments, and a second length m.
    """
    is_inside = True
    for j in range(len(x)):
        memory[j] = x[j]
        is_inside &= limits[0, j] <= x[j] <= limits[1, j]
    for row in range(len(instructions) if is_inside else 0):
        code, n, out = instructions[row, 0], instructions[row, 1], instructions[row, 2]
        a, b, c, m = instructions[row, 3], instructions[row, 4], instructions[row, 5], instructions[row, 6]
        first, second, third = memory[a], memory[b], memory[c]
        if code == _FUSED_SS:
            for i in range(n):
                memory[out + i] = memory[a + i] * second + third
        elif code == _FUSED_SV:
            for i in range(n):
                memory[out + i] = memory[a + i] * second + memory[c + i]
        elif code == _FUSED_VS:
            for i in range(n):
                memory[out + i] = memory[a + i] * memory[b + i] + third
        elif code == _FUSED_VV:
            for i in range(n):
                memory[out + i] = memory[a + i] * memory[b + i] + memory[c + i]
        elif code == _MATVEC:
            for k in range(n):
                start, value = b + k * m, 0.0
                for i in range(m):
                    value += memory[start + i] * memory[a + i]
                memory[out + k] = value
        elif code == _GATHER:
            for i in range(n):
                memory[out + i] = memory[a + np.uint64(memory[b + i])]
        elif code == _SCATTER:
            for i in range(n):
                memory[out + i] = 0.0
            for i in range(m):
                memory[out + np.uint64(memory[b + i])] += memory[a + i]
        elif code == _COPY:
            for i in range(n):
                memory[out + i] = memory[a + i]
        elif code == _EXP:
            for i in range(n):
                memory[out + i] = quick_exp(min(memory[a + i], 709.0))
        elif code == _ABSOLUTE:
            for i in range(n):
                memory[out + i] = abs(memory[a + i])
        elif code == _SQRT:
            for i in range(n):
                memory[out + i] = np.sqrt(memory[a + i])
        elif code == _STEP:
            for i in range(n):
                memory[out + i] = 1.0 if memory[a + i] > 0 else 0.0
        elif code <= _MINIMUM:  # m has a bit for each argument that is a single number.
            for i in range(n):
                left, right = first if m & 1 else memory[a + i], second if m & 2 else memory[b + i]
                chosen = max(left, right) if code == _MAXIMUM else min(left, right)
                memory[out + i] = left / right if code == _DIVIDE else chosen
        else:
            for i in range(n):
                value = memory[a + i]
                if code == _TANH:
                    memory[out + i] = np.tanh(value)
                elif code == _LOG:
                    memory[out + i] = np.log(value)
                else:
                    memory[out + i] = np.sin(value) if code == _SIN else np.floor(value)
    for i in range(len(result)):
        result[i] = memory[len(x) + i]
    return is_inside


class _Assembler:
    """It lays a graph out in one array: x, the result, and then constants and vectors, whose places are used again."""

    def __init__(self, y: Node, x: Node) -> None:
        self.instructions: list[tuple[int, ...]] = []
        self.constants: list[tuple[int, Array]] = []
        self.size = x.size + y.size
        self._places = {x: 0}
        self._free: dict[int, list[int]] = defaultdict(list)
        order = in_order(y)
        self._uses = Counter(argument for node in order for argument in node.arguments)
        fused = {node: product for node in order if (product := self._product_in(node))}
        skipped = set(fused.values())
        for node in order:
            if node.arguments and node not in skipped:
                self._assemble(node, fused.get(node))
        self._emit(_COPY, y.size, x.size, y)

    def _product_in(self, node: Node) -> Node | None:
        """Return a product that this sum alone uses, and so can compute on its way."""
        for term in node.arguments if node.operation == "add" else ():
            if term.operation == "multiply" and self._uses[term] == 1 and term.size == node.size:
                return term
        return None

    def _reserved(self, size: int) -> int:
        self.size += size
        return self.size - size

    def _place(self, node: Node) -> int:
        if node not in self._places:
            self._places[node] = self._reserved(node.size)
            self.constants.append((self._places[node], node.data))
        return self._places[node]

    def _emit(self, code: int, length: int, out: int, *arguments: Node, second_length: int = 0) -> None:
        places = [*map(self._place, arguments), 0, 0][:3]
        self.instructions.append((code, length, out, *places, second_length))

    def _emit_fused(self, size: int, out: int, factors: tuple[Node, ...], term: Node) -> None:
        vector, other = sorted(factors, key=len, reverse=True)
        self._emit(_FUSED_SS + 2 * (other.size > 1) + (term.size > 1), size, out, vector, other, term)

    def _assemble(self, node: Node, product: Node | None) -> None:
        size, arguments = node.size, node.arguments
        out = self._places[node] = self._free[size].pop() if self._free[size] else self._reserved(size)
        if product is not None:
            term = arguments[arguments[0] is product]
            arguments = (*product.arguments, term)
            self._emit_fused(size, out, product.arguments, term)
        elif node.operation == "add":
            vector, other = sorted(arguments, key=len, reverse=True)
            self._emit_fused(size, out, (vector, _ONE), other)
        elif node.operation == "multiply":
            self._emit_fused(size, out, arguments, _ZERO)
        elif node.operation == "matvec":
            self._emit(_MATVEC, size, out, arguments[0], constant(node.data), second_length=arguments[0].size)
        elif node.operation == "concatenate":
            for part, start in zip(arguments, np.cumsum([0, *map(len, arguments)]).tolist()):
                self._emit(_COPY, part.size, out + start, part)
        else:
            singles = (arguments[0].size == 1) + 2 * (arguments[-1].size == 1)
            second_length = arguments[0].size if node.operation == "scatter" else singles
            self._emit(_CODES[node.operation], size, out, *arguments, second_length=second_length)
        for argument in arguments:
            self._uses[argument] -= 1
            if argument.arguments and not self._uses[argument]:
                self._free[argument.size].append(self._places[argument])


class Program:
    """It gives y in this `shape`, at a point x whose entries lie within the `limits`, (2, inputs)."""

    def __init__(self, y: Node, x: Node, shape: tuple[int, ...], limits: Array) -> None:
        assembled = _Assembler(y, x)
        self._instructions = np.array(assembled.instructions, np.uint64)
        self._memory = np.zeros(assembled.size)
        for place, data in assembled.constants:
            self._memory[place : place + len(data)] = data
        self._shape = shape
        self._size = y.size
        self._limits = np.array(limits, float)
        self._lock = threading.Lock()

    def __call__(self, x: Array) -> Array | None:
        """Return the result, or None if x is outside the limits."""
        result = np.empty(self._size)
        with self._lock:
            is_inside = _run(self._instructions, self._memory, x.flatten(), self._limits, result)
        return result.reshape(self._shape) if is_inside else None
