"""SciPy's forms of constraints, against solutions and multipliers known in closed form."""

import re

import numpy as np
import pytest
import scipy.optimize
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import regqn
from regqn import minimize
from regqn_backend.status import Status
from support.objectives import Recorder

TARGET = np.array([3.0, 4.0])


def distance(x):
    return np.sum((x - TARGET) ** 2), 2 * (x - TARGET)


def square(x):
    return x @ x


@pytest.mark.parametrize(
    ("constraint", "multiplier"),
    [
        (NonlinearConstraint(square, -np.inf, 1), 4),
        (NonlinearConstraint(square, 1, 1, jac="cs"), 4),
        (NonlinearConstraint(square, 0.5, 1, jac="3-point"), 4),
        ([NonlinearConstraint(square, None, 1, jac=lambda x: 2 * x)], 4),
        (NonlinearConstraint(square, 0, 1, jac=lambda x: sparse.csc_matrix(2 * x)), 4),
        ({"type": "ineq", "fun": lambda x: 1 - x @ x}, -4),
        (({"type": "EQ", "fun": lambda x, r: [x @ x - r], "args": (1,)},), 4),
        (
            {
                "type": "ineq",
                "fun": lambda x, r: r - x @ x,
                "jac": lambda x, r: -2 * x,
                "args": [1],
            },
            -4,
        ),
    ],
)
def test_the_nearest_point_of_a_disc(constraint, multiplier):
    result = minimize(distance, [0.1, 0], jac=True, constraints=constraint)
    assert result.success
    assert result.x == pytest.approx([0.6, 0.8], abs=1e-6)
    assert result.multipliers == pytest.approx([multiplier], abs=1e-5)
    assert result.constr_violation <= 1e-8


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, sparse.coo_matrix])
def test_linear_rows_through_scipy(form):
    rows = LinearConstraint(form([[1, 1], [1, -1], [0, 0]]), [-np.inf, -9, 0], [1, 9, 0])
    result = scipy.optimize.minimize(
        distance, [0, 0], jac=True, constraints=rows, method=regqn.scipy_method
    )
    assert result.x == pytest.approx([0, 1], abs=1e-6)
    assert result.multipliers[0] == pytest.approx(6, abs=1e-5)
    assert result.multipliers[1:].tolist() == [0, 0]


def test_a_row_in_one_variable_is_a_bound():
    function = Recorder(distance)
    rows = LinearConstraint([[-2, 0], [0, 1]], [-2, 0], np.inf)
    result = minimize(function, [5, 5], jac=True, constraints=rows)
    assert result.x == pytest.approx([1, 4])
    assert result.multipliers.tolist() == [-2, 0]
    assert function.stayed_within([-np.inf, 0], [1, np.inf])


def test_mixed_forms_satisfy_the_optimality_conditions_inside_the_bounds():
    curve = Recorder(lambda x: [x[1] - x[0] ** 2, x[0] * x[1]])
    constraints = [LinearConstraint([1, 1], ub=2), NonlinearConstraint(curve, -np.inf, [0, 50])]
    result = minimize(distance, [-9, 9], jac=True, bounds=[(0, 3)] * 2, constraints=constraints)
    assert result.x == pytest.approx([1, 1], abs=1e-6)
    jacobian = np.array([[1, 1], [-2, 1], [1, 1]])
    residual = result.jac + jacobian.T @ result.multipliers + result.bound_multipliers
    assert residual == pytest.approx([0, 0], abs=1e-5)
    assert [part.size for part in result.v] == [1, 2]
    assert result.constr[1] == pytest.approx([0, 1], abs=1e-6)
    assert curve.stayed_within(0, 3)


def test_an_impossible_row_is_named():
    rows = NonlinearConstraint(lambda x: [x[0], x @ x], -np.inf, [9, -1])
    constraints = [LinearConstraint([1, 1], ub=50), rows]
    result = minimize(distance, [1, 1], jac=True, constraints=constraints)
    assert result.status == Status.INFEASIBLE.code
    assert "constraints[1][1]" in result.message


def test_check_derivatives_names_the_entry_of_a_jacobian():
    rows = NonlinearConstraint(lambda x: x**2, 0, 1, jac=lambda x: np.diag(x * [2, 3]))
    options = {"check_derivatives": True}
    result = minimize(distance, [1, 1], jac=True, constraints=rows, options=options)
    assert result.status == Status.WRONG_GRADIENT.code
    assert "constraints[0][1]" in result.message
    assert "x[1]" in result.message


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (square, "constraints[0] must be a LinearConstraint"),
        ({"fun": square}, "must be 'eq' or 'ineq', not None"),
        ({"type": "eq"}, "fun of constraints[0] must be callable"),
        (LinearConstraint([1, 1, 1], 0, 1), "has 3 columns, but x0 has 2 entries"),
        (LinearConstraint([1, np.nan], 0, 1), "holds a NaN"),
        (NonlinearConstraint(square, 2, 1), "No value of constraint constraints[0]"),
        (NonlinearConstraint(square, [0, 0], 1), "has 2 entries, but 1 are needed"),
        (NonlinearConstraint(square, 1, 1, jac=np.diag), "shape (2, 2), but (1, 2) is needed"),
    ],
)
def test_a_bad_constraint_is_named(constraint, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        minimize(distance, [1, 1], jac=True, constraints=constraint)
