"""Finds an extreme ray of the cone A w = 0, w >= 0, given that w = 1 lies in it."""

import numpy as np

from regqn_backend.kernels.sparse import sum_by
from regqn_backend.problem import Indices, Matrix, Vector

MOST_DENSE = 600  # columns; up to here dense algebra is quicker than importing HiGHS
RANK_TOLERANCE = 1e-9


def extreme_ray(rows: Indices, columns: Indices, values: Vector, gains: Vector) -> Vector:
    """One along which `gains`, whose sum is positive, stay positive. A is given by its entries."""
    height = int(rows.max(initial=-1)) + 1
    values = values / sum_by(rows, np.abs(values), height)[rows]
    if gains.size > MOST_DENSE:
        return _by_simplex(rows, columns, values, height, gains)
    matrix = np.zeros((height, gains.size))
    matrix[rows, columns] = values
    return _by_elimination(matrix, gains)


def _by_elimination(matrix: Matrix, gains: Vector) -> Vector:
    """Each move in the null space keeps the gain, and takes one more entry to 0 for good."""
    matrix = np.vstack([matrix, gains / np.abs(gains).sum()])
    lengths = np.linalg.norm(matrix, axis=0)
    lengths[lengths == 0] = 1
    _, singular, right = np.linalg.svd(matrix / lengths)
    basis, weights = right[np.count_nonzero(singular > RANK_TOLERANCE) :], lengths.copy()
    while len(basis):
        # The sum of the weights falls, which favours the conflict with the largest violation.
        move = basis[0] if basis[0] @ (1 / lengths) >= 0 else -basis[0]
        rates = np.where(move > RANK_TOLERANCE * np.abs(move).max(), move, 0.0)
        if not rates.any():
            move = rates = -move
        first = int(np.argmax(np.where(rates > 0, rates / np.maximum(weights, 1e-300), 0.0)))
        weights = np.maximum(weights - weights[first] / move[first] * move, 0.0)
        weights[first] = 0
        pivot = int(np.abs(basis[:, first]).argmax())
        basis = np.delete(
            basis - np.outer(basis[:, first] / basis[pivot, first], basis[pivot]), pivot, 0
        )
        basis[:, first] = 0
    return np.where(weights > RANK_TOLERANCE * lengths, weights / lengths, 0.0)


def _by_simplex(
    rows: Indices, columns: Indices, values: Vector, height: int, gains: Vector
) -> Vector:
    """A vertex of the cone's section at the given gain. If the method fails, w stays 1."""
    from scipy import optimize, sparse

    matrix = sparse.csr_array((values, (rows, columns)), (height, gains.size))
    section = sparse.vstack([matrix, sparse.csr_array(gains[None] / gains.sum())])
    ones, right = np.ones(gains.size), np.append(np.zeros(height), 1.0)
    found = optimize.linprog(ones, A_eq=section, b_eq=right, method="highs-ds")
    return np.where(found.x > RANK_TOLERANCE, found.x, 0.0) if found.success else ones
