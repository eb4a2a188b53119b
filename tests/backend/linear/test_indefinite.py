"""Static pivots, their residual test and the pivoted factors behind them, against NumPy."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from regqn_backend.linear.indefinite import IndefiniteSolver
from regqn_backend.linear.pivoted import PivotedFactors
from regqn_backend.linear.symmetric import DenseFactors, LowRank, SparseFactors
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

every_route = pytest.mark.parametrize("route", ["dense", "static", "pivoted"])


def factored(route, matrix, diagonal, positives=SIZE, low_rank=None):
    factors, entries = analysed(DenseFactors if route == "dense" else SparseFactors, matrix)
    solver = IndefiniteSolver(factors, positives)
    solver.load(entries, low_rank)
    solver.factor(diagonal)
    if route == "pivoted":
        assert solver.increase_quality() and solver.is_pivoted
    return solver


def carefully(solver):
    """Solves as the interior-point method does, with better pivots after a failed residual test."""

    def solve(right):
        solution = solver.solve(right)
        while not solver.is_reliable:
            assert solver.increase_quality()
            solution = solver.solve(right)
        return solution

    return solve


def linear_program(seed):
    """Both diagonal blocks vanish, so every order without pivoting meets a zero."""
    random = np.random.default_rng(seed)
    jacobian = 3 * np.eye(20) + random.normal(size=(20, 20)) * (random.random((20, 20)) < 0.15)
    return from_blocks(0 * jacobian, jacobian)


def nearly_parallel(along):
    """Pairs of nearly parallel constraints alone hold the directions of negative curvature.

    Static pivots loosen them. There are 120 variables and 80 constraints.
    """
    gaps = np.geomspace(1e-5, 1e-4, 40)
    curvatures = np.tile([1.0, -5, 1], 40)
    curvatures[[0, 2]] = along
    jacobian = block_diag(*([[1, 1, 1], [1, 1 + gap, 1]] for gap in gaps))
    return from_blocks(np.diag(curvatures), jacobian)


@every_route
@pytest.mark.parametrize("decades", [0, 3])
@pytest.mark.parametrize("seed", range(4))
def test_inertia_and_solves_in_uneven_units(route, decades, seed):
    plain, diagonal = kkt_matrix(seed), dual_regularization(1e-3 * (seed % 2))
    units = 10 ** np.random.default_rng(seed).uniform(-decades, decades, ORDER)
    solver = factored(route, plain * np.outer(units, units), diagonal * units**2)
    assert_solves(carefully(solver), plain + np.diag(diagonal), units, accuracy=1e-6)
    assert solver.negatives() == negatives(plain + np.diag(diagonal))


@pytest.mark.parametrize("pivot", [0, 1e-8, 1e-11, 1e-14, 1e-320])
@pytest.mark.parametrize("seed", range(3))
def test_refinement_removes_the_perturbation_of_static_pivots(pivot, seed):
    matrix, diagonal = linear_program(seed), np.repeat([pivot, -pivot], 20)
    solver = factored("static", matrix, diagonal, 20)
    assert solver.negatives() == 20 and solver.is_inertia_verified()
    assert_solves(solver.solve, matrix + np.diag(diagonal), accuracy=1e-9)
    assert solver.is_reliable and not solver.is_pivoted


def test_the_krylov_method_converges_where_plain_refinement_would_crawl():
    """The perturbation is far larger than the Schur complement's least eigenvalue."""
    matrix = from_blocks(np.eye(3), np.array([[1, 1, 1], [1, 1 + 1e-5, 1]]))
    solver, expected = factored("static", matrix, np.zeros(5), 3), np.array([1.0, 2, 3, 1e4, -1e4])
    assert np.abs(solver.solve_roughly(matrix @ expected) - expected).max() > 1e3
    assert solver.solve(matrix @ expected) == pytest.approx(expected, rel=1e-3)
    assert solver.is_reliable and not solver.is_pivoted


@pytest.mark.parametrize("along", [1.0, -1.0], ids=["convex", "concave"])
def test_a_failed_residual_test_leads_to_pivoted_factors_and_the_true_inertia(along):
    matrix = nearly_parallel(along)
    solver = factored("static", matrix, np.zeros(200), 120)
    assert solver.negatives() > negatives(matrix) == (80 if along > 0 else 81)
    assert not solver.is_inertia_verified()
    solver.solve(np.cos(np.arange(200.0) ** 2))
    assert not solver.is_reliable
    assert_solves(carefully(solver), matrix, accuracy=1e-3)
    assert solver.is_pivoted and solver.negatives() == negatives(matrix)


