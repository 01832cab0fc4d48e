"""Lattices of nearly any size: the last doublings give way to one odd factor."""

import math
from dataclasses import replace

import numpy as np

from ..common import Array
from . import Padded
from .base import MAX_NODES, Design
from .lattice import Lattice

_FIRST_NODES = 16  # stay as they are, so that a design can be recognised by them
_RESIDUES_TRIED = 8


def _doublings_replaced(nodes: int) -> int:
    """Sizes are then at most an eighth apart, or a sixteenth. A larger factor would slow the FFT."""
    return 3 if nodes <= 2**14 else 4


def sizes_below(most: int, least: int) -> list[int]:
    """The sizes that `sized_within` can give above `least`, in falling order."""
    sizes, size = [], min(most, MAX_NODES)
    while size > least:
        step = max(1, 2 ** (size.bit_length() - 1 - _doublings_replaced(size)))
        sizes.append(size // step * step)
        size = sizes[-1] - 1
    return sizes


def quality_factor(u: Array, component: int) -> Array:
    """The squared Poisson factor at lags u, with mean 1. A good lattice gives their product a mean near 1.

    A faint slow tail keeps that figure above rounding on large lattices.
    """
    rho, eta = 0.3, 0.12 / max(1.0, (component + 1) / 8)
    cosine = np.cos(2 * np.pi * u)
    square = (1 + 2 * eta * (cosine - rho) / (1 - 2 * rho * cosine + rho**2)) ** 2
    return square / (1 + 2 * eta**2 / (1 - rho**2)) + 1e-3 * eta * (u * u - u + 1 / 6)


def _vector_for(lattice: Lattice, odd: int) -> Array:
    """Adding multiples of the period keeps every earlier node. They are chosen component by component."""
    period = MAX_NODES * math.prod(factor for factor in lattice.factors.tolist() if factor % 2) // odd
    length, vector = lattice.length, lattice.vector.copy()
    lags, product = np.arange(1, length // 2 + 1), np.ones(length // 2)
    for j, component in enumerate(lattice.vector):
        table = quality_factor(np.arange(length) / length, j)
        options = component + period * ((j + np.arange(min(odd, _RESIDUES_TRIED))) % odd)
        vector[j] = min(options, key=lambda option: product @ table[lags * option % length])
        product = product * table[lags * vector[j] % length]
    return vector


def sized_within(design: Design, nodes: int, kept: int = 0) -> Design:
    """The largest design of at most `nodes` that starts with the first `kept` of this one."""
    if isinstance(design, Padded):
        leading = sized_within(design.leading, nodes, kept)
        return replace(design, size=leading.size, leading=leading)
    sizes = [size for size in design.sizes() if size <= nodes]
    design = design.resized(sizes[-1])
    if not isinstance(design, Lattice):
        return design
    steps = list(zip(design.factors.tolist(), design.adds_copies.tolist()))
    free = [k for k, size in enumerate(sizes[:-1]) if size >= max(kept, _FIRST_NODES) and steps[k] == (2, False)]
    free = free[-_doublings_replaced(nodes) :]
    factor = min(nodes, MAX_NODES) // (design.size >> len(free))
    twos = (factor & -factor).bit_length() - 1
    odd, size = factor >> twos, (design.size >> len(free)) * factor
    if odd == 1:
        return design
    first = [step for k, step in enumerate(steps[: len(sizes) - 1]) if k not in free[twos:]]
    factors, adds_copies = map(np.array, zip(*first, (odd, False), *steps[len(sizes) - 1 :]))
    larger = replace(design, size=size, factors=factors, adds_copies=adds_copies)
    return replace(larger, vector=_vector_for(larger, odd))
