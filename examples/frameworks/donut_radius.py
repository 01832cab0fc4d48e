"""How the radius of MCMC draws compares with the exact donut's."""

import numpy as np
from numpy.typing import NDArray


def report(draws: NDArray) -> None:
    """The exact density of the radius r is proportional to r exp(-(r - 2.6)^2 / 0.033)."""
    r = np.linspace(0, 5, 5001)
    weights = r * np.exp(-((r - 2.6) ** 2) / 0.033)
    mean = np.average(r, weights=weights)
    std = np.sqrt(np.average((r - mean) ** 2, weights=weights))
    radii = np.linalg.norm(draws.reshape(-1, 2), axis=1)
    print(f"radius {radii.mean():.4f} +- {radii.std():.4f}; exact {mean:.4f} +- {std:.4f}")
    if abs(radii.mean() - mean) > 0.03 or abs(radii.std() / std - 1) > 0.15:
        raise SystemExit("The draws do not match the donut.")
