"""A mixture of Student's t distributions that resembles a cloud of points, to propose from."""

import warnings

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import gammaln

from ..common import Array, log_sum_exp
from .frame import Frame

_MOST_CLUSTERS = 24
_WIDENING = 1.2  # The wider part has axes that are longer by this share over the root of the inputs.


class Mixture:
    def __init__(self, frames: list[Frame], shares: Array, freedom: float) -> None:
        self._frames, self._shares, self._freedom = frames, shares / shares.sum(), freedom
        size = len(frames[0].centre)
        normaliser = gammaln((freedom + size) / 2) - gammaln(freedom / 2) - size / 2 * np.log(freedom * np.pi)
        self._offsets = np.log(self._shares) + normaliser - [np.linalg.slogdet(frame.axes)[1] for frame in frames]

    @classmethod
    def like(cls, t: Array, rng: np.random.Generator, broad: float = 0.1) -> "Mixture":
        """Return a mixture with a part for the whole cloud, one for each cluster, and a wider one of weight `broad`."""
        whole, size = Frame.of(t), t.shape[1]
        wider = Frame(whole.centre, (1 + _WIDENING / np.sqrt(size)) * whole.axes)
        frames, shares = [whole, wider], [0.25 * len(t), broad * len(t)]
        clusters = min(_MOST_CLUSTERS, len(t) // (3 * size * (size + 4)))
        if clusters > 1:
            with warnings.catch_warnings(action="ignore"):  # of empty clusters
                labels = kmeans2(whole.white(t), clusters, iter=5, minit="points", rng=rng)[1]
            for members in (t[labels == label] for label in range(clusters)):
                if len(np.unique(members[:, 0])) > 3 * size + 3:
                    own = Frame.of(members)
                    frames.append(Frame(own.centre, 1.1 * own.axes))
                    shares.append(len(members))
        return cls(frames, np.array(shares), freedom=6.0 + 2 * size)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        u = rng.standard_normal((count, len(self._frames[0].centre)))
        u *= np.sqrt(self._freedom / rng.chisquare(self._freedom, (count, 1)))
        parts = rng.choice(len(self._frames), count, p=self._shares)
        for part, frame in enumerate(self._frames):
            u[parts == part] = frame.plain(u[parts == part])
        return u

    def log_density(self, t: Array) -> Array:
        squares = np.array([np.einsum("ij,ij->i", u, u) for u in (frame.white(t) for frame in self._frames)])
        return log_sum_exp(
            self._offsets[:, None] - (self._freedom + t.shape[1]) / 2 * np.log1p(squares / self._freedom), axis=0
        )
