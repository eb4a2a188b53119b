"""KKT matrices for the tests of the factorizations, and NumPy's answers about them."""

import numpy as np
import pytest

SIZE, COUNT = 30, 12  # of the variables and the constraints
ORDER = SIZE + COUNT


def kkt_matrix(seed, convex=False):
    """[[H, Jᵀ], [J, 0]] with sparse blocks, and J of full rank."""
    random = np.random.default_rng(seed)
    hessian = np.triu(random.normal(size=(SIZE, SIZE)) * (random.random((SIZE, SIZE)) < 0.1), 1)
    hessian += hessian.T
    diagonal = np.abs(hessian).sum(axis=1) + 1 if convex else random.normal(size=SIZE)
    jacobian = random.normal(size=(COUNT, SIZE)) * (random.random((COUNT, SIZE)) < 0.1)
    return from_blocks(hessian + np.diag(diagonal), jacobian + 3 * np.eye(COUNT, SIZE))


def from_blocks(hessian, jacobian):
    return np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])


def dual_regularization(amount):
    return np.repeat([0.0, -amount], [SIZE, COUNT])


def analysed(kind, matrix):
    """The factors' object, and the entries in its order, which is arbitrary."""
    rows, columns = np.random.default_rng(0).permutation(np.argwhere(np.triu(matrix))).T
    return kind(rows, columns, len(matrix)), matrix[rows, columns]


def negatives(matrix):
    return np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)


def assert_solves(solve, matrix, units=1.0, accuracy=1e-8):
    """`solve` is for `matrix` with its rows and columns multiplied by `units`."""
    for right in np.random.default_rng(1).normal(size=(2, len(matrix))):
        expected = np.linalg.solve(matrix, right)
        found = units * solve(units * right)
        assert found == pytest.approx(expected, abs=accuracy * np.abs(expected).max())
