"""The nodes of a polar design as points of a Euclidean space, with their derivative directions."""

from dataclasses import dataclass, replace

import numpy as np

from ...common import Array
from ...designs.lattice import PolarLattice, planes
from .base import UNUSABLE, VALUE


@dataclass(frozen=True)
class Geometry:
    """`nodes` (n, copies, coordinates), `frames` (n, copies, kinds, 2) and `axes` (kinds, 2) are as in
    polar_loops. `order` (n, copies) is each node's place in the design's sequence.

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


def off_lattice(lattice: Geometry, t: Array) -> tuple[Geometry, Array, Array]:
    """Any points, as that many copies of a lattice with one node, and `along` and `stretch` of `OffDesign`.

    Derivatives are along the coordinates, or round a bounded input's circle.
    """
    nodes, stretch = np.zeros((len(t), lattice.nodes.shape[2])), np.ones(t.shape)
    nodes[:, lattice.coordinate] = t
    for j in lattice.circles:
        stretch[:, j] = np.sqrt(np.maximum(1 - t[:, j] ** 2, 0))
        nodes[:, lattice.coordinate[j] + np.arange(2)] = np.column_stack([-t[:, j], stretch[:, j]])
    input_at = {coordinate: j for j, coordinate in enumerate(lattice.coordinate)}
    frames, along = np.zeros((len(t), len(lattice.axes), 2)), [VALUE]
    for kind, (first, second) in enumerate(lattice.axes[1:], 1):
        side = int(kind > 1 and lattice.axes[kind - 1, 0] == first)
        along.append(input_at.get((first, second)[side], UNUSABLE))
        if along[-1] in lattice.circles:
            frames[:, kind] = np.column_stack([-nodes[:, second], nodes[:, first]])
        else:
            frames[:, kind, side] = 1.0
    geometry = replace(lattice, nodes=nodes[None], frames=frames[None], order=np.arange(len(t))[None])
    return geometry, np.array(along), stretch
