"""The compiled LDLᵀ and its twin, QDLDL, against each other and against dense algebra."""

from types import SimpleNamespace

import numpy as np
import pytest

from regqn_backend.kernels import ldl
from regqn_backend.kernels.library import COMPILED, TWINS
from support.symmetric import COUNT, ORDER, SIZE, kkt_matrix

RULES = 1e-10, 1e-5, 1e6, 15, 0.9999
LEAST = np.repeat([1e-7, -2e-9], [SIZE, COUNT])
BOTH = [SimpleNamespace(**each) for each in (TWINS, COMPILED) if each]
compiled = pytest.mark.skipif(not COMPILED, reason="the kernels are not compiled")


def loaded(kernels, matrix):
    rows, columns = np.nonzero(np.triu(matrix))
    order = ldl.Qdldl(rows, columns, len(matrix)).solver.factors()[2]
    workspace = kernels.new_workspace(rows, columns, order)
    kernels.load_entries(workspace, matrix[rows, columns])
    return workspace


@pytest.mark.parametrize("seed", range(6))
def test_each_step_agrees_with_dense_algebra_and_with_the_twin(seed):
    matrix, random = kkt_matrix(seed, convex=True), np.random.default_rng(seed)
    right, diagonal = random.normal(size=ORDER), np.zeros(ORDER)
    diagonal[:SIZE:3] = 10.0 ** random.uniform(-12, 12, diagonal[:SIZE:3].size)
    expected, diagonals = np.linalg.solve(matrix + np.diag(diagonal), right), []
    for kernels in BOTH:
        workspace = loaded(kernels, matrix)
        assert kernels.times_loaded(workspace, right) == pytest.approx(matrix @ right)
        diagonals.append(kernels.perturbed_diagonal(workspace, diagonal, LEAST, 3))
        assert kernels.factor_loaded(workspace, diagonals[-1]) == COUNT
        rough = np.linalg.solve(matrix + np.diag(diagonals[-1]), right)
        assert kernels.solve_factored(workspace, right) == pytest.approx(rough, rel=1e-3, abs=1e-4)
        solution, ratio = kernels.solve_refined(workspace, diagonal, right, *RULES)
        assert ratio <= 1e-10 and solution == pytest.approx(expected, rel=1e-6, abs=1e-8)
    assert diagonals[0] == pytest.approx(diagonals[-1], rel=1e-12, abs=0)


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_what_is_not_finite_has_no_inertia_and_no_small_residual(value):
    matrix, ones = kkt_matrix(0, convex=True), np.ones(ORDER)
    spoiled = np.append(value, ones[1:])
    for kernels in BOTH:
        workspace = loaded(kernels, matrix)
        with np.errstate(all="ignore"):
            assert kernels.factor_loaded(workspace, spoiled) == -1
            assert kernels.solve_refined(workspace, spoiled, ones, *RULES)[1] == np.inf
            assert kernels.factor_loaded(workspace, LEAST) == COUNT
            assert kernels.solve_refined(workspace, LEAST, spoiled, *RULES)[1] == np.inf


@compiled
def test_an_empty_matrix_has_empty_solutions():
    nothing = np.empty(0)
    workspace = ldl.new_workspace(*np.empty((3, 0), np.intp))
    assert ldl.factor_loaded(workspace, nothing) == 0
    assert ldl.solve_refined(workspace, nothing, nothing, *RULES)[0].size == 0


@compiled
def test_wrong_patterns_and_workspaces_are_refused():
    pair, ones = np.arange(2), np.ones(2)
    workspace = ldl.new_workspace(pair, pair, pair)
    for call, words in [
        (lambda: ldl.new_workspace(pair, pair + 1, pair), "out of range"),
        (lambda: ldl.new_workspace(pair, pair, 0 * pair), "no permutation"),
        (lambda: ldl.solve_factored(workspace, ones), "Nothing has been factored"),
        (lambda: ldl.load_entries(workspace, np.ones(3)), "sizes"),
        (lambda: ldl.factor_loaded(workspace, np.ones(1)), "sizes"),
        (lambda: ldl.times_loaded(ones, ones), "PyCapsule"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
