"""Dense, sparse and pivoted factors against NumPy's eigenvalues and solves."""

import numpy as np
import pytest

from regqn_backend.linear.pivoted import PivotedFactors
from regqn_backend.linear.symmetric import DenseFactors, LowRank, SparseFactors, analyse
from support.symmetric import (
    COUNT,
    ORDER,
    SIZE,
    analysed,
    assert_solves,
    dual_regularization,
    from_blocks,
    kkt_matrix,
    negatives,
)

every_kind = pytest.mark.parametrize("kind", [DenseFactors, SparseFactors, PivotedFactors])
kinds_that_pivot = pytest.mark.parametrize("kind", [DenseFactors, PivotedFactors])


@every_kind
@pytest.mark.parametrize("decades", [0, 8])
@pytest.mark.parametrize("seed", range(6))
def test_inertia_and_solves_in_any_units(kind, decades, seed):
    plain, diagonal = kkt_matrix(seed), dual_regularization(1e-3)
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, ORDER)
    factors, entries = analysed(kind, plain * np.outer(units, units))
    whole = plain + np.diag(diagonal)
    assert factors.factor(entries, diagonal * units**2) == negatives(whole)
    assert_solves(factors.solve, whole, units)


@every_kind
def test_one_analysis_serves_new_entries_and_diagonals(kind):
    matrix, random = kkt_matrix(0), np.random.default_rng(2)
    factors, entries = analysed(kind, matrix)
    for multiple in 1, -2, 0, 0.1:
        diagonal, vector = random.normal(size=(2, ORDER))
        whole = multiple * matrix + np.diag(diagonal)
        assert factors.factor(multiple * entries, diagonal) == negatives(whole)
        assert_solves(factors.solve, whole)
        assert factors.times(vector) == pytest.approx(multiple * matrix @ vector)


@every_kind
def test_a_new_diagonal_replaces_the_last_one(kind):
    """As in the inertia correction, which loads the entries once."""
    matrix, counts = kkt_matrix(1), []
    factors, entries = analysed(kind, matrix)
    factors.load(entries)
    for primal in 100, 1, 0:
        diagonal = np.repeat([primal, -1e-3], [SIZE, COUNT])
        factors.refactor(diagonal)
        counts.append(factors.negatives())
        assert counts[-1] == negatives(matrix + np.diag(diagonal))
        assert_solves(factors.solve, matrix + np.diag(diagonal))
    assert COUNT == counts[0] < counts[1] < counts[2]


@every_kind
def test_the_callers_arrays_are_left_alone(kind):
    factors, entries = analysed(kind, kkt_matrix(0))
    diagonal, right = dual_regularization(1e-3), np.ones(ORDER)
    before = np.concatenate([entries, diagonal, right])
    factors.factor(entries, diagonal)
    factors.solve(right)
    factors.times(right)
    np.testing.assert_array_equal(np.concatenate([entries, diagonal, right]), before)


def test_dense_factors_take_a_low_rank_part_until_the_next_load():
    matrix, diagonal = kkt_matrix(0, convex=True), dual_regularization(0)
    vectors, signs = np.random.default_rng(0).normal(size=(3, SIZE)), np.array([-1.0, 1, -1])
    whole = matrix.copy()
    whole[:SIZE, :SIZE] += vectors.T @ np.diag(signs) @ vectors
    factors, entries = analysed(DenseFactors, matrix)
    factors.load(entries)
    factors.add(LowRank(vectors, signs))
    factors.refactor(diagonal)
    assert factors.negatives() == negatives(whole) > COUNT
    assert_solves(factors.solve, whole)
    assert factors.factor(entries, diagonal) == COUNT
    assert_solves(factors.solve, matrix)


@kinds_that_pivot
def test_pivots_of_order_two_are_counted(kind):
    matrix = np.kron(np.diag([1.0, -2, 3]), [[0, 1], [1, 0]])
    factors, entries = analysed(kind, matrix)
    assert factors.factor(entries, np.zeros(6)) == 3
    assert_solves(factors.solve, matrix)


