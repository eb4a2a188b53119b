"""Dense and sparse factors against NumPy's eigenvalues and solves."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from regqn_backend.linear.symmetric import DenseFactors, LowRank, SparseFactors, analyse

both_kinds = pytest.mark.parametrize("kind", [DenseFactors, SparseFactors])


def saddle_matrix(seed, size=30, count=12, convex=False):
    """[[H, Jᵀ], [J, 0]] with sparse blocks, and J of full rank."""
    random = np.random.default_rng(seed)
    hessian = np.triu(random.normal(size=(size, size)) * (random.random((size, size)) < 0.1), 1)
    hessian += hessian.T
    diagonal = np.abs(hessian).sum(axis=1) + 1 if convex else random.normal(size=size)
    jacobian = random.normal(size=(count, size)) * (random.random((count, size)) < 0.1)
    jacobian += 3 * np.eye(count, size)
    corner = np.zeros((count, count))
    return np.block([[hessian + np.diag(diagonal), jacobian.T], [jacobian, corner]])


def softness(amount, size=30, count=12):
    return np.repeat([0, -amount], [size, count])


def analysed(kind, matrix):
    """The factors' object, and the entries in its order, which is arbitrary."""
    rows, columns = np.random.default_rng(0).permutation(np.argwhere(np.triu(matrix))).T
    return kind(rows, columns, len(matrix)), matrix[rows, columns]


def negatives(matrix):
    return np.count_nonzero(np.linalg.eigvalsh(matrix) < 0)


def assert_solves(factors, matrix, units=1.0, accuracy=1e-8):
    """`matrix` is without units."""
    for right in np.random.default_rng(1).normal(size=(2, len(matrix))):
        expected = np.linalg.solve(matrix, right)
        found = units * factors.solve(units * right)
        assert found == pytest.approx(expected, abs=accuracy * np.abs(expected).max())


@both_kinds
@pytest.mark.parametrize("decades", [0, 8])
@pytest.mark.parametrize("seed", range(6))
def test_inertia_and_solves_in_any_units(kind, decades, seed):
    plain, diagonal = saddle_matrix(seed), softness(1e-3)
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, len(plain))
    factors, entries = analysed(kind, plain * np.outer(units, units))
    whole = plain + np.diag(diagonal)
    assert factors.factor(entries, diagonal * units**2, 1 / units) == negatives(whole)
    assert_solves(factors, whole, units)


@both_kinds
def test_one_analysis_serves_new_entries_diagonals_and_scales(kind):
    matrix, random = saddle_matrix(0), np.random.default_rng(2)
    factors, entries = analysed(kind, matrix)
    for multiple in 1, -2, 0.1:
        diagonal, scale = random.normal(size=len(matrix)), random.uniform(0.5, 2, len(matrix))
        whole = multiple * matrix + np.diag(diagonal)
        assert factors.factor(multiple * entries, diagonal, scale) == negatives(whole)
        assert_solves(factors, whole)
        assert factors.times(scale) == pytest.approx(multiple * matrix @ scale)


@both_kinds
@pytest.mark.parametrize("seed", range(3))
def test_a_low_rank_part_on_the_leading_block(kind, seed):
    matrix, diagonal = saddle_matrix(seed, convex=True), softness(1e-8)
    signs = np.array([-1.0, 1, -1, 1])
    vectors = np.random.default_rng(seed).normal(size=(4, 30)) * [[0.08], [3], [0.08], [1]]
    factors, entries = analysed(kind, matrix)
    count = factors.factor(entries, diagonal, np.ones(42), LowRank(vectors, signs))
    matrix[:30, :30] += vectors.T @ np.diag(signs) @ vectors
    assert count == negatives(matrix + np.diag(diagonal))
    assert_solves(factors, matrix + np.diag(diagonal))
    assert factors.times(np.arange(42.0)) == pytest.approx(matrix @ np.arange(42))


@both_kinds
@pytest.mark.parametrize("pivot", [1e-8, 1e-11, 1e-14])
@pytest.mark.parametrize("seed", range(3))
def test_small_pivots_do_not_spoil_a_well_conditioned_solve(kind, pivot, seed):
    """Both diagonal blocks all but vanish, so every order without pivoting meets a small one."""
    random = np.random.default_rng(seed)
    jacobian = 3 * np.eye(20) + random.normal(size=(20, 20)) * (random.random((20, 20)) < 0.15)
    matrix = np.block([[0 * jacobian, jacobian.T], [jacobian, 0 * jacobian]])
    signs = np.repeat([1.0, -1.0], 20)
    factors, entries = analysed(kind, matrix)
    while (count := factors.factor(entries, pivot * signs, np.ones(40))) != 20:
        assert factors.stabilize(signs), count
    assert_solves(factors, matrix + np.diag(pivot * signs), accuracy=1e-6)


