"""`auto` with a Hessian that the model makes known, against dense and direct solutions."""

import pickle

import casadi
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.sparse.linalg import spsolve

import regqn
from regqn.casadi.model import SymbolicModel
from regqn_backend.curvature.leftmost import leftmost_direction
from regqn_backend.curvature.sparse_metric import SparseHessian, analysis_of
from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.sparse import Pattern, Sparse
from regqn_backend.methods.settings import resolve_options
from regqn_backend.solve import solve
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart


def grid(side):
    """A stiff five-point matrix, whose variables are numbered at random."""
    random = np.random.default_rng(side)
    step = sparse.diags([1.0, -1.0], [0, -1], (side + 1, side))
    edges = sparse.vstack(
        [sparse.kron(step, sparse.eye(side)), sparse.kron(sparse.eye(side), step)]
    )
    matrix = (edges.T @ sparse.diags(10 ** random.uniform(0, 3, edges.shape[0])) @ edges).tocsr()
    order = random.permutation(side * side)
    return matrix[order][:, order]


def quadratic(matrix, load=1.0):
    return lambda x: (x @ (matrix @ x) / 2 - np.sum(load * x), matrix @ x - load)


def analysed(matrix):
    rows, columns = np.nonzero(np.triu(matrix))
    upper = Sparse(Pattern(rows, columns, matrix.shape), matrix[rows, columns])
    return analysis_of(upper.pattern, Reuse(None)), upper


def symbolic(x, objective, start, lower=None):
    oracle = casadi.Function("nlp", [x, casadi.SX(0, 1)], [objective, casadi.SX(0, 1)])
    nothing = np.empty(0)
    return SymbolicModel(oracle).problem(
        start=start,
        parameters=nothing,
        lower=lower,
        upper=None,
        constraint_lower=nothing,
        constraint_upper=nothing,
    )


@pytest.mark.parametrize("side", [5, 20])
def test_the_metric_is_the_block_of_the_free_variables(side):
    matrix, random = grid(side).toarray(), np.random.default_rng(0)
    free, (step, change) = random.random(side**2) < 0.7, random.normal(size=(2, side**2))
    analysis, upper = analysed(matrix)
    metric = SparseHessian(analysis, upper.values).factor(free)
    block = np.where(np.outer(free, free) | np.eye(side**2, dtype=bool), matrix, 0)
    metric.solve(solved := change.copy())
    assert solved == pytest.approx(np.linalg.solve(block, change), rel=1e-6)
    assert metric.times(step) == pytest.approx(block @ step, rel=1e-6)
    assert metric.squared_norms(step, change) == pytest.approx(
        (step @ block @ step, change @ solved)
    )


@pytest.mark.parametrize("side", [5, 20])
@pytest.mark.parametrize("share", [0.5, 1.5])
def test_inertia_decides_whether_there_is_a_way_down(side, share):
    matrix = grid(side).toarray()
    matrix -= share * np.linalg.eigvalsh(matrix)[0] * np.eye(side**2)
    direction = leftmost_direction(*analysed(matrix), np.ones(side**2), 1e-6)
    assert direction is None if share < 1 else direction @ matrix @ direction < 0


@pytest.mark.parametrize("keyword", ["hess", "hess_sparsity"])
@pytest.mark.parametrize("factor", [1.0, 1e-3])
def test_the_order_of_the_variables_does_not_matter(keyword, factor):
    matrix = grid(40)
    told = {keyword: (lambda x: matrix) if keyword == "hess" else matrix}
    options = {"obj_scaling_factor": factor}
    result = regqn.minimize(quadratic(matrix), np.zeros(1600), jac=True, options=options, **told)
    assert result.success
    assert result.x == pytest.approx(spsolve(matrix.tocsc(), np.ones(1600)), rel=1e-6)
    assert result.nfev < 60  # without the keyword it takes hundreds


def test_products_measure_a_band_without_evaluations():
    matrix = sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (2000, 2000)).tocsr()
    result = regqn.minimize(
        quadratic(matrix, 1e-3), np.zeros(2000), jac=True, hessp=lambda x, vector: matrix @ vector
    )
    assert result.x == pytest.approx(spsolve(matrix.tocsc(), np.full(2000, 1e-3)), rel=1e-6)
    assert result.nhev >= 3


def test_a_wrong_hessian_does_not_change_the_answer():
    result = regqn.minimize(
        optimize.rosen, np.zeros(4), jac=optimize.rosen_der, hess=lambda x: -np.ones((4, 4))
    )
    assert result.success
    assert result.x == pytest.approx(1, abs=1e-6)


