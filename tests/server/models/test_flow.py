"""The flow solver, its random fields and the particle tracking."""

import numpy as np
import pytest

from helpers import differences
from umfast_server.models import built_in
from umfast_server.models.darcy import karhunen_loeve
from umfast_server.models.darcy.aquifer import SIZE, Medium, log_conductivity
from umfast_server.models.darcy.disk_cache import cached
from umfast_server.models.darcy.flow import Flow, drops, outflow
from umfast_server.models.darcy.tracking import Path
from umfast_server.models.darcy.wells import transmissibilities
from umfast_surrogate.designs import validation_points
from umfast_surrogate.inputs.spec import parse_spec


def test_second_order_on_a_manufactured_solution():
    """H = sin(pi x) sin(2 pi y) and G = x y + x."""
    errors, meshes = [], (16, 32, 64)
    for cells in meshes:
        x, y = np.meshgrid(*[np.linspace(0, 1, cells + 1)] * 2, indexing="ij")
        field, head = x * y + x, np.sin(np.pi * x) * np.sin(2 * np.pi * y)
        along_x, along_y = (
            np.pi * np.cos(np.pi * x) * np.sin(2 * np.pi * y),
            2 * np.pi * np.sin(np.pi * x) * np.cos(2 * np.pi * y),
        )
        source = np.exp(field) * (5 * np.pi**2 * head - (y + 1) * along_x - x * along_y) / cells**2
        solved = Flow(*transmissibilities(field)).solve(source[None, 1:-1, 1:-1])[0]
        errors.append(abs(solved - head[1:-1, 1:-1]).max())
    assert np.polyfit(np.log(meshes), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.05)
    assert errors[-1] < 1e-3


@pytest.mark.parametrize(("nx", "ny"), [(3, 3), (4, 4), (5, 12), (20, 9), (18, 33)])
def test_the_banded_solver_is_the_dense_one(nx, ny):
    rng = np.random.default_rng(0)
    tx, ty, source = (rng.lognormal(size=(nx + 1, ny)), rng.lognormal(size=(nx, ny + 1)), rng.normal(size=nx * ny))
    drop_x, drop_y = drops(np.eye(nx * ny).reshape(-1, nx, ny))
    matrix = outflow(tx * drop_x, ty * drop_y).reshape(nx * ny, -1)
    solved = Flow(tx, ty).solve(source.reshape(1, nx, ny))
    np.testing.assert_allclose(
        solved.ravel(), np.linalg.solve(matrix, source), atol=1e-10
    )  # condition numbers reach 1e4


def test_darcy_conserves_mass():
    model = built_in("darcy")
    settings = model.settings({"cells": 24})
    field, head = model.fields(np.array([0.01, *np.random.default_rng(0).normal(size=32)]), settings)
    flux_x, flux_y = (t * drop for t, drop in zip(transmissibilities(field), drops(head[1:-1, 1:-1])))
    leaving = flux_x[-1].sum() - flux_x[0].sum() + flux_y[:, -1].sum() - flux_y[:, 0].sum()
    assert leaving == pytest.approx(0.031688 - 0.01, rel=1e-10)  # the condition number is about 1e4
    assert (abs(outflow(flux_x, flux_y)) > 1e-10 * leaving).sum() == 8  # four vertices around each well


@pytest.mark.parametrize("rate", [0.0, 0.02])
def test_darcy_approaches_the_exact_head_of_a_uniform_field(rate):
    exact = 1.0066038e-3 - 0.1920426 * rate
    coarse, fine = (built_in("darcy")([[rate, 0]], {"terms": 1, "cells": cells})[0][0] for cells in (40, 80))
    assert fine + (fine - coarse) / 3 == pytest.approx(exact, rel=1e-4)


def test_the_darcy_adjoint_in_every_input():
    model, x = built_in("darcy"), np.array([0.01, *np.random.default_rng(0).normal(size=32)])
    expected = differences(lambda at: model([at])[0][0], x, 1e-3)
    np.testing.assert_allclose(
        model.gradient(0, 0, [x], [1.0]), expected, rtol=1e-6, atol=1e-8 * abs(expected[1:]).max()
    )


def test_darcy_meets_the_brute_force_table():
    model = built_in("darcy")
    x = validation_points(parse_spec(model.describe()["inputs"]), 4096, 0)
    x[:, 0] = 0
    heads, jacobians = model.linearise(x, model.settings({}), None)
    table = [(heads + rate * jacobians[:, :, 0] <= [0, 0.5e-3, 1e-3, 2e-3]).mean(axis=0) for rate in (0, 0.005)]
    np.testing.assert_allclose(table, [[0, 0.224, 0.655, 0.946], [0.536, 0.880, 0.972, 0.998]], atol=0.012)


