"""Inputs that trip solvers of this kind: each gets the right answer or a clear diagnosis."""

import math
import re

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from regqn import minimize
from regqn_backend.methods import METHODS
from regqn_backend.status import Status
from support.objectives import CENTRE, Recorder, bowl, bowl_gradient, quietly

with_and_without_gradient = pytest.mark.parametrize("exact", [True, False])


@pytest.mark.parametrize("scale", [1e-30, 1e-12, 1e-8, 1e-4, 1e6, 1e12, 1e30])
@pytest.mark.parametrize("start", [(0, 0), (-1e6, 1e6)])
@with_and_without_gradient
@pytest.mark.parametrize("method", ["auto", "tr-eig-inf2"])
def test_the_scale_of_the_objective_does_not_move_the_answer(scale, start, exact, method):
    jac = (lambda x: scale * bowl_gradient(x)) if exact else None
    result = minimize(
        lambda x: scale * bowl(x), start, jac=jac, method=method, options={"maxiter": 500}
    )
    assert result.x == pytest.approx(CENTRE, abs=2e-5)
    assert result.success or (scale > 1 and result.status == Status.STALLED.code)


@pytest.mark.parametrize("offset", [1e6, 1e12, -1e15, -bowl([0, 0])])
@pytest.mark.parametrize("method", ["auto", "reg-lbfgs", "lbfgs-wolfe", "tr-eig-inf2"])
def test_an_offset_does_not_move_the_answer(offset, method):
    result = minimize(lambda x: rosen(x) + offset, [-1.2, 1], jac=rosen_der, method=method)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-5)


def test_a_huge_objective_that_starts_at_zero_is_not_unbounded():
    result = minimize(lambda x: 1e30 * ((x[0] - 3) ** 2 - 9), 0, jac=lambda x: 2e30 * (x - 3))
    assert result.status != Status.UNBOUNDED.code
    assert result.x == pytest.approx([3])


def test_a_given_tolerance_has_no_guard():
    result = minimize(lambda x: 1e-8 * bowl(x), [0, 0], tol=1e-5)
    assert (result.success, result.nit) == (True, 0)


def test_a_limit_is_not_reported_as_success_on_a_tiny_objective():
    result = minimize(lambda x: 1e-12 * rosen(x), [-1.2, 1], options={"maxiter": 2})
    assert result.status == Status.ITERATION_LIMIT.code


@pytest.mark.parametrize("bounds", [None, [(0, None)]])
@pytest.mark.parametrize("start", [0.5, 0, 30])
@with_and_without_gradient
def test_a_trial_that_is_not_finite_is_rejected(bounds, start, exact):
    jac = quietly(lambda x: 10 - 1 / x) if exact else None
    result = minimize(quietly(lambda x: 10 * x - np.log(x)), start, jac=jac, bounds=bounds)
    assert result.success
    assert result.x == pytest.approx([0.1], abs=1e-7)


@pytest.mark.parametrize("value", [math.nan, math.inf, -math.inf])
def test_an_objective_that_is_never_finite_is_blamed(value):
    result = minimize(lambda x: value, [1, 2], jac=np.zeros_like)
    assert result.status == Status.NOT_FINITE.code
    assert "objective is not finite at the start" in result.message
    assert result.x.tolist() == [1, 2]


def test_a_gradient_that_is_never_finite_names_its_entry():
    result = minimize(bowl, [0, 0], jac=lambda x: [1, math.nan])
    assert result.status == Status.NOT_FINITE.code
    assert "x[1] is nan" in result.message


@pytest.mark.parametrize(
    ("sign", "bounds"), [(1, [(0, None)]), (-1, [(None, 0)]), (1, None), (-1, None)]
)
def test_a_start_with_an_infinite_gradient_is_nudged(sign, bounds):
    result = minimize(
        quietly(lambda x: sign * x - 4 * np.sqrt(sign * x)),
        0,
        jac=quietly(lambda x: sign * (1 - 2 / np.sqrt(np.abs(x)))),
        bounds=bounds,
    )
    assert result.success
    assert result.x == pytest.approx([4 * sign], abs=1e-4)


