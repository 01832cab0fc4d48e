"""An output that jumps from one response to another, as when a burner lights or a valve opens."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from .. import graph
from ..common import Array
from ..gp.classifier import Classifier
from ..graph import Node
from ..inputs.joint import Inputs
from ..stored import Tree, shaped
from .base import Emulator, Reader, Summary, Work, with_sentences
from .blend import Blend

_CERTAIN = 40.0  # The normal tail beyond this score is 0 in floating point.
_SURE = 1.96  # The interval reaches the other side of the jump unless the gate's score is beyond this.


def share_on(latent: Array, width: float) -> Array:
    """Return the weight of the side that is on, (points, 1), for the gate's latent means."""
    return ((1 + np.tanh(latent / width)) / 2 if width else 1.0 * (latent.real > 0))[:, None]


def gated_moments(share: Array, scores: Array, means: Array, variances: Array) -> tuple[Array, Array]:
    """Return the mean and variance, from those of the sides that are off and on."""
    weights = np.array([1 - share, share])
    wrong = np.minimum(ndtr(-abs(scores)) / ndtr(-_SURE), 1.0)[:, None]
    to_the_far_side = (weights.max(axis=0) * (means[1] - means[0])) ** 2 + variances.sum(axis=0)
    own = ((weights + 1e-12) * variances).sum(axis=0)
    return (weights * means).sum(axis=0), own + wrong * to_the_far_side / _SURE**2


def constant(value: float) -> Emulator:
    return Blend(np.array([value]), [])


@dataclass(frozen=True)
class Gated(Emulator):
    """One output, which is that of `on` where the `gate` is positive, and that of `off` elsewhere.

    Within about a `width` of the gate's latent value, the two are averaged, since it is unsure which holds. With a
    width of 0 the likelier side is taken. That suits a side that is one exact value, which an average would never give.
    """

    off: Emulator
    on: Emulator
    gate: Classifier
    width: float = 0.0

    kind = "gated"

    @property
    def parts(self) -> tuple[Emulator, ...]:  # type: ignore[override]
        return self.off, self.on

    def _share(self, t: Array) -> Array:
        return share_on(self.gate.mean(t), self.width)

    def mean(self, t: Array) -> Array:
        share = self._share(t)
        return (1 - share) * self.off.mean(t) + share * self.on.mean(t)

    def lowered(self, t: Node) -> Node:
        latent = self.gate.lowered(t)
        share = (1 + graph.tanh(latent / self.width)) / 2 if self.width else graph.step(latent)
        return (1 - share) * self.off.lowered(t) + share * self.on.lowered(t)

    def mean_and_variance(self, t: Array) -> tuple[Array, Array]:
        means, variances = np.swapaxes([part.mean_and_variance(t) for part in self.parts], 0, 1)
        return gated_moments(self._share(t), self.gate.scores(t), means, variances)

    def variance(self, t: Array, noise_only: bool = False) -> Array:
        if not noise_only:
            return self.mean_and_variance(t)[1]
        share = self._share(t)
        return (1 - share) * self.off.variance(t, True) + share * self.on.variance(t, True)

    def covariance(self, t: Array, mix: Array) -> Array:
        share = self._share(t)
        covariance = self.off.covariance(t, mix * (1 - share)) + self.on.covariance(t, mix * share)
        np.fill_diagonal(covariance, (mix**2 * self.variance(t))[:, 0])
        return covariance

    def slopes(self, t: Array) -> Array:
        off, on = (part.slopes(t) for part in self.parts)
        if not self.width:
            return np.where(self._share(t.real)[:, :, None], on, off)
        gate_slopes = self.gate.slopes(t)[:, None]
        latent, jump = self.gate.mean(t.real), self.on.mean(t.real) - self.off.mean(t.real)
        if np.iscomplexobj(t):
            latent = latent + 1j * (gate_slopes.real[:, 0] * t.imag).sum(axis=1)
            jump = jump + 1j * ((on - off).real * t.imag[:, None]).sum(axis=2)
        share = share_on(latent, self.width)[:, :, None]
        return off + share * (on - off) + 2 * share * (1 - share) / self.width * gate_slopes * jump[:, :, None]

    def margin_below(self, t: Array, output: int, threshold: float, scale: float) -> tuple[Array, Array]:
        """The margin is a normal score: that of the likelier way for the output to be at most the threshold."""
        gate = self.gate.scores(t)
        margins = (part.margin_below(t, output, threshold, scale) for part in self.parts)
        off, on = (np.clip((mean + 1e-298) / (std + 1e-300), -_CERTAIN, _CERTAIN) for mean, std in margins)
        either_way = np.minimum(off, on)
        return np.max([np.minimum(-gate, off), np.minimum(gate, on), either_way], axis=0), np.ones(len(t))

    def has_atoms(self, outputs: int) -> Array:
        return np.ones(1, bool)

    def bounds(self, outputs: int) -> Array:
        both = np.array([part.bounds(1) for part in self.parts])
        return np.array([both[:, 0].min(axis=0), both[:, 1].max(axis=0)])

    @property
    def work(self) -> Work:
        points = self.gate.points
        return Work(*np.sum([self.off.work, self.on.work, (points.size, len(points) ** 2)], axis=0))

    def describe(self, inputs: Inputs) -> list[Summary]:
        if self.width:
            return [Summary([0], 1.0, "jump between two processes, where a classifier places it")]
        value = self.on.bounds(1)[0, 0]
        sentence = f"The output is {value:g} in a region that a classifier has learned, and jumps at its edge."
        return with_sentences(self.off.describe(inputs), [sentence]) or [Summary([0], 1.0, "classifier of two values")]

    def fields(self) -> Tree:
        gate = {name: getattr(self.gate, name) for name in ("points", "rates", "amplitude", "precision", "shift")}
        return {"off": self.off.tree(), "on": self.on.tree(), "gate": gate, "width": self.width}

    @classmethod
    def restored(cls, tree: Tree, inputs: Inputs, outputs: int, read: Reader) -> "Gated":
        gate = tree["gate"]
        points = shaped(gate["points"], None, len(inputs))
        precision, shift = (shaped(gate[name], len(points)) for name in ("precision", "shift"))
        if outputs != 1 or (precision < 0).any():
            raise ValueError("a gate has several outputs or a negative precision")
        classifier = Classifier(points, shaped(gate["rates"], len(inputs)), float(gate["amplitude"]), precision, shift)
        return cls(read(tree["off"], inputs, 1), read(tree["on"], inputs, 1), classifier, float(tree["width"]))
