"""Several emulators as one: side by side for different outputs, or averaged for the same ones."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .. import graph
from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree, indices, shaped
from .base import Emulator, Reader, Summary, Work


class Member(NamedTuple):
    """Its output i is `weights[i]` of the blend's output `outputs[i]`."""

    emulator: Emulator
    outputs: Array
    weights: Array


class Blend(Emulator):
    """`constant` plus the weighted members. Variances have the same weights, since members err alike."""

    kind = "blend"

    def __init__(self, constant: Array, members: Sequence[Member]) -> None:
        self.constant, self.members = constant, members
        self.parts = tuple(member.emulator for member in members)

    def mean(self, t: Array) -> Array:
        mean = np.tile(self.constant, (len(t), 1))
        for emulator, outputs, weights in self.members:
            mean[:, outputs] += weights * emulator.mean(t)
        return mean

    def lowered(self, t: Node) -> Node:
        mean = graph.constant(self.constant)
        for emulator, outputs, weights in self.members:
            mean = mean + graph.replaced(graph.constant(np.zeros(len(mean))), outputs, weights * emulator.lowered(t))
        return mean

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        variance = np.zeros((len(t), len(self.constant)))
        for emulator, outputs, weights in self.members:
            variance[:, outputs] += weights * emulator.variance(t, noise_only)
        return variance

    def mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        mean, variance = np.tile(self.constant, (len(t), 1)), np.zeros((len(t), len(self.constant)))
        for emulator, outputs, weights in self.members:
            own_mean, own_variance = emulator.mean_and_variance(t)
            mean[:, outputs] += weights * own_mean
            variance[:, outputs] += weights * own_variance
        return mean, variance

    def covariance(self, t: Array, mix: Array) -> Array:
        covariance = np.zeros((len(t), len(t)))
        for emulator, outputs, weights in self.members:
            if (share := mix[:, outputs] * np.sqrt(weights)).any():
                covariance += emulator.covariance(t, share)
        return covariance

    def slopes(self, t: Array) -> Array:
        slopes = np.zeros((len(t), len(self.constant), t.shape[1]), t.dtype)
        for emulator, outputs, weights in self.members:
            slopes[:, outputs] += weights[:, None] * emulator.slopes(t)
        return slopes

    def average(self) -> tuple[Array, Array] | None:
        mean, variance = self.constant.copy(), np.zeros(len(self.constant))
        for emulator, outputs, weights in self.members:
            if (average := emulator.average()) is None:
                return None
            mean[outputs] += weights * average[0]
            variance[outputs] += weights * average[1]
        return mean, variance

    def keeps_sign(self, outputs: int) -> Array:
        share = np.zeros(outputs)
        for emulator, own, weights in self.members:
            share[own] += weights * emulator.keeps_sign(len(own))
        return share > 1 - 1e-9

    def serving(self, outputs: Array) -> "Blend":
        members = [
            member._replace(emulator=member.emulator.serving(needed))
            for member in self.members
            if len(needed := np.flatnonzero(np.isin(member.outputs, outputs) & (member.weights != 0)))
        ]
        return Blend(self.constant, members)

    def has_atoms(self, outputs: int) -> Array:
        found = np.zeros(outputs, bool)
        for emulator, own, weights in self.members:
            found[own] |= (weights > 0) & emulator.has_atoms(len(own))
        return found

    def bounds(self, outputs: int) -> Array:
        bounds = np.tile(self.constant, (2, 1))
        for emulator, own, weights in self.members:
            used = weights > 0
            bounds[:, own[used]] += weights[used] * emulator.bounds(len(own))[:, used]
        return bounds

    def margin_below(self, t: Array, output: int, threshold: float, scale: float) -> tuple[Array, Array]:
        """An output that one member gives alone has that member's distribution."""
        for emulator, own, weights in self.members:
            for place in np.flatnonzero((own == output) & (weights == 1) & (self.constant[output] == 0)):
                if emulator.has_atoms(len(own))[place]:
                    return emulator.margin_below(t, int(place), threshold, scale)
        return super().margin_below(t, output, threshold, scale)

    @property
    def work(self) -> Work:
        works = [part.work for part in self.parts]
        return Work(sum(work.mean for work in works), sum(work.variance for work in works))

    def describe(self, inputs: Inputs) -> list[Summary]:
        return [
            own._replace(outputs=served, weight=own.weight * float(weights.max()))
            for emulator, outputs, weights in self.members
            for own in emulator.describe(inputs)
            if (served := [int(outputs[k]) for k in own.outputs if weights[k]])
        ]

    def fields(self) -> Tree:
        members = [
            {"outputs": outputs, "weights": weights, "emulator": emulator.tree()}
            for emulator, outputs, weights in self.members
        ]
        return {"constant": self.constant, "members": members}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Blend":
        members = []
        for part in tree["members"]:
            own = indices(part["outputs"], outputs)
            members.append(Member(read(part["emulator"], inputs, len(own)), own, shaped(part["weights"], len(own))))
        return cls(shaped(tree["constant"], outputs), members)


def leader(emulator: Emulator) -> Emulator:
    """Return the emulator with each average of members replaced by its heaviest one, which predicts sooner."""
    if not isinstance(emulator, Blend) or not emulator.members:
        return emulator
    weights = np.zeros((len(emulator.members), len(emulator.constant)))
    for row, member in zip(weights, emulator.members):
        row[member.outputs] = member.weights
    heaviest, totals = weights.argmax(axis=0), weights.sum(axis=0)
    if (totals > 1 + 1e-9).any():  # The members are summed, as a coarse level and its correction are.
        return emulator
    members = [
        Member(leader(member.emulator), member.outputs, own)
        for number, member in enumerate(emulator.members)
        if (own := (totals * (heaviest == number))[member.outputs]).any()
    ]
    return blended(emulator.constant, members)


def blended(constant: Array, members: Sequence[Member]) -> Emulator:
    """Return a blend, or its only member if that is all of it."""
    whole = len(members) == 1 and np.array_equal(members[0].outputs, range(len(constant)))
    return members[0].emulator if whole and not constant.any() else Blend(constant, members)


def flattened(member: Member) -> list[Member]:
    """Return the members of a blend in place of it, less those that no output would take anything from."""
    emulator, outputs, weights = member
    if not isinstance(emulator, Blend) or emulator.constant[weights != 0].any():
        return [member] if weights.any() else []
    inner = (Member(part, outputs[own], weights[own] * shares) for part, own, shares in emulator.members)
    return [found for part in inner for found in flattened(part)]
