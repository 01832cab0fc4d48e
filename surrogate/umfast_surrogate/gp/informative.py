"""Choosing the points at which runs would tell a Gaussian process most."""

import numpy as np

from ..common import Array


def most_informative(covariance: Array, count: int) -> list[int]:
    """Choose greedily the points whose values would most reduce the variance at all of them."""
    chosen: list[int] = []
    covariance = covariance / (1e-9 * covariance.diagonal().max() + 1e-300)
    for _ in range(min(count, len(covariance))):
        variances = np.maximum(covariance.diagonal(), 0) + 1
        gains = np.einsum("ij,ij->j", covariance, covariance) / variances
        gains[chosen] = -1
        chosen.append(best := int(gains.argmax()))
        most = np.sqrt(variances * variances[best])  # Rounding can break this bound, and the excess would grow.
        row = np.clip(covariance[best], -most, most)
        covariance = covariance - np.outer(row, row / variances[best])
    return chosen