def test_a_symbolic_obstacle_problem_in_any_order():
    matrix, x = grid(30), casadi.SX.sym("x", 900)
    load = np.random.default_rng(1).normal(0.3, 1, 900)
    energy = casadi.dot(x, casadi.DM(sparse.csc_matrix(matrix)) @ x) / 2 - casadi.dot(load, x)
    result = solve(symbolic(x, energy, np.ones(900), np.zeros(900)), resolve_options({}))
    root = np.linalg.cholesky(matrix.toarray())
    expected, _ = optimize.nnls(root.T, np.linalg.solve(root, load), maxiter=10**5)
    assert result.success
    assert result.solution.x == pytest.approx(expected, abs=1e-7)
    assert result.iterations < 100


def test_a_quick_run_builds_no_pattern():
    x = casadi.SX.sym("x", 500)
    problem = symbolic(x, casadi.sum1(casadi.cosh(x - 1)), np.linspace(0, 2, 500))
    object.__setattr__(problem.second_order, "pattern", lambda colours: pytest.fail("built"))
    assert solve(problem, resolve_options({})).success


def test_a_symbolic_gradient_is_never_blamed():
    x = casadi.SX.sym("x")
    stairs = (x - 3) ** 2 + casadi.floor(1e9 * x) / 1e8  # its slope of 10 has no derivative
    result = solve(symbolic(x, stairs, np.ones(1)), resolve_options({}))
    assert result.status is not Status.WRONG_GRADIENT


def test_the_sparse_metric_serves_hess_inv_and_a_stored_warm_start():
    matrix, ones = grid(20), np.ones(400)
    first = regqn.minimize(quadratic(matrix), 0 * ones, jac=True, hess=lambda x: matrix)
    assert first.hess_inv @ ones == pytest.approx(spsolve(matrix.tocsc(), ones), rel=1e-3)
    options = {"warm_start": pickle.loads(pickle.dumps(first.warm_start))}
    load = np.linspace(0, 2, 400)
    second = regqn.minimize(quadratic(matrix, load), first.x, jac=True, options=options)
    assert second.x == pytest.approx(spsolve(matrix.tocsc(), load), rel=1e-6)
    assert second.nit <= 4


def test_a_warm_start_stored_without_a_sparse_metric_opens():
    stored = WarmStart.__new__(WarmStart)
    state = {"steps": np.eye(2), "changes": np.eye(2), "oldest": 0, "metric": None}
    stored.__setstate__({"version": 1, **state})
    options = {"warm_start": stored}
    assert regqn.minimize(quadratic(np.eye(2)), [0, 0], jac=True, options=options).nit == 1


def test_a_start_at_a_solution_costs_only_the_check_of_its_gradient():
    matrix = grid(12)
    start = spsolve(matrix.tocsc(), np.ones(144))
    result = regqn.minimize(quadratic(matrix), start, jac=True, hess=lambda x: matrix)
    assert (result.success, result.nfev) == (True, 2)


def test_inertia_finds_a_saddle_that_probes_miss():
    matrix = grid(20)
    matrix = matrix - 1.5 * np.linalg.eigvalsh(matrix.toarray())[0] * sparse.eye(400)

    def well(x):
        return x @ (matrix @ x) / 2 + np.sum(x**4) / 4, matrix @ x + x**3

    assert regqn.minimize(well, np.zeros(400), jac=True).fun == 0
    result = regqn.minimize(
        well, np.zeros(400), jac=True, hess=lambda x: matrix + sparse.diags(3 * x**2)
    )
    assert result.success
    assert np.linalg.eigvalsh(matrix.toarray() + np.diag(3 * result.x**2))[0] > 0


@pytest.mark.parametrize("keyword", ["hess", "hess_sparsity"])
def test_the_hessian_serves_a_run_in_guessed_units(keyword):
    units = 10 ** np.random.default_rng(2).uniform(-6, 6, 900)
    matrix, scaling = grid(30), sparse.diags(1 / units)
    scaled = (scaling @ matrix @ scaling).tocsr()
    told = {keyword: (lambda x: scaled) if keyword == "hess" else scaled}
    start = units * np.linspace(1, 2, 900)
    result = regqn.minimize(quadratic(scaled, 1 / units), start, jac=True, **told)
    assert result.x / units == pytest.approx(spsolve(matrix.tocsc(), np.ones(900)), rel=1e-6)
    assert result.nfev < 100
