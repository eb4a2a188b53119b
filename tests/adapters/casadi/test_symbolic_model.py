"""SymbolicModel against CasADi's own dense derivatives."""

import casadi as ca
import numpy as np
import pytest

from regqn.casadi.model import SymbolicModel

both_kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


def problem_of(x, p, f, g, parameters=()):
    model = SymbolicModel(ca.Function("nlp", [x, p], [f, g]))
    return model.problem(
        start=np.zeros(x.numel()),
        parameters=np.array(parameters, dtype=float),
        lower=None,
        upper=None,
        constraint_lower=np.zeros(g.numel()),
        constraint_upper=np.ones(g.numel()),
    )


def simple_rows(problem):
    simple = problem.constraints.simple
    return {
        row: rest
        for row, *rest in zip(
            simple.rows, simple.columns, simple.slopes, simple.offsets, strict=True
        )
    }


@both_kinds
def test_derivatives_match_casadi(kind):
    x, p = kind.sym("x", 3), kind.sym("p")
    f, g = ca.sumsqr(ca.sin(x) - p), ca.vertcat(x[0] * x[1], kind(1, 1), p * x[2], ca.sum1(x**3))
    problem = problem_of(x, p, f, g, [2])
    point, weights = np.array([0.3, -1.0, 2.0]), np.array([1.0, 2.0, 3.0, 4.0])
    oracle = ca.Function("oracle", [x, p], [f, ca.gradient(f, x), g, ca.jacobian(g, x)])
    value, gradient, values, jacobian = (output.full() for output in oracle(point, 2))
    assert problem.objective.value_and_gradient(point)[0] == pytest.approx(value.item())
    assert problem.objective.value_and_gradient(point)[1] == pytest.approx(gradient.ravel())
    assert problem.constraints.values(point) == pytest.approx(values.ravel())
    assert problem.constraints.jacobian(point).toarray() == pytest.approx(jacobian)
    product = problem.constraints.transpose_product(point, weights)
    assert product == pytest.approx(weights @ jacobian)


@both_kinds
@pytest.mark.parametrize("slope", [3.0, 0.0])
def test_simple_rows_are_exactly_the_affine_ones(kind, slope):
    x, p = kind.sym("x", 40), kind.sym("p")
    y = ca.SX.sym("y", 2)
    inner = ca.Function("inner", [y], [y**2, ca.log(y[0])], {"never_inline": True})
    affine = [2 - x[37] / 4, p * x[17] + ca.cos(p - slope), p + 1, x[3] + x[3] + 1e20]
    z = x[5]
    others = [z + ca.floor(z), z + ca.sign(z), z + (z > 1e9), ca.fmod(z, 7), ca.fabs(z), z * z]
    others += [z + ca.sin(z) - ca.cos(z)]
    others += [ca.if_else(z > 0, z + 1, z), 1 / z, ca.log(z - 1), z + x[6], *inner(x[:2])]
    problem = problem_of(x, p, z, ca.vertcat(*others, *affine), [slope])
    assert simple_rows(problem) == {
        14: [37, -0.25, 2],
        15: [17, slope, 1],
        16: [0, 0, slope + 1],
        17: [3, 2, 1e20],
    }


@both_kinds
def test_bounds_alone_need_no_jacobian(kind):
    x = kind.sym("x", 700)
    problem = problem_of(x, kind.sym("p", 0), ca.sumsqr(x), 2 * x[::-1])
    assert problem.constraints.jacobian is None
    assert problem.constraints.simple.columns.tolist() == list(range(699, -1, -1))


@both_kinds
def test_no_variables(kind):
    p = kind.sym("p")
    problem = problem_of(kind.sym("x", 0), p, p**2, p + 1, [3])
    assert problem.objective.value_and_gradient(np.empty(0))[0] == 9
    assert simple_rows(problem) == {0: [0, 0, 4]}


def test_full_row_beside_full_column_is_cheap():
    x = ca.MX.sym("x", 20_000)
    g = ca.vertcat(x[1:9] - x[0], ca.sumsqr(x), x[9:] - x[0])
    point = np.arange(20_000.0)
    constraints = problem_of(x, ca.MX.sym("p", 0), x[0], g).constraints
    weights = np.cos(point)
    expected = constraints.transpose_product(point, weights)
    assert constraints.jacobian(point).transpose_times(weights) == pytest.approx(expected)


def test_dense_jacobian_of_a_cheap_model_is_left_out():
    x = ca.MX.sym("x", 20_000)
    constraints = problem_of(x, ca.MX.sym("p", 0), x[0], x - ca.sumsqr(x)).constraints
    assert constraints.jacobian is None
    ones = np.ones(20_000)
    assert constraints.transpose_product(ones, ones) == pytest.approx((1 - 40_000) * ones)


def test_a_dense_matrix_is_affordable_only_if_constant():
    x, p = ca.MX.sym("x", 600), ca.MX.sym("p", 0)
    matrix = np.random.default_rng(0).normal(size=(400, 600))
    jacobian = problem_of(x, p, x[0], ca.DM(matrix) @ x).constraints.jacobian
    assert jacobian(np.ones(600)).toarray() == pytest.approx(matrix)
    x = ca.MX.sym("x", 800)
    assert problem_of(x, p, x[0], ca.DM.ones(600, 800) @ x**2).constraints.jacobian is None


def test_problems_of_one_model_share_no_state():
    x, p = ca.SX.sym("x"), ca.SX.sym("p")
    model = SymbolicModel(ca.Function("nlp", [x, p], [p * x, ca.SX(0, 1)]))
    none = np.empty(0)
    sides = {"lower": None, "upper": None, "constraint_lower": none, "constraint_upper": none}
    problems = [model.problem(start=np.zeros(1), parameters=np.array([p]), **sides) for p in (1, 2)]
    gradients = [problem.objective.value_and_gradient(np.ones(1))[1] for problem in problems]
    assert np.concatenate(gradients).tolist() == [1, 2]
