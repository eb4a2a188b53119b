"""SciPy's meaning of bounds, and the fields that scripts for trust-constr read."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, minimize

import regqn

DISC = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)


def distance(x):
    return np.sum((x - [3, 4]) ** 2)


@pytest.mark.parametrize(
    "limit", [{"bounds": [(0, 2e21)]}, {"constraints": LinearConstraint([[1]], ub=2e21)}]
)
def test_a_huge_bound_holds(limit):
    result = regqn.minimize(
        lambda x: (x[0] - 3e21) ** 2, [1e21], jac=lambda x: 2 * (x - 3e21), **limit
    )
    assert result.success and result.x[0] == 2e21


@pytest.mark.parametrize("huge", [1e20, 1e30, 1e100, np.finfo(float).max])
def test_a_huge_bound_that_stands_for_none_does_no_harm(huge):
    disc = NonlinearConstraint(lambda x: x @ x, -huge, 1)
    result = regqn.minimize(distance, [0, 0], bounds=[(-huge, huge), (0, huge)], constraints=disc)
    assert result.success and result.x == pytest.approx([0.6, 0.8], abs=1e-6)


@pytest.mark.parametrize(
    "bounds", [np.array([(None, 1), (0, None)], float), Bounds([np.nan, 0], [1, np.nan])]
)
def test_a_nan_bound_is_no_bound(bounds):
    result = minimize(distance, [0, 0], bounds=bounds, method=regqn.scipy_method)
    assert result.x == pytest.approx([1, 4], abs=1e-5)


def test_the_fields_of_trust_constr():
    result = minimize(distance, [0, 0], constraints=DISC, method=regqn.scipy_method)
    assert result.grad == pytest.approx(2 * (result.x - [3, 4]), abs=1e-5)
    assert (result.niter, result.nhev, result.method) == (result.nit, 0, "auto")
    assert result.execution_time > 0 and result.constr_nfev[0] > 0


@pytest.mark.parametrize("factor", [1, 10])
@pytest.mark.parametrize("iterations", [1, 100])
def test_the_gradient_of_the_lagrangian_has_every_multiplier(factor, iterations):
    options = {"maxiter": iterations, "obj_scaling_factor": factor}
    constraints = [DISC, LinearConstraint([[2, 0]], ub=1)]
    result = regqn.minimize(distance, [0, 0], constraints=constraints, options=options)
    forces = np.array([2 * result.x, [2, 0]]).T @ result.multipliers + result.bound_multipliers
    assert result.lagrangian_grad == pytest.approx(result.jac + forces, abs=1e-5)


def test_the_acceptable_level_is_a_success_with_a_status_of_its_own():
    options = {"acceptable_tol": 1e-2, "acceptable_iter": 1}
    result = regqn.minimize(lambda x: x[0] ** 4, [1.3], jac=lambda x: 4 * x**3, options=options)
    assert (result.success, result.status) == (True, 11)