@both_kinds
@pytest.mark.parametrize("rank", [0, 2])
def test_pivots_too_small_for_refinement_still_give_the_solution(kind, rank):
    """Whichever pivot comes first swamps all the other entries."""
    random = np.random.default_rng(0)
    matrix, diagonal = np.triu(random.normal(size=(12, 12)), 1), random.uniform(1e-18, 2e-18, 12)
    matrix += matrix.T
    vectors = random.normal(size=(rank, 12)) / 10
    factors, entries = analysed(kind, matrix)
    low_rank = LowRank(vectors, np.ones(rank)) if rank else None
    assert factors.factor(entries, diagonal, np.ones(12), low_rank) is not None
    assert_solves(factors, matrix + vectors.T @ vectors)


def test_pivots_that_overflow_still_give_the_solution():
    matrix = np.ones((3, 3)) - np.eye(3)
    factors, entries = analysed(SparseFactors, matrix)
    factors.factor(entries, np.full(3, 1e-320), np.ones(3))
    with np.errstate(all="ignore"):
        assert_solves(factors, matrix)


def test_dense_factors_count_pivots_of_order_two():
    matrix = np.kron(np.diag([1.0, -2, 3]), [[0, 1], [1, 0]])
    factors, entries = analysed(DenseFactors, matrix)
    assert factors.factor(entries, np.zeros(6), np.ones(6)) == 3
    assert_solves(factors, matrix)


def test_propped_pivots_leave_the_solution_alone_and_a_restart_forgets_them():
    matrix = np.array([[0.0, 2], [2, 0]])
    factors, entries = analysed(SparseFactors, matrix)
    arguments = entries, np.zeros(2), np.ones(2)
    assert factors.factor(*arguments) is None
    assert factors.stabilize(np.array([1, -1]))
    assert factors.factor(*arguments) == 1
    assert_solves(factors, matrix, accuracy=1e-9)
    factors.restart()
    assert factors.factor(*arguments) is None


@pytest.mark.parametrize("along", [1.0, -1.0], ids=["convex", "concave"])
def test_props_that_hide_ill_conditioned_rows_do_not_spoil_the_inertia(along):
    """Pairs of nearly parallel rows alone hold the directions of negative curvature."""
    gaps = np.geomspace(1e-5, 1e-4, 40)
    jacobian = block_diag(*([[1, 1, 1], [1, 1 + gap, 1]] for gap in gaps))
    curvatures = np.tile([1.0, -5, 1], 40)
    curvatures[[0, 2]] = along
    matrix = np.block([[np.diag(curvatures), jacobian.T], [jacobian, np.zeros((80, 80))]])
    factors, entries = analysed(SparseFactors, matrix)
    while factors.stabilize(np.repeat([1.0, -1.0], [120, 80])):
        pass
    arguments = entries, np.zeros(200), np.ones(200)
    assert factors.factor(*arguments) > 100
    assert_solves(factors, matrix, accuracy=1e-3)
    assert negatives(matrix) == (80 if along > 0 else 81)
    assert (factors.factor(*arguments) == 80) == (along > 0)


@both_kinds
@pytest.mark.parametrize("corner", [1.0, np.nan, np.inf])
def test_a_singular_or_undefined_matrix_is_reported_after_a_sound_one(kind, corner):
    factors = kind(np.array([0, 0, 1]), np.array([0, 1, 1]), 2)
    sound, rest = np.array([1.0, 1, 3]), (np.zeros(2), np.ones(2))
    assert factors.factor(sound, *rest) == 0
    assert factors.factor(np.array([1, 1, corner]), *rest) is None
    assert factors.factor(sound, *rest) == 0
    assert factors.solve_roughly(np.array([2.0, 4])) == pytest.approx([1, 1])


@both_kinds
def test_a_huge_diagonal_entry_holds_its_variable(kind):
    matrix, diagonal = saddle_matrix(4, convex=True), softness(1e-6)
    diagonal[[20, 25]], diagonal[33] = 1e100, -1e100
    free, right = np.abs(diagonal) < 1, np.cos(np.arange(42))
    factors, entries = analysed(kind, matrix)
    assert factors.factor(entries, diagonal, np.ones(42)) == 12
    expected = np.zeros(42)
    expected[free] = np.linalg.solve((matrix + np.diag(diagonal))[free][:, free], right[free])
    assert factors.solve(right) == pytest.approx(expected, abs=1e-8)


def test_the_kind_of_factors_follows_the_fill():
    chain = np.arange(499), np.arange(1, 500)
    assert isinstance(analyse(*chain, 500), SparseFactors)
    assert isinstance(analyse(*np.triu_indices(300), 300), DenseFactors)
    scattered = np.argwhere(np.triu(np.random.default_rng(0).random((400, 400)) < 0.1))
    assert isinstance(analyse(*scattered.T, 400), DenseFactors)