def test_static_pivots_are_tried_again_but_ever_more_rarely():
    factors, entries = analysed(SparseFactors, nearly_parallel(1.0))
    solver, tries = IndefiniteSolver(factors, 120), []
    for index in range(40):
        solver.load(entries)
        solver.factor(np.zeros(200))
        if not solver.is_pivoted:
            tries.append(index)
            assert solver.increase_quality()
        assert solver.negatives() == 80
    assert len(tries) >= 3 and (np.diff(tries, 2) > 0).all()


@every_route
def test_new_entries_and_diagonals_replace_the_old(route):
    matrix, random = kkt_matrix(0), np.random.default_rng(2)
    solver, entries = factored(route, matrix, np.ones(ORDER)), analysed(DenseFactors, matrix)[1]
    for multiple in 1, -2, 0.1:
        solver.load(multiple * entries)
        for diagonal in random.normal(size=(2, ORDER)):
            solver.factor(diagonal)
            if route == "pivoted" and not solver.is_pivoted:
                solver.increase_quality()
            assert solver.negatives() == negatives(multiple * matrix + np.diag(diagonal))
            assert_solves(solver.solve, multiple * matrix + np.diag(diagonal))
            assert solver.times(diagonal) == pytest.approx(multiple * matrix @ diagonal)


@pytest.mark.parametrize("route", ["dense", "static"])
@pytest.mark.parametrize("seed", range(3))
def test_a_low_rank_part_on_the_leading_block(route, seed):
    matrix, diagonal = kkt_matrix(seed, convex=True), dual_regularization(1e-8)
    signs = np.array([-1.0, 1, -1, 1])
    vectors = np.random.default_rng(seed).normal(size=(4, SIZE)) * [[0.08], [3], [0.08], [1]]
    solver = factored(route, matrix, diagonal, low_rank=LowRank(vectors, signs))
    matrix[:SIZE, :SIZE] += vectors.T @ np.diag(signs) @ vectors
    for is_pivoted in False, True:
        assert solver.is_pivoted == is_pivoted
        assert solver.negatives() == negatives(matrix + np.diag(diagonal))
        assert_solves(solver.solve_roughly, matrix + np.diag(diagonal), accuracy=1e-4)
        assert_solves(solver.solve, matrix + np.diag(diagonal))
        assert solver.times(np.arange(float(ORDER))) == pytest.approx(matrix @ np.arange(ORDER))
        solver.increase_quality()


@every_route
@pytest.mark.parametrize("rank", [0, 2])
def test_a_full_matrix_without_a_diagonal(route, rank):
    """Whichever diagonal pivot came first would swamp all the other entries."""
    random = np.random.default_rng(0)
    matrix, diagonal = np.triu(random.normal(size=(12, 12)), 1), random.uniform(1e-18, 2e-18, 12)
    matrix += matrix.T
    vectors = random.normal(size=(rank, 12)) / 10
    solver = factored(route, matrix, diagonal, 12, LowRank(vectors, np.ones(2)) if rank else None)
    assert_solves(carefully(solver), matrix + vectors.T @ vectors)


def with_dependent_constraints(seed):
    """The matrix with a repeated constraint and a sum of two, and the one without them."""
    plain = kkt_matrix(seed, convex=True)
    jacobian = plain[SIZE:, :SIZE]
    jacobian = np.vstack([jacobian, jacobian[0], 0.3 * jacobian[1] + 0.7 * jacobian[2]])
    return from_blocks(plain[:SIZE, :SIZE], jacobian), plain


