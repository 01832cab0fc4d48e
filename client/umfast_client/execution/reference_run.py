"""Making one stored run again, to see whether the model is still the same."""

from collections.abc import Callable

import numpy as np

from umfast_surrogate.common import Array


def telling_rows(values: Array) -> Array:
    """Return the rows of `values` that would best show a changed model, the best first.

    Those of middling size come first: a 0, or a huge number that stands for failure, survives most changes.
    """
    sizes, rows = np.unique(np.nanmax(abs(values), axis=1), return_index=True)
    return rows[np.argsort(abs(np.arange(len(rows)) - len(rows) / 2 - 0.1) + len(rows) * (sizes == 0))]


def reproduces(run: Callable[[], Array], stored: Array, slack: Array | float = 0.0) -> bool | None:
    """Say whether `run` gives what is stored, to within `slack`; None if it fails.

    After a mismatch, a second run tells a noisy model from a changed one, and a third confirms that.
    """
    first = run()
    if not (compared := np.isfinite(first) & np.isfinite(stored)).any():
        return None

    def largest(differences: Array) -> float:
        return float(differences[compared].max())

    if (gap := largest(abs(first - stored) - slack - 1e-9 * abs(stored))) <= 0:
        return True
    scatter = largest(abs(run() - first))
    if 0 < 50 * scatter < gap:
        scatter = max(scatter, largest(abs(run() - first)))
    return gap <= 50 * scatter
