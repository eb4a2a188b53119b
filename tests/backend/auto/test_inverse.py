"""The inverse compact form against dense BFGS updates."""

import numpy as np
import pytest

from regqn_backend.curvature import inverse, metrics
from regqn_backend.curvature.bands import BandedHessian
from regqn_backend.curvature.inverse import InverseBfgs
from regqn_backend.curvature.metrics import Diagonal, Identity

SIZE = 12


def make_metric(kind, rng):
    """A metric and the same matrix, dense."""
    main = rng.uniform(3, 9, SIZE)
    if kind == "identity":
        return Identity(), np.eye(SIZE)
    if kind == "diagonal":
        return Diagonal(main), np.diag(main)
    diagonals = {k: rng.uniform(-0.5, 0.5, SIZE - k) for k in ([1] if kind == "chain" else [1, 3])}
    dense = np.diag(main) + sum(np.diag(v, k) + np.diag(v, -k) for k, v in diagonals.items())
    return BandedHessian(main, diagonals).factor(None), dense


def dense_bfgs(initial, pairs):
    matrix = initial
    for step, change in pairs:
        image = matrix @ step
        matrix = matrix - np.outer(image, image) / (step @ image)
        matrix += np.outer(change, change) / (step @ change)
    return matrix


def filled(count, capacity, rng):
    store, pairs = InverseBfgs(SIZE, capacity), []
    for _ in range(count):
        step = rng.normal(size=SIZE)
        change = step * rng.uniform(0.5, 4, SIZE)
        pairs.append((step, change))
        store.add(step.copy(), change.copy(), step @ change)
    return store, pairs[-capacity:]


@pytest.fixture
def plain_pairs(monkeypatch):
    monkeypatch.setattr(inverse, "ASYMMETRY", 0.0)
    monkeypatch.setattr(metrics, "BLOCK", 5)


@pytest.mark.usefixtures("plain_pairs")
@pytest.mark.parametrize("kind", ["identity", "diagonal", "chain", "band"])
@pytest.mark.parametrize("mu", [0.0, 0.3, 1e4])
@pytest.mark.parametrize(("count", "capacity"), [(0, 4), (3, 4), (4, 4), (11, 4), (3, 1)])
def test_the_step_solves_the_dense_regularized_system(kind, mu, count, capacity):
    rng = np.random.default_rng(count)
    metric, dense = make_metric(kind, rng)
    store, pairs = filled(count, capacity, rng)
    gamma, gradient = 1.7, rng.normal(size=SIZE)
    shifted = [(s, y + mu * gamma * dense @ s) for s, y in pairs]
    expected = -np.linalg.solve(dense_bfgs((1 + mu) * gamma * dense, shifted), gradient)
    store.descend(gradient, metric, gamma, mu)
    assert gradient == pytest.approx(expected, rel=1e-7, abs=1e-9 / (1 + mu))


@pytest.mark.usefixtures("plain_pairs")
@pytest.mark.parametrize("lost_pair", [False, True])
def test_removing_variables_gives_bfgs_on_the_others(lost_pair):
    rng = np.random.default_rng(1)
    store, pairs = filled(6, 5, rng)
    held = np.array([2, 7])
    free = np.setdiff1d(np.arange(SIZE), held)
    if lost_pair:  # all its curvature is in a held variable
        store.add(np.eye(SIZE)[2], np.eye(SIZE)[2] + 0.1, 1.1)
        pairs = pairs[1:]
    store.remove_variables(held)
    gradient = np.zeros(SIZE)
    gradient[free] = rng.normal(size=free.size)
    matrix = dense_bfgs(2 * np.eye(free.size), [(s[free], y[free]) for s, y in pairs])
    expected = -np.linalg.solve(matrix, gradient[free])
    store.descend(gradient, Identity(), 2.0, 0.0)
    assert gradient[free] == pytest.approx(expected)
    assert not gradient[held].any()


def test_conjugate_pairs_end_a_quadratic_with_unit_steps():
    rng = np.random.default_rng(2)
    hessian, x = np.diag(np.linspace(1, 10, SIZE)), rng.normal(size=SIZE)
    store = InverseBfgs(SIZE, 2)
    for _ in range(SIZE + 1):
        step = hessian @ x
        store.descend(step, Identity(), 5.0, 0.0)
        x = x + step
        store.add(step.copy(), hessian @ step, step @ hessian @ step)
    assert np.abs(x).max() < 1e-10


@pytest.mark.parametrize("kind", ["chain", "band"])
def test_a_band_acts_as_its_dense_matrix(kind):
    rng = np.random.default_rng(3)
    band, dense = make_metric(kind, rng)
    step, change = rng.normal(size=(2, SIZE))
    assert band.times(step) == pytest.approx(dense @ step)
    norms = step @ dense @ step, change @ np.linalg.solve(dense, change)
    assert band.squared_norms(step, change) == pytest.approx(norms)
    factor = sum(np.diag(row[: SIZE - k], -k) for k, row in enumerate(band.cholesky()))
    assert factor @ factor.T == pytest.approx(dense, abs=1e-8)
