"""The damped limited-memory model against the dense BFGS update."""

import numpy as np
import pytest

from regqn_backend.curvature.damped import DampedBfgs
from regqn_backend.curvature.safeguard import DAMPING


def dense(hessian, size):
    return np.array([hessian.times(unit) for unit in np.eye(size)])


def updated(matrix, step, change):
    image = matrix @ step
    gained = np.outer(change, change) / (step @ change)
    return matrix - np.outer(image, image) / (step @ image) + gained


def teach(model, step, change, sizes=1.0):
    sizes = sizes * np.ones(step.size)
    model.learn(step, change, model.hessian(1 / sizes**2), sizes)
    return model.hessian(1 / sizes**2)


@pytest.mark.parametrize(("size", "memory"), [(12, 4), (12, 20), (3, 8)])
@pytest.mark.parametrize("seed", range(3))
def test_it_is_the_dense_update_by_the_latest_damped_pairs(size, memory, seed):
    random, model, pairs = np.random.default_rng(seed), DampedBfgs(size, memory), []
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    truth, expected, damped = basis * np.geomspace(1, 10, size) @ basis.T, None, 0
    for index, step in enumerate(random.normal(size=(12, size))):
        stored = change = truth @ step * (1e-2 if index % 4 == 3 else 1)
        if pairs and step @ change < DAMPING * (modelled := step @ expected @ step):
            stored = change + (DAMPING - step @ change / modelled) * expected @ step
            damped += 1
        pairs.append((step, stored))
        hessian = teach(model, step, change)
        expected = np.diag(hessian.diagonal)
        for pair in pairs[-memory:]:
            expected = updated(expected, *pair)
        assert dense(hessian, size) == pytest.approx(expected, abs=1e-8)
    assert damped


@pytest.mark.parametrize("seed", range(5))
def test_it_stays_positive_definite_on_an_indefinite_hessian(seed):
    random, model = np.random.default_rng(seed), DampedBfgs(6, 5)
    truth = np.diag([-3.0, -1, 0, 1, 2, 5])
    for step in random.normal(size=(15, 6)):
        assert np.linalg.eigvalsh(dense(teach(model, step, truth @ step), 6))[0] > 0


@pytest.mark.parametrize("slope", [0, -4])
def test_without_curvature_it_softens_along_the_step(slope):
    model, step = DampedBfgs(3, 5), np.array([1.0, 2, -1])
    before = step @ teach(model, step, 7 * step).times(step)
    assert step @ teach(model, step, slope * step).times(step) == pytest.approx(DAMPING * before)


def test_it_does_not_depend_on_the_units_of_the_variables():
    random = np.random.default_rng(0)
    units, plain, scaled = 10 ** random.uniform(-6, 6, 5), DampedBfgs(5, 4), DampedBfgs(5, 4)
    for step in random.normal(size=(7, 5)):
        change = step * [1, 2, -1, 9, 4] + step[::-1]
        expected = dense(teach(plain, step, change), 5)
        found = dense(teach(scaled, step * units, change / units, units), 5)
        assert found * np.outer(units, units) == pytest.approx(expected, abs=1e-8)


def test_an_uneven_diagonal_is_learnt_from_few_pairs():
    model, truth = DampedBfgs(200, 5), np.geomspace(1, 50, 200)
    for step in np.random.default_rng(0).normal(size=(6, 200)):
        hessian = teach(model, step, truth * step)
    assert dense(hessian, 200) == pytest.approx(np.diag(truth), abs=1e-8)


def test_saved_pairs_give_the_same_model():
    first, second, sizes = DampedBfgs(4, 5), DampedBfgs(4, 5), np.ones(4)
    for step in np.random.default_rng(0).normal(size=(3, 4)):
        hessian = teach(first, step, 3 * step + step[::-1])
    second.restore(first.save(), sizes)
    assert dense(second.hessian(sizes), 4) == pytest.approx(dense(hessian, 4))
