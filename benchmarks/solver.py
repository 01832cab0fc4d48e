"""`darcy`'s value and gradient against SciPy's `splu` on the same matrix."""

from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from umfast_server.models import built_in
from umfast_server.models.darcy.wells import transmissibilities
from umfast_surrogate.common import Array

from .measure import RACE, header, race, seconds


def _matrix(field: Array) -> sparse.csc_array:
    tx, ty = transmissibilities(field)
    across, along = -tx[1:-1].ravel(), -np.pad(ty[:, 1:-1], [(0, 0), (0, 1)]).ravel()[:-1]
    diagonal, size = (tx[:-1] + tx[1:] + ty[:, :-1] + ty[:, 1:]).ravel(), len(ty)
    matrix = sparse.diags_array([across, along, diagonal, along, across], offsets=[-size, -1, 0, 1, size]).tocsc()
    matrix.eliminate_zeros()
    return matrix


def _factorise_and_solve(matrix: sparse.csc_array, ordering: str) -> Array:
    factors = splu(matrix, ordering, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return factors.solve(np.ones((matrix.shape[0], 2)))


def run() -> None:
    """Our time includes the field, assembly and gradient; splu's is one factorisation and two solves."""
    header(*RACE)
    model, x = built_in("darcy"), np.array([[0.01, *np.random.default_rng(0).normal(size=32)]])
    for cells, target, repeats in ((32, 2, 101), (64, 2, 51), (256, 1, 9)):
        settings = model.settings({"cells": cells})
        matrix = _matrix(model.fields(x[0], settings)[0])
        theirs = min(
            seconds(partial(_factorise_and_solve, matrix, order), repeats) for order in ("MMD_AT_PLUS_A", "COLAMD")
        )
        race(
            f"darcy value and gradient, {cells} cells",
            seconds(partial(model.linearise, x, settings, None), repeats),
            theirs,
            target,
        )