def test_a_nudge_separates_equal_variables():
    result = minimize(quietly(lambda x: x @ x - np.log((x[0] - x[1]) ** 2)), [0, 0])
    assert result.success
    assert np.abs(result.x) == pytest.approx([0.5**0.5] * 2, abs=1e-5)


@pytest.mark.parametrize(
    ("wrong", "named"),
    [
        (lambda x: -bowl_gradient(x), "x["),
        (lambda x: 1e7 * bowl_gradient(x), "x["),
        (lambda x: bowl_gradient(x)[::-1], "x["),
        (lambda x: bowl_gradient(x) * [1, -1], "x[1]"),
        (lambda x: bowl_gradient(x) + np.array([1, 0]), "x[0]"),
    ],
)
@pytest.mark.parametrize("method", ["auto", "reg-lbfgs", "lbfgs-wolfe"])
def test_a_wrong_gradient_is_blamed(wrong, named, method):
    result = minimize(bowl, [0, 0], jac=wrong, method=method)
    if result.x != pytest.approx(CENTRE, abs=1e-5):  # a scaled gradient may still get there
        assert result.status == Status.WRONG_GRADIENT.code
        assert "gradient" in result.message
        assert named in result.message
    assert result.fun == bowl(result.x) <= bowl([0, 0])


def test_a_gradient_that_vanishes_in_the_wrong_place_is_blamed():
    result = minimize(lambda x: (x[0] - 3) ** 2, 0, jac=lambda x: 2 * (x - 2))
    assert result.status == Status.WRONG_GRADIENT.code


@pytest.mark.parametrize("method", ["auto", "reg-lbfgs", "lbfgs-wolfe", "tr-eig-inf2"])
def test_a_right_gradient_is_not_blamed_beside_a_pole(method):
    result = minimize(quietly(np.log), 1, jac=quietly(lambda x: 1 / x), method=method)
    assert not result.success
    assert result.status != Status.WRONG_GRADIENT.code


@pytest.mark.parametrize("method", METHODS)
def test_an_unbounded_problem_is_named_quickly(method):
    result = minimize(
        lambda x: (-x[0] + x[1] ** 2, [-1, 2 * x[1]]), [0, 1], jac=True, method=method
    )
    assert result.status == Status.UNBOUNDED.code
    assert "x[0]" in result.message
    assert result.nfev < 1000


@pytest.mark.parametrize(
    ("function", "bounds"),
    [
        (lambda x: x[0] ** 2 - x[1], [(-1, 1), (0, None)]),
        (lambda x: x[0] ** 2 - x[1] ** 2, None),
        (lambda x: x[0] ** 2 - np.exp(x[1]), None),
    ],
)
def test_other_unbounded_problems_without_a_gradient(function, bounds):
    result = minimize(quietly(function), [1, 1], bounds=bounds, options={"maxiter": 1000})
    assert result.status == Status.UNBOUNDED.code
    assert "x[1]" in result.message


def test_an_unbounded_valley_without_a_gradient():
    result = minimize(lambda x: (2 * x[0] - x[1]) ** 2 - x.sum(), [1, 1], options={"maxiter": 1000})
    assert result.status == Status.UNBOUNDED.code


def test_a_steep_fall_to_a_bound_is_not_unbounded():
    result = minimize(lambda x: rosen(x[1:]) - np.exp(x[0]), [0, 0, 0], bounds=[(0, 60)] * 3)
    assert result.status != Status.UNBOUNDED.code
    assert result.x[0] == 60


def test_a_distant_minimum_is_not_unbounded():
    result = minimize(
        lambda x: 1e-9 * x**2 - 2 * x, 0, jac=lambda x: 2e-9 * x - 2, options={"maxiter": 500}
    )
    assert result.success
    assert result.x == pytest.approx([1e9], rel=1e-5)


