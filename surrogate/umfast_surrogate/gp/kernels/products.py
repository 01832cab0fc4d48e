"""Many products of one factor for each input, and their gradients. The innermost loop runs over nodes, for SIMD.

`table[j, r, i]` is derivative r of input j's factor at node i, and entry e of a result is the product over j of
`table[j, orders[e, j], i]`. Nothing divides by a factor, since one may be 0. Instead the inputs are halved again and
again, and entries share the products of their halves: a Gram matrix with gradients takes O(d^2), not O(d^3).
"""

import numpy as np

from ...common import Array
from ..linalg.threads import compiled, inner

_LANES = 256
_ORDERS = 8  # more than any table has
_ONES = 0


def product_plan(orders: Array) -> Array:
    """Pairs of slots to multiply, of which the last give the entries.

    Step s fills slot s + 1, and slot 0 holds ones. Negative slots are the table's rows.
    """
    slots: dict[tuple[int, int], int] = {}

    def halves(first: int, row: list[int]) -> tuple[int, int]:
        middle = len(row) // 2
        return slot_of(first, row[:middle]), slot_of(first + middle, row[middle:])

    def slot_of(first: int, row: list[int]) -> int:
        if len(row) < 2:
            return -1 - (first * _ORDERS + row[0]) if row else _ONES
        pair = halves(first, row)
        return slots.setdefault(pair, len(slots) + 1)

    entries = [halves(0, row) for row in orders.tolist()]
    return np.array([*slots, *entries])


@inner
def _row(table: Array, partial: Array, slot: int, low: int, high: int) -> Array:
    if slot >= 0:
        return partial[slot, : high - low]
    return table[(-1 - slot) // _ORDERS, (-1 - slot) % _ORDERS, low:high]


@inner
def _fill_slots(table: Array, plan: Array, partial: Array, low: int, high: int) -> None:
    partial[_ONES, :] = 1.0
    for step in range(len(partial) - 1):
        left, right = _row(table, partial, plan[step, 0], low, high), _row(table, partial, plan[step, 1], low, high)
        product = partial[step + 1]
        for i in range(high - low):
            product[i] = left[i] * right[i]


@compiled
def multiply(table: Array, plan: Array, out: Array, offset: int, count: int) -> None:
    """Write the products for the table's first `count` nodes to `out`, from column `offset` on."""
    shared = len(plan) - len(out)
    partial = np.empty((shared + 1, _LANES), table.dtype)
    for low in range(0, count, _LANES):
        high = min(low + _LANES, count)
        _fill_slots(table, plan, partial, low, high)
        for step in range(shared, len(plan)):
            left, right = _row(table, partial, plan[step, 0], low, high), _row(table, partial, plan[step, 1], low, high)
            product = out[step - shared, offset + low : offset + high]
            for i in range(high - low):
                product[i] = left[i] * right[i]


@inner
def _add_product(target: Array, left: Array, right: Array) -> None:
    for i in range(len(target)):
        target[i] += left[i] * right[i]


@compiled
def multiply_reverse(table: Array, plan: Array, weights: Array, out: Array, count: int) -> None:
    """Add to `out` the gradient by `table` of the sum of `weights` times the products."""
    shared = len(plan) - len(weights)
    partial, by_partial = np.empty((shared + 1, _LANES), table.dtype), np.empty((shared + 1, _LANES), table.dtype)
    for low in range(0, count, _LANES):
        high = min(low + _LANES, count)
        _fill_slots(table, plan, partial, low, high)
        by_partial[:] = 0.0
        for step in range(len(plan) - 1, -1, -1):
            seed = weights[step - shared, low:high] if step >= shared else by_partial[step + 1]
            for side in range(2):
                other = _row(table, partial, plan[step, 1 - side], low, high)
                _add_product(_row(out, by_partial, plan[step, side], low, high), seed, other)
