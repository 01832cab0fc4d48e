"""The order of a space-filling design in few inputs."""

import numpy as np
import pytest

from umfast_surrogate.designs.filling import _EDGE, _farthest_first
from umfast_surrogate.designs.sobol import BITS


@pytest.mark.parametrize("inputs", [1, 2, 3])
@pytest.mark.parametrize("with_strata", [False, True])
def test_farthest_first_agrees_with_a_search_of_the_whole_pool(inputs, with_strata):
    rng = np.random.default_rng(inputs)
    pool = rng.integers(1, 2**6, (500, inputs)) << (BITS - 6)  # So coarse a grid has many ties.
    strata, points, rows = rng.integers(3, size=500) if with_strata else None, pool >> 4, [0]
    for k in range(1, 80):
        edge = (_EDGE * np.minimum(points, 2 ** (BITS - 4) - points).min(axis=1)) ** 2
        room = np.minimum(edge, ((points[:, None] - points[rows]) ** 2).sum(axis=2).min(axis=1))
        rows.append(np.argmax(np.where(strata == strata[k], room, -1) if with_strata else room))
    assert _farthest_first(pool, 80, strata).tolist() == rows
