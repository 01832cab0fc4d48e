"""An emulator behind a transform. This is the one place where transforms are undone."""

from collections.abc import Sequence

import numpy as np

from ..common import Array
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree, shaped
from ..transforms import TRANSFORMS
from ..transforms.base import InputMap, OutputMap, Transform
from .base import Emulator, Reader, Summary, Wrapper
from .mapped import Elementwise, Mapped

_STEEPEST = 1e100  # A steeper map's variance could overflow, and a blend's weight of 0 would then make it NaN.


class Transformed(Wrapper):
    """`inner` was fitted to transformed outputs. The prediction is the inverse of its mean, and so the median."""

    kind = "transformed"

    def __init__(self, transform: OutputMap, inner: Emulator) -> None:
        super().__init__(inner)
        self.transform = transform

    def describe(self, inputs: Inputs) -> list[Summary]:
        return self._inner_described(inputs, *self.transform.describe(inputs))

    def fields(self) -> Tree:
        return {**self.transform.fields(), "inner": self.inner.tree()}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> Emulator:
        kind = TRANSFORMS[tree["transform"]]
        lengths = {"inputs": len(inputs), "outputs": outputs}
        tree = {name: np.full(outputs, value, float) for name, value in kind.added_later.items()} | tree
        arrays = {
            name: shaped(tree[name], lengths[length] if isinstance(length, str) else length)
            for name, length in kind.stored.items()
        }
        return transformed([kind.restored(arrays, inputs)], read(tree["inner"], inputs, outputs))

    def mean(self, t: Array) -> Array:
        return self.transform.inverse(t, self.inner.mean(t))

    def lowered(self, t: Node) -> Node:
        return self.transform.lowered(t, self.inner.lowered(t))

    def _inner_mean(self, t: Array) -> Array:
        return np.zeros((1, 1)) if self.transform.affine else self.inner.mean(t)

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        variance = self.inner.variance(t, noise_only)
        return variance * stretch(self.transform, t, self._inner_mean(t), variance) ** 2

    def mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        return undone([self.transform], t, *self.inner.mean_and_variance(t))

    def covariance(self, t: Array, mix: Array) -> Array:
        return self.inner.covariance(t, mix * stretch(self.transform, t, self._inner_mean(t), self.inner.variance(t)))

    def slopes(self, t: Array) -> Array:
        slopes, z = self.inner.slopes(t), self._inner_mean(t.real)
        if np.iscomplexobj(t):
            z = z + 1j * np.einsum("pkj,pj->pk", slopes.real, t.imag)
        return slopes * self.transform.slope(t, z)[:, :, None] + self.transform.drift(t, z)

    def average(self) -> tuple[Array, Array] | None:
        average = self.inner.average() if self.transform.keeps_average else None
        if average is None:
            return None
        anywhere, (mean, variance) = np.zeros((1, 0)), average
        return self.transform.inverse(anywhere, mean), variance * self.transform.slope(anywhere, mean)[0] ** 2

    def keeps_sign(self, outputs: int) -> Array:
        return self.transform.keeps_sign(self.inner.keeps_sign(outputs))


def stretch(transform: OutputMap, t: Array, z: Array, variance: Array) -> Array:
    """Return dy/dz, averaged over one standard deviation on either side: a flat spot claims no certainty."""
    if transform.affine:
        return transform.slope(t, z)
    step = np.clip(np.sqrt(variance), 1e-6, 3.0)
    slope = (transform.inverse(t, z + step) - transform.inverse(t, z - step)) / (2 * step)
    return np.minimum(np.maximum(slope, -_STEEPEST), _STEEPEST)


def transformed(transforms: Sequence[Transform], inner: Emulator) -> Emulator:
    """Wrap `inner`, which was fitted to runs that went through the transforms in this order."""
    for transform in reversed(transforms):
        if isinstance(transform, InputMap):
            inner = Mapped(Elementwise(transform), inner)
        else:
            assert isinstance(transform, OutputMap)
            inner = Transformed(transform, inner)
    return inner


def undone(transforms: Sequence[Transform], t: Array, z: Array, variance: Array) -> tuple[Array, Array]:
    """Return what `transformed` would make of an inner mean z and its variance at the points t."""
    stages = []
    for transform in transforms:
        if isinstance(transform, InputMap):
            t = transform.forward(t)
        elif isinstance(transform, OutputMap):
            stages.append((transform, t))
    for output_map, points in reversed(stages):
        z, variance = output_map.inverse(points, z), variance * stretch(output_map, points, z, variance) ** 2
    return z, variance
