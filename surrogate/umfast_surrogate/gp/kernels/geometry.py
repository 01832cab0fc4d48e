"""The nodes of a polar or dense design as points of a Euclidean space, with their derivative directions."""

from dataclasses import dataclass

import numpy as np

from ...common import Array
from ...designs.lattice import PolarLattice, planes


@dataclass(frozen=True)
class Geometry:
    """`nodes` (n, copies, coordinates), `frames` (n, copies, kinds, 2) and `axes` (kinds, 2) are as in
    radial_loops. `order` (n, copies) is each node's place in the design's sequence.

    Coordinates with the same `groups` entry share a length scale. Input j is coordinate
    `coordinate[j]`, unless it is among `circles`: then it is -cos of the angle in the plane that
    starts at that coordinate. `spread` is the variance of the nodes in each group.
    """

    nodes: Array
    frames: Array
    axes: Array
    order: Array
    groups: Array
    coordinate: Array
    circles: Array
    spread: Array


def cartesian(t: Array, bounded: Array, gradients: bool) -> Geometry:
    """Any points, as that many copies of a lattice with one node."""
    inputs = np.arange(t.shape[1])
    axes = np.repeat([0, *inputs[: len(inputs) * gradients]], 2).reshape(-1, 2)
    frames = np.zeros((1, len(t), len(axes), 2))
    frames[:, :, 1:, 0] = 1.0
    nodes, order = np.ascontiguousarray(t)[None], np.arange(len(t))[None]
    return Geometry(nodes, frames, axes, order, inputs, inputs, inputs[:0], np.where(bounded, 0.4, 1.0))


def polar(design: PolarLattice, bounded: Array, gradients: bool) -> Geometry:
    """Each plane has a tangential derivative, and a radial one unless it is a bounded input's circle."""
    members = planes(bounded)
    angles = 2 * np.pi * design.turns()
    outward = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    nodes = (design.radii[: design.copies, :, None] * outward).reshape(*angles.shape[:2], -1)
    frames, axes = [np.zeros((*angles.shape[:2], 2))], [(0, 0)]
    for plane, (first, _) in enumerate(members if gradients else []):
        directions = [outward[:, :, plane, ::-1] * [-1, 1], outward[:, :, plane]][: 1 if bounded[first] else 2]
        frames += directions
        axes += [(2 * plane, 2 * plane + 1)] * len(directions)
    coordinate = np.array([members.ravel().tolist().index(j) for j in range(len(bounded))])
    groups, spread = np.arange(members.size) // 2, np.where(bounded[members[:, 0]], 1.0, 2.0)
    return Geometry(
        nodes, np.stack(frames, 2), np.array(axes), design.order, groups, coordinate, np.flatnonzero(bounded), spread
    )