@every_route
@pytest.mark.parametrize("seed", range(4))
def test_dependent_constraints_that_agree_leave_the_step_alone(route, seed):
    """Pivoted factors perturb nothing, so they need the method's δ_c."""
    matrix, plain = with_dependent_constraints(seed)
    dual = 1e-10 if route == "pivoted" else 0.0
    solver = factored(route, matrix, np.repeat([0, -dual], [SIZE, COUNT + 2]))
    right = matrix @ np.random.default_rng(seed).normal(size=ORDER + 2)
    found = solver.solve(right)
    assert solver.is_reliable and solver.negatives() == COUNT + 2
    assert found[:SIZE] == pytest.approx(np.linalg.solve(plain, right[:ORDER])[:SIZE], abs=1e-7)
    assert matrix @ found == pytest.approx(right, abs=1e-7)
    assert np.abs(found).max() < 100


@pytest.mark.parametrize("route", ["dense", "pivoted"])
def test_the_curvature_of_a_huge_variable_is_not_perturbed(route):
    """A variable of size 1e8 has a second derivative of about 1e-16."""
    plain, units = kkt_matrix(0, convex=True), np.ones(ORDER)
    units[20] = 1e-8
    solver = factored(route, plain * np.outer(units, units), np.zeros(ORDER))
    assert_solves(solver.solve, plain, units)


def test_pivoted_factors_meet_a_constraint_that_a_stiff_variable_resists():
    """A perturbation of 1e-14 would outweigh the Schur complement, and shorten every step."""
    matrix = from_blocks(np.diag([1e16, 1.0]), np.array([[1.0, 0]]))
    solver = factored("pivoted", matrix, np.zeros(3), 2)
    assert solver.solve_roughly(np.array([0, 0, 1.0])) == pytest.approx([1, 0, -1e16])


def test_dependent_constraints_that_disagree_fail_until_they_are_regularized():
    matrix, right = with_dependent_constraints(0)[0], np.eye(ORDER + 2)[-2]
    solver = factored("static", matrix, np.zeros(ORDER + 2))
    solver.solve(right)
    assert not solver.is_reliable
    solver.factor(diagonal := np.repeat([0, -1e-6], [SIZE, COUNT + 2]))
    assert_solves(solver.solve, matrix + np.diag(diagonal), accuracy=1e-6)
    assert solver.is_reliable


@every_route
@pytest.mark.parametrize("huge", [1e20, 1e40, 1e100])
@pytest.mark.parametrize("held_at", [0.0, 1.0])
def test_a_huge_diagonal_entry_holds_its_variable_and_hides_no_residual(route, huge, held_at):
    matrix, diagonal = kkt_matrix(4, convex=True), np.zeros(ORDER)
    diagonal[[20, 25, 33]] = huge, huge, -huge
    free, right = diagonal == 0, np.cos(np.arange(ORDER))
    expected = held_at * ~free
    expected[free] = np.linalg.solve(matrix[free][:, free], (right - matrix @ expected)[free])
    solver = factored(route, matrix, diagonal)
    assert solver.negatives() == COUNT
    assert solver.solve(right + held_at * diagonal) == pytest.approx(expected, abs=1e-6)
    assert solver.is_reliable


@every_route
@pytest.mark.parametrize("value", [np.nan, np.inf])
@pytest.mark.parametrize("place", ["matrix", "right side"])
def test_what_is_not_finite_is_never_reliable_and_leaves_no_trace(route, value, place):
    matrix, right = kkt_matrix(0, convex=True), np.ones(ORDER)
    spoiled = matrix.copy()
    if place == "matrix":
        spoiled[0, 0] = value
    else:
        right[0] = value
    with np.errstate(all="ignore"):
        solver = factored(route, spoiled, np.zeros(ORDER))
        solver.solve(right)
    assert not solver.is_reliable
    assert solver.negatives() == (None if place == "matrix" else COUNT)
    solver.load(analysed(DenseFactors, matrix)[1])
    solver.factor(np.zeros(ORDER))
    assert_solves(solver.solve, matrix)
    assert solver.is_reliable


def test_pivots_that_overflow_count_as_singular():
    rows, columns = np.array([[0, 0, 0, 2], [1, 2, 3, 3]])
    entries, diagonal = np.array([1e-300, 1e-300, 1e-160, 1]), np.array([0, 1e300, 0, 1e-300])
    assert PivotedFactors(rows, columns, 4).factor(entries, diagonal) is None


@every_route
def test_a_right_side_of_zeros_passes_the_residual_test(route):
    solver = factored(route, kkt_matrix(0), np.zeros(ORDER))
    assert not solver.solve(np.zeros(ORDER)).any() and solver.is_reliable
