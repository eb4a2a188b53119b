"""The compact forms against dense updates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from regqn_backend.curvature.compact import UPDATES, RankOneForm, SecantForm, two_loop_weights
from regqn_backend.curvature.spectrum import decompose
from support import dense

GAMMA = 1.7
SHAPES = [(12, 1), (12, 3), (12, 11), (3, 6), (1, 2)]  # variables and pairs; the memory is 4


def shifted_solution(form, store, gradient, mu, free=None):
    columns = store.vectors if free is None else store.vectors[:, free]
    gram = store.gram if free is None else columns @ columns.T
    weights = form.shifted_weights(gram, columns @ gradient, mu)
    return gradient / (GAMMA + mu) - weights @ columns


def example(size, count, convex):
    random = np.random.default_rng(count)
    pairs = dense.random_pairs(random, size, count, convex)
    return dense.stored(pairs, 4), pairs[-4:], random.normal(size=size)


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("mu", [1e-4, 1.0, 1e6])
def test_shifted_solves(update, shape, mu):
    store, pairs, gradient = example(*shape, convex=update == "bfgs")
    matrix = dense.updated(dense.UPDATES[update], GAMMA, pairs) + mu * np.eye(shape[0])
    form = UPDATES[update](store, GAMMA)
    assert_allclose(matrix @ shifted_solution(form, store, gradient, mu), gradient, atol=1e-9)
    free = np.arange(shape[0]) % 3 != 1
    solution = shifted_solution(form, store, gradient[free], mu, free)
    assert_allclose(matrix[np.ix_(free, free)] @ solution, gradient[free], atol=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_two_loop_recursion(shape):
    store, pairs, gradient = example(*shape, convex=True)
    weights = two_loop_weights(store.gram, store.order, store.products(gradient), GAMMA)
    solution = gradient / GAMMA - weights @ store.vectors
    assert_allclose(dense.updated(dense.bfgs, GAMMA, pairs) @ solution, gradient, atol=1e-11)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("convex", [True, False])
def test_the_regularized_secant_equation_with_its_repair(shape, convex, mu=0.3):
    store, pairs, gradient = example(*shape, convex)
    shifted = [(s, y + mu * s) for s, y in pairs]
    repaired = [(s, y if s @ y > 0 else y + (mu - s @ y / (s @ s)) * s) for s, y in shifted]
    matrix, form = dense.updated(dense.bfgs, GAMMA + mu, repaired), SecantForm(store, GAMMA)
    assert np.linalg.eigvalsh(matrix)[0] > 0
    assert_allclose(matrix @ shifted_solution(form, store, gradient, mu), gradient, atol=1e-8)
    free = np.arange(shape[0]) % 3 != 1
    solution = shifted_solution(form, store, gradient[free], mu, free)
    assert_allclose(matrix[np.ix_(free, free)] @ solution, gradient[free], atol=1e-8)


def test_sr1_skips_a_pair_whose_update_is_not_defined():
    random = np.random.default_rng(0)
    old, first, last = dense.random_pairs(random, 8, 3)
    step, gradient = random.normal(size=(2, 8))
    idle = step, dense.updated(dense.sr1, GAMMA, [first]) @ step  # y − Bs = 0
    store = dense.stored([old, first, idle, last], 3)
    matrix = dense.updated(dense.sr1, GAMMA, [first, last])
    solution = shifted_solution(RankOneForm(store, GAMMA), store, gradient, 0.5)
    assert_allclose(matrix @ solution + 0.5 * solution, gradient, atol=1e-10)
    assert_allclose(rebuilt(store, "sr1")[0], matrix, atol=1e-9)


def rebuilt(store, update):
    spectrum = decompose(store, UPDATES[update], GAMMA, 1e-7)
    vectors = store.vectors.T @ spectrum.basis
    assert_allclose(vectors.T @ vectors, np.eye(vectors.shape[1]), atol=1e-9)
    correction = vectors * (spectrum.eigenvalues - GAMMA) @ vectors.T
    return GAMMA * np.eye(len(vectors)) + correction, vectors.shape[1]


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("shape", SHAPES)
def test_the_implicit_eigendecomposition(update, shape):
    store, pairs, _ = example(*shape, convex=update == "bfgs")
    matrix, rank = rebuilt(store, update)
    assert rank == min(shape[0], 2 * len(pairs))
    assert_allclose(matrix, dense.updated(dense.UPDATES[update], GAMMA, pairs), atol=1e-8)


@pytest.mark.parametrize("update", UPDATES)
def test_dependent_pairs_are_revealed(update):
    random = np.random.default_rng(1)
    plane = np.linalg.qr(random.normal(size=(10, 3)))[0]
    pairs = [(plane @ s, plane @ y) for s, y in dense.random_pairs(random, 3, 4)]
    matrix, rank = rebuilt(dense.stored(pairs, 4), update)
    assert rank == 3
    assert_allclose(matrix, dense.updated(dense.UPDATES[update], GAMMA, pairs), atol=1e-8)