@kinds_that_pivot
@pytest.mark.parametrize("pivot", [0, 1e-8, 1e-14, 1e-320])
def test_pivoting_passes_over_a_small_diagonal(kind, pivot):
    random = np.random.default_rng(0)
    jacobian = 3 * np.eye(20) + random.normal(size=(20, 20)) * (random.random((20, 20)) < 0.15)
    matrix, diagonal = from_blocks(0 * jacobian, jacobian), np.repeat([pivot, -pivot], 20)
    factors, entries = analysed(kind, matrix)
    assert factors.factor(entries, diagonal) == 20
    assert_solves(factors.solve, matrix + np.diag(diagonal), accuracy=1e-12)


def test_sparse_factors_report_a_zero_pivot():
    factors, entries = analysed(SparseFactors, np.array([[0.0, 2], [2, 0]]))
    assert factors.factor(entries, np.array([1.0, -1])) == 1
    assert factors.factor(entries, np.zeros(2)) is None


@every_kind
@pytest.mark.parametrize("corner", [1.0, np.nan, np.inf])
@pytest.mark.parametrize("is_added", [False, True], ids=["entry", "diagonal"])
def test_a_singular_or_undefined_matrix_is_reported_after_a_sound_one(kind, corner, is_added):
    factors = kind(np.array([0, 0, 1]), np.array([0, 1, 1]), 2)
    sound = np.array([1.0, 1, 3]), np.zeros(2)
    entry, added = (0, corner) if is_added else (corner, 0)
    assert factors.factor(*sound) == 0
    assert factors.factor(np.array([1.0, 1, entry]), np.array([0.0, added])) is None
    assert factors.factor(*sound) == 0
    assert factors.solve(np.array([2.0, 4])) == pytest.approx([1, 1])


def test_failed_pivoted_factors_do_not_solve_with_the_earlier_ones():
    factors, entries = analysed(PivotedFactors, kkt_matrix(0, convex=True))
    assert factors.factor(entries, np.zeros(ORDER)) == COUNT
    assert factors.factor(entries, np.full(ORDER, np.nan)) is None
    assert np.isnan(factors.solve(np.ones(ORDER))).all()


def test_the_pivot_threshold_has_a_highest_value():
    matrix = kkt_matrix(2)
    factors, entries = analysed(PivotedFactors, matrix)
    for _ in range(50):
        assert factors.factor(entries, np.zeros(ORDER)) == negatives(matrix)
        assert_solves(factors.solve, matrix, accuracy=1e-6)
        if not factors.increase_quality():
            return
    pytest.fail("a loop that waits for the highest quality would not end")


@every_kind
def test_a_huge_diagonal_entry_holds_its_variable(kind):
    matrix, diagonal = kkt_matrix(4, convex=True), dual_regularization(1e-6)
    diagonal[[20, 25]], diagonal[33] = 1e100, -1e100
    free, right = np.abs(diagonal) < 1, np.cos(np.arange(ORDER))
    factors, entries = analysed(kind, matrix)
    assert factors.factor(entries, diagonal) == COUNT
    expected = np.zeros(ORDER)
    expected[free] = np.linalg.solve((matrix + np.diag(diagonal))[free][:, free], right[free])
    assert factors.solve(right) == pytest.approx(expected, abs=1e-8)


def test_the_kind_of_factors_follows_the_fill():
    chain = np.arange(499), np.arange(1, 500)
    assert isinstance(analyse(*chain, 500), SparseFactors)
    assert isinstance(analyse(*np.triu_indices(300), 300), DenseFactors)
    scattered = np.argwhere(np.triu(np.random.default_rng(0).random((400, 400)) < 0.1))
    assert isinstance(analyse(*scattered.T, 400), DenseFactors)