def test_the_basis_is_the_same_functions_on_every_mesh():
    coarse, fine = karhunen_loeve.matern_basis(0.25, 8, 12), karhunen_loeve.matern_basis(0.25, 16, 300)
    np.testing.assert_allclose(coarse.reshape(12, 9, 9), fine[:12].reshape(12, 17, 17)[:, ::2, ::2], atol=1e-12)
    assert 0.96 < (fine**2).sum(axis=0).min() <= (fine**2).sum(axis=0).max() < 1


@pytest.mark.parametrize("size", [8, 9])
def test_modes_are_exact_and_do_not_depend_on_rounding(size):
    values, modes = karhunen_loeve.grid_modes(lambda r: np.exp(-r / 0.3), size)
    points = np.indices((size, size)).reshape(2, -1).T / size
    flat, covariance = (modes.reshape(size**2, -1), np.exp(-np.linalg.norm(points[:, None] - points, axis=2) / 0.3))
    np.testing.assert_allclose(flat.T * values @ flat, covariance, atol=1e-12)
    perturbed = karhunen_loeve.grid_modes(lambda r: np.exp(-r / 0.3) * (1 + 1e-14 * np.sin(99 * r)), size)[1]
    np.testing.assert_allclose(perturbed, modes, atol=1e-7)
    first = karhunen_loeve.grid_modes(lambda r: np.exp(-r / 0.3), size, count=7)[1]
    np.testing.assert_allclose(first, modes[:7], atol=1e-12)


def test_a_damaged_or_unwritable_cache_is_harmless(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    assert cached("a", (2,), lambda: np.ones(2)).tolist() == cached("a", (2,), lambda: np.zeros(2)).tolist() == [1, 1]
    (tmp_path / "umfast/a.npz").write_bytes(b"PK")
    assert cached("a", (2,), lambda: np.zeros(2)).tolist() == [0, 0]
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "umfast/a.npz"))
    assert cached("a", (2,), lambda: np.ones(2)).tolist() == [1, 1]


@pytest.mark.parametrize("layers", ["none", "across", "along"])
def test_the_aquifer_is_exact_for_layers(layers):
    profile = np.random.default_rng(0).normal(size=SIZE) * (layers != "none")
    field = np.tile(profile, (SIZE, 1))
    medium, resistance = Medium(field.T if layers == "across" else field), np.exp(-profile) / SIZE
    if layers == "across":
        heads = 100 * (1 - (np.cumsum(resistance) - resistance / 2) / resistance.sum())
        time = 0.005 * resistance.sum()
    else:
        heads, time = 100 * (1 - (np.arange(SIZE) + 0.5) / SIZE), 0.005 * np.exp(-profile[SIZE // 2])
    np.testing.assert_allclose(
        medium.heads, np.tile(heads[:, None], SIZE), atol=100 * 1e-10
    )  # the condition number is about 1e5
    assert Path(*medium.fluxes(medium.heads)).time == pytest.approx(time, rel=1e-9)


def test_the_aquifer_conserves_mass_and_tracking_matches_small_steps():
    medium = Medium(log_conductivity(np.random.default_rng(0).normal(size=(1, SIZE**2)))[0])
    u, v = medium.fluxes(medium.heads)
    assert abs(outflow(u, v)).max() < 1e-10 * abs(u).max()
    x, y, time = SIZE / 2, SIZE / 2, 0.0
    while x < SIZE:
        i, j = int(x), int(y)
        speed = u[i, j] + (u[i + 1, j] - u[i, j]) * (x - i), v[i, j] + (v[i, j + 1] - v[i, j]) * (y - j)
        step = 1e-3 / np.hypot(*speed)
        x, y, time = x + step * speed[0], y + step * speed[1], time + step
    assert Path(u, v).time == pytest.approx(time / SIZE**2, rel=2e-3)


def test_travel_time_quantiles():
    times = built_in("aquifer-travel-time").values(
        np.random.default_rng(0).normal(size=(1500, SIZE**2)), {"log": False}
    )
    np.testing.assert_allclose(np.quantile(times, [0.05, 0.5, 0.95]), [0.0017, 0.0054, 0.017], rtol=0.12)