def noisy(function, size):
    random = np.random.default_rng(0)
    return lambda x: function(x) + size * random.normal()


@pytest.mark.parametrize(
    ("function", "accuracy"),
    [
        (lambda x: bowl(x.astype(np.float32)), 1e-4),
        (lambda x: float(np.float32(bowl(x) + 1000)), 1e-2),
        (lambda x: bowl(x.astype(np.float32)) + 1e-9 * x[0], 1e-4),
        (lambda x: round(bowl(x), 6), 1e-3),
        (lambda x: round(bowl(x), 2), 5e-2),
        (lambda x: bowl(x) + 1e12, 1e-3),
        (noisy(bowl, 1e-6), 1e-3),
    ],
)
def test_differences_cope_with_inexact_values(function, accuracy):
    result = minimize(function, [1, 1])
    assert result.x == pytest.approx(CENTRE, abs=accuracy)
    if result.success:
        stated = re.search(r"allow: the optimality is (\S+)\.$", result.message)
        assert np.abs(bowl_gradient(result.x)).max() < max(1e-4, float(stated[1]) if stated else 0)
    else:
        assert result.status == Status.STALLED.code


@pytest.mark.parametrize(
    "spoil",
    [
        lambda f: lambda x: round(f(x), 6),
        lambda f: lambda x: round(f(x), 2),
        lambda f: lambda x: np.float32(f(x) + 100),
        lambda f: noisy(f, 1e-3),
    ],
)
@pytest.mark.parametrize("method", ["auto", "reg-lbfgs", "lbfgs-wolfe"])
def test_an_exact_gradient_sees_through_inexact_values(spoil, method):
    result = minimize(spoil(rosen), [-1.2, 1, 0.5], jac=rosen_der, method=method)
    assert result.success
    assert result.x == pytest.approx([1, 1, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("size", "scale", "offset"), [(2, 1, 0), (8, 1, 0), (2, 1e3, 0), (2, 1, 1e6)]
)
def test_success_without_a_gradient_is_earned(size, scale, offset):
    result = minimize(lambda x: scale * rosen(x) + offset, np.zeros(size))
    assert result.success
    assert scale * np.abs(rosen_der(result.x)).max() <= 1e-6


def test_differences_narrow_for_a_tiny_variable():
    result = minimize(quietly(lambda x: 1e7 * x - np.log(x)), 1e-6)
    assert result.x == pytest.approx([1e-7], rel=1e-6)


def test_a_flat_minimum_succeeds_without_a_gradient():
    result = minimize(lambda x: np.sum(np.maximum(x, 0) ** 2), [-1e-3, -2e-3])
    assert (result.success, result.nit) == (True, 0)


@pytest.mark.parametrize("limit", [1, 10, 51, 52, 130])
@pytest.mark.parametrize("jac", [None, "3-point"])
def test_the_evaluation_limit_covers_differences_and_keeps_the_best_point(limit, jac):
    function = Recorder(lambda x: np.arange(1, 51) @ (x - 1) ** 2)
    result = minimize(function, np.zeros(50), jac=jac, options={"max_eval": limit})
    assert result.status == Status.EVALUATION_LIMIT.code
    assert result.nfev == len(function.points) == limit
    assert result.fun == pytest.approx(min(function.outputs), rel=1e-10)
    assert result.fun == function.function(result.x)


@pytest.mark.parametrize("jac", [None, "3-point", bowl_gradient])
@pytest.mark.parametrize("width", [1, 1e-7, 1e-15, 0])
def test_nothing_is_evaluated_outside_the_bounds(jac, width):
    lower, upper = np.array([0.1, -1]), np.array([0.1 + width, 7])
    function = Recorder(bowl)
    bounds = np.column_stack([lower, upper])
    result = minimize(function, [-5, 50], jac=jac, bounds=bounds, options={"check_derivatives": 1})
    assert result.success
    assert result.x == pytest.approx([upper[0], -1], abs=1e-6)
    assert function.stayed_within(lower, upper)


def test_a_fixed_variable_needs_no_derivative():
    result = minimize(
        lambda x: bowl(x) + math.sqrt(x[1] - 1),
        [0, 0],
        jac=lambda x: [2 * (x[0] - 3), math.inf],
        bounds=[(None, None), (1, 1)],
    )
    assert result.success
    assert result.x == pytest.approx([3, 1])


@pytest.mark.parametrize(("start", "bounds"), [([0, 0], [(1, 1), (2, 2)]), ([], None), ([], [])])
@pytest.mark.parametrize("jac", [None, "cs", np.ones_like])
def test_a_problem_with_nothing_to_move_has_a_complete_result(start, bounds, jac):
    result = minimize(lambda x: 5 + x.sum(), start, jac=jac, bounds=bounds)
    assert (result.success, result.nit, result.optimality) == (True, 0, 0)
    assert result.fun == (8 if start else 5)
    assert np.isfinite(result.jac).all()
    assert result.jac.shape == result.x.shape == result.bound_multipliers.shape == (len(start),)


@with_and_without_gradient
def test_a_stall_at_the_edge_of_the_domain_names_the_variable(exact):
    jac = bowl_gradient if exact else None
    result = minimize(lambda x: bowl(x) if x[1] > -1.3 else math.nan, [0, 0], jac=jac)
    assert result.status == Status.NOT_FINITE.code
    assert "x[1] goes below -1.3" in result.message
    assert result.fun == bowl(result.x)


def test_a_stall_at_a_kink_names_the_variable():
    def function(x):
        slope = 1 if x[1] > 0.3 else -2
        return x[0] ** 2 + slope * (x[1] - 0.3), [2 * x[0], slope]

    result = minimize(function, [0, 0], jac=True)
    assert result.status == Status.STALLED.code
    assert "kink here: its derivative in x[1] jumps by 3" in result.message
    assert result.x == pytest.approx([0, 0.3], abs=1e-8)


def test_a_tolerance_below_rounding_stalls_soon_at_the_minimum():
    weights = np.arange(1, 21) / 7
    result = minimize(
        lambda x: (np.exp(x).sum() - weights @ x, np.exp(x) - weights + 1e-17),
        np.zeros(20),
        jac=True,
        tol=0,
    )
    assert result.status == Status.STALLED.code
    assert "kink here" not in result.message
    assert result.x == pytest.approx(np.log(weights), abs=1e-12)
    assert result.nfev < 2000


@pytest.mark.parametrize(
    "start", [[0, 0], (0.0, 0.0), np.zeros(2, int), np.zeros(6)[::3], np.zeros(2, np.float32)]
)
def test_the_users_arrays_are_never_shared(start):
    buffer = np.empty(2)

    def function(x):
        value, buffer[:] = bowl(x), bowl_gradient(x)
        x[:] = math.nan
        return value, buffer

    result = minimize(function, start, jac=True)
    plain = minimize(lambda x: (bowl(x), bowl_gradient(x)), [0, 0], jac=True)
    assert result.x.tolist() == plain.x.tolist()
    assert list(start) == [0, 0]


@pytest.mark.parametrize(
    ("objective", "gradient"),
    [
        (lambda x: -np.log(x), lambda x: -1 / x),
        (lambda x: -np.sqrt(x), lambda x: -0.5 / np.sqrt(x)),
    ],
)
def test_a_fading_gradient_does_not_hide_an_unbounded_objective(objective, gradient):
    arguments = {"jac": gradient, "bounds": [(0.1, None)]}
    assert minimize(objective, 1, **arguments).status == Status.UNBOUNDED.code
    assert minimize(objective, 1, **arguments, tol=1e-6).success


def test_a_distant_shallow_minimum_is_found():
    result = minimize(lambda x: x / 1e8 - np.log(x), 1, jac=lambda x: 1e-8 - 1 / x)
    assert result.success
    assert result.x == pytest.approx([1e8], rel=0.03)
