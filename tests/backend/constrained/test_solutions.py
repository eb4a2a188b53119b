"""Known solutions, Ipopt's answers, and the optimality conditions of random problems."""

import casadi
import numpy as np
import pytest
from scipy.optimize import linprog

from regqn_backend.linear import fill, symmetric
from regqn_backend.methods import METHODS
from regqn_backend.status import Status
from support.constrained import INF, Nlp, hs71, oscillator, random_convex, run


def assert_agrees_with_ipopt(nlp, result, tolerance):
    nlp.assert_optimal(result)
    answer, solution = nlp.ipopt(), result.solution
    np.testing.assert_allclose(solution.x, answer["x"], atol=tolerance)
    np.testing.assert_allclose(solution.constraint_multipliers, answer["lam_g"], atol=tolerance)
    np.testing.assert_allclose(solution.bound_multipliers, answer["lam_x"], atol=tolerance)


@pytest.mark.parametrize("derivatives", ["jacobian", "products", "none"])
def test_every_kind_of_derivative(derivatives):
    nlp = hs71()
    assert_agrees_with_ipopt(nlp, run(nlp.problem(derivatives)), 1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_every_method_is_an_inner_solver(method):
    nlp = Nlp(lambda x: (x[0] + x[1], [casadi.sumsqr(x), x[0]]), [2, -0.5], ([2, -5], [2, INF]))
    result = run(nlp.problem(), method=method)
    nlp.assert_optimal(result)
    np.testing.assert_allclose(result.solution.x, [-1, -1], atol=1e-6)
    assert result.solution.constraint_multipliers.tolist() == [pytest.approx(0.5), 0]


@pytest.mark.parametrize("least_velocity", [-INF, -0.25])
def test_dynamics_take_few_iterations(least_velocity):
    nlp = oscillator(200, least_velocity)
    result = run(nlp.problem())
    assert_agrees_with_ipopt(nlp, result, 1e-4)
    assert result.iterations < 40


def test_products_take_over_when_factors_cost_too_much(monkeypatch):
    nlp = oscillator(45)
    structured = run(nlp.problem())
    monkeypatch.setattr(symmetric, "ALWAYS_AFFORDABLE", 0)
    monkeypatch.setattr(fill, "SMALL_FILL", 0)
    monkeypatch.setattr(fill, "FILL_PER_ENTRY", 0)
    result = run(nlp.problem())
    assert_agrees_with_ipopt(nlp, result, 1e-4)
    assert result.iterations > 3 * structured.iterations


def test_a_dense_row_among_many_variables():
    centre = np.random.default_rng(0).normal(size=3000)
    nlp = Nlp(lambda x: (casadi.sumsqr(x - centre), [casadi.sum1(x)]), 0 * centre, (9, 9), (0, INF))
    nlp.assert_optimal(run(nlp.problem()))


@pytest.mark.parametrize("derivatives", ["jacobian", "products"])
@pytest.mark.parametrize("start", [[0, 0], [3, 0.1], [1e3, -1e3]])
def test_no_objective(start, derivatives):
    nlp = Nlp(lambda x: (0, [casadi.sumsqr(x), x[0] * x[1]]), start, ([5, 2], [5, 2]))
    result = run(nlp.problem(derivatives))
    nlp.assert_optimal(result)
    assert not result.solution.constraint_multipliers.any()


@pytest.mark.parametrize("derivatives", ["jacobian", "products"])
@pytest.mark.parametrize("objective_scale", [1e-8, 1, 1e4])
@pytest.mark.parametrize("row_scale", [1e-9, 1, 1e5])
def test_scales_do_not_change_the_answer(objective_scale, row_scale, derivatives):
    def model(x):
        objective = (x[0] - 3) ** 2 + 50 * (x[1] + 2) ** 2
        return objective_scale * objective, [row_scale * (x[0] + x[1] + 50)]

    nlp = Nlp(model, [0, 0], (-INF, 0))
    result = run(nlp.problem(derivatives))
    nlp.assert_optimal(result)
    np.testing.assert_allclose(result.solution.x, [-47, -3], atol=1e-4)
    expected = 100 * objective_scale / row_scale
    np.testing.assert_allclose(result.solution.constraint_multipliers, expected, rtol=1e-4)


def test_an_objective_that_overpowers_the_first_penalty():
    nlp = Nlp(lambda x: (-casadi.exp(x[0]), [x[0] + x[1], x[0] - x[1]]), [0, 0], (-INF, 5))
    for derivatives in "jacobian", "products":
        result = run(nlp.problem(derivatives))
        nlp.assert_optimal(result)
        np.testing.assert_allclose(result.solution.x, [5, 0], atol=1e-6)


@pytest.mark.parametrize("derivatives", ["jacobian", "products"])
def test_maximum_entropy_though_the_objective_is_undefined_on_the_bounds(derivatives):
    levels = np.arange(30.0)

    def model(x):
        return casadi.dot(x, casadi.log(x)), [casadi.sum1(x), casadi.dot(levels, x)]

    nlp = Nlp(model, 0 * levels, ([1, 4], [1, 4]), (0, 1))
    result = run(nlp.problem(derivatives))
    nlp.assert_optimal(result)
    ratios = result.solution.x[1:] / result.solution.x[:-1]
    np.testing.assert_allclose(ratios, ratios[0], rtol=1e-5)


def test_all_variables_fixed():
    nlp = Nlp(lambda x: (x[0], [x[0] * x[1]]), [0, 0], (0, 5), (2, 2))
    nlp.assert_optimal(run(nlp.problem()))
    result = run(nlp.problem(upper=np.array([3.0])))
    assert result.status is Status.INFEASIBLE
    assert "row0 by 1." in result.message


@pytest.mark.parametrize("method", ["auto", "reg-lbfgs"])
def test_a_degenerate_vertex_is_exact(method):
    def model(x):
        return -x[0] - x[1], [x[0] + 2 * x[1], 2 * x[0] + x[1], x[0] + x[1], 3 * x[0] + 3 * x[1]]

    nlp = Nlp(model, [0, 0], (-INF, [3, 3, 2, 6]), (0, INF))
    result = run(nlp.problem(), method=method)
    nlp.assert_optimal(result, tol=1e-9)
    np.testing.assert_allclose(result.solution.x, [1, 1], atol=1e-10)


@pytest.mark.parametrize(("seed", "size"), [*((seed, None) for seed in range(60)), (0, 200)])
def test_linear_programs_agree_with_the_simplex_method(seed, size):
    nlp = random_convex(seed, size, curved=False)
    result = run(nlp.problem())
    nlp.assert_optimal(result, tol=5e-8)
    matrix, (lower, upper) = nlp.jacobian(nlp.start).toarray(), nlp.limits
    rows, limits = np.vstack([matrix, -matrix]), np.concatenate([upper, -lower])
    cost, finite = nlp.gradient(nlp.start), np.isfinite(limits)
    exact = linprog(cost, rows[finite], limits[finite], bounds=np.transpose(nlp.bounds))
    np.testing.assert_allclose(result.solution.x, exact.x, atol=5e-8)


@pytest.mark.parametrize("derivatives", ["jacobian", "products", "none"])
@pytest.mark.parametrize("seed", range(25))
def test_random_convex_problems(seed, derivatives):
    nlp = random_convex(seed)
    result = run(nlp.problem(derivatives))
    if derivatives == "none":  # differences cannot move a fixed variable to find its multiplier
        assert result.success, result.message
        exact = run(nlp.problem()).solution
        assert result.solution.objective == pytest.approx(exact.objective, abs=1e-6)
    else:
        nlp.assert_optimal(result)
