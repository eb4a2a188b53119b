"""Delayed pivots are allowed only where their work is bounded."""

import numpy as np
import pytest
from scipy import sparse

from regqn_backend.linear.pivoted import PivotedFactors

ROWS = 3000


def fit():
    """Each of many rows has one of five variables, and a sixth."""
    rows, shares = np.arange(ROWS), np.linspace(0.1, 1, ROWS)
    entries = np.r_[1 + shares, 2 * shares], (np.r_[rows, rows], np.r_[rows % 5, [5] * ROWS])
    return sparse.coo_array(entries)


def chain():
    return sparse.eye_array(ROWS, ROWS + 1) - 2 * sparse.eye_array(ROWS, ROWS + 1, k=1)


def factored(jacobian, dual):
    count, size = jacobian.shape
    upper = sparse.coo_array(sparse.block_array([[None, jacobian.T], [0 * jacobian, None]]))
    upper.eliminate_zeros()
    diagonal = np.repeat([2.0, -dual], [size, count])
    factors = PivotedFactors(upper.row.astype(np.intp), upper.col.astype(np.intp), size + count)
    assert factors.factor(upper.data, diagonal) == count
    matrix = upper + upper.T + sparse.diags_array(diagonal)
    return factors, matrix, matrix @ np.sin(np.arange(size + count))


def test_far_more_equalities_than_variables_fill_no_dense_front():
    factors, matrix, right = factored(fit(), 1e-9)
    assert factors._solver.factor_nnz < 10 * ROWS
    solution = factors.solve(right)
    for _ in range(6):
        solution += factors.solve(right - matrix @ solution)
    assert matrix @ solution == pytest.approx(right, abs=1e-7)


@pytest.mark.parametrize(
    ("jacobian", "dual"),
    [(fit(), 1e-2), (chain(), 0.0), (sparse.vstack([chain(), 3 * chain()]), 1e-9)],
    ids=["rows that are pivots", "rows with partners", "surplus rows that never meet"],
)
def test_other_matrices_keep_their_pivoting(jacobian, dual):
    factors, matrix, right = factored(jacobian, dual)
    assert matrix @ factors.solve(right) == pytest.approx(right, abs=1e-6)
    assert factors._solver is factors._delaying
