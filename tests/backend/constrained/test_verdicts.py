"""Verdicts and conflict reports that odd units, tiny coefficients or noise could make false."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import regqn
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.options.declarations import Options
from regqn_backend.run import stopping
from regqn_backend.run.iterate import Iterate
from regqn_backend.run.stopping import LAST_RESORT, OptimalityTest
from regqn_backend.status import Status
from support.constrained import INF, Nlp, both_curvatures, run


@both_curvatures
@pytest.mark.parametrize("seed", range(5))
def test_a_blend_in_kilograms_is_as_clean_as_the_simplex_methods(pose, seed):
    """A kilogram changes the share of the impurity by about 1e-11, which is far below tol."""
    random = np.random.default_rng(seed)
    impurity, price = random.uniform(10, 500, 8), random.uniform(0.4, 0.9, 8)
    supply = random.uniform(2, 9, 8)
    batch, budget = 0.4 * supply.sum(), 0.4 * price @ supply
    least = linprog(
        impurity / batch, [price], [budget], [np.ones(8)], [batch], np.c_[0 * supply, supply]
    )

    def model(x):
        return casadi.dot(1e-6 * impurity, x) / (1e6 * batch), [
            casadi.sum1(x),
            casadi.dot(price, x),
        ]

    limits = 1e6 * np.array([[batch, -INF], [batch, budget]])
    result = run(pose(Nlp(model, 0.4e6 * supply, limits, (0, 1e6 * supply))))
    assert result.success, result.message
    assert 1e6 * result.solution.objective == pytest.approx(least.fun, rel=1e-4)


@pytest.mark.parametrize("size", [1e4, 1e6, 1e8])
def test_a_target_that_only_very_large_variables_reach_is_feasible(size):
    """At the start the constraint is almost flat. By symmetry all three variables end equal."""

    def model(x):
        return casadi.sum1(x), [casadi.sum1(1 - casadi.exp(-x / size))]

    result = run(Nlp(model, np.zeros(3), (2, INF), (0, INF)).symbolic())
    assert result.success, result.message
    assert result.solution.x == pytest.approx(size * np.log(3), rel=1e-4)


@both_curvatures
@pytest.mark.parametrize("grade", [1e-4, 1e-6, 1e-8])
def test_one_tiny_coefficient_leaves_a_linear_program_feasible(pose, grade):
    """Scrap gives 3 of the 5 units of metal at most, and the rest must come from a poor ore."""
    nlp = Nlp(lambda x: (x[0] + 2 * x[1], [grade * x[0] + x[1]]), [0, 0], (5, INF), (0, [INF, 3]))
    result = run(pose(nlp))
    assert result.success, result.message
    assert result.solution.x == pytest.approx([2 / grade, 3], rel=1e-6)


def can_hold(inequalities):
    """Whether some x has row·x <= level for each (row, level)."""
    if not inequalities:
        return True
    rows, levels = zip(*inequalities, strict=True)
    status = linprog(0 * rows[0], rows, levels, bounds=(None, None)).status
    assert status in (0, 2)
    return status == 0


def infeasible_system(seed):
    """Constraints and bounds are drawn at random until they conflict, often in several ways."""
    random = np.random.default_rng(seed)
    while True:
        size, count = random.integers(3, 7), random.integers(4, 10)
        matrix = random.integers(-4, 5, (count, size)) * (random.random((count, size)) < 0.7) * 1.0
        centres = random.uniform(-5, 5, count + size)
        lower, upper = (centres + side * random.choice([1, INF], count + size) for side in (-1, 1))
        rows = np.vstack([matrix, np.eye(size)])
        sides = zip(np.vstack([-rows, rows]), np.append(-lower, upper), strict=True)
        if matrix.any(axis=1).all() and not can_hold([each for each in sides if each[1] < INF]):
            return matrix, (lower[:count], upper[:count]), (lower[count:], upper[count:])


@pytest.mark.parametrize("seed", range(25))
def test_the_listed_conflict_is_infeasible_and_needs_each_item(seed):
    matrix, limits, bounds = infeasible_system(seed)
    size = matrix.shape[1]
    coefficients = casadi.sparsify(casadi.DM(matrix))
    nlp = Nlp(lambda x: (casadi.sum1(x), [coefficients @ x]), np.zeros(size), limits, bounds)
    result = run(nlp.symbolic())
    assert result.status is Status.INFEASIBLE
    listed = []
    for each in result.conflicts:
        rows, ends = (matrix, limits) if each.kind == "constraint" else (np.eye(size), bounds)
        sign = 1 if each.side == "upper" else -1
        assert each.bound == ends[sign > 0][each.index]
        listed.append((sign * rows[each.index], sign * each.bound))
    assert not can_hold(listed)
    for dropped in range(len(listed)):
        assert can_hold(listed[:dropped] + listed[dropped + 1 :])


@pytest.mark.parametrize(
    ("unit", "weight", "factor"),
    [(1e8, 1, 1), (1, 1e-9, 1), (1e8, 1e-9, 1e-12)],
    ids=["variables", "objective", "all"],
)
def test_the_users_scaling_factors_enter_ipopts_tol(unit, weight, factor):
    """The point of the unit circle that is nearest to (3, 4)."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], initialize={0: unit, 1: 0})
    east, north = (each / unit for each in model.x.values())
    model.cost = pyo.Objective(expr=weight * ((east - 3) ** 2 + (north - 4) ** 2))
    model.circle = pyo.Constraint(expr=factor * (east**2 + north**2) == factor)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    model.scaling_factor.update((each, 1 / unit) for each in model.x.values())
    model.scaling_factor.update([(model.cost, 1 / weight), (model.circle, 1 / factor)])
    with regqn.instead_of_ipopt():
        options = {"nlp_scaling_method": "user-scaling", "tol": 1e-6}
        pyo.assert_optimal_termination(pyo.SolverFactory("ipopt").solve(model, options=options))
    assert (pyo.value(east), pyo.value(north)) == pytest.approx((0.6, 0.8), abs=1e-5)


@both_curvatures
def test_the_largest_parcel_is_found_from_a_start_of_zeros(pose):
    """There the volume has neither slope nor curvature. Length and girth may total 108."""

    def model(x):
        return -x[0] * x[1] * x[2], [x[0] + 2 * x[1] + 2 * x[2]]

    result = run(pose(Nlp(model, np.zeros(3), (-INF, 108), (0, INF))))
    assert result.success, result.message
    assert result.solution.x == pytest.approx([36, 18, 18], rel=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_a_constraint_in_single_precision_is_met_as_well_as_its_rounding_allows(seed):
    """On a sphere, a linear function is least opposite its gradient."""
    random = np.random.default_rng(seed)
    cost, radius = random.normal(size=4), random.uniform(1, 2)
    nlp = Nlp(
        lambda x: (casadi.dot(cost, x), [casadi.sumsqr(x)]),
        random.normal(size=4),
        (radius**2, radius**2),
    )
    problem = nlp.problem(
        values=lambda x: np.square(x.astype(np.float32)).sum(keepdims=True).astype(float),
        jacobian=lambda x: 2.0 * x.astype(np.float32).astype(float)[None],
    )
    result = run(problem)
    assert result.success, result.message
    assert result.solution.x == pytest.approx(-radius * cost / np.linalg.norm(cost), abs=1e-3)
    assert np.linalg.norm(result.solution.x) == pytest.approx(radius, rel=1e-6)


def test_huge_terms_that_cancel_on_a_level_ray_excuse_no_gradient(monkeypatch):
    box, start = Box(3, None, None), np.ones(3)
    gradient = np.array([1e-7, 1e-7, -1e-7])

    def iterate(x):
        return Iterate(Point(x, 1.0, gradient), gradient, 1e-7, lambda *_: np.abs(gradient))

    test = OptimalityTest(Options(), box, iterate(start))
    far = np.array([1, 1e26, 1e26])
    test.observe(iterate(far))
    assert not test.holds(iterate(far), LAST_RESORT)
    monkeypatch.setattr(stopping, "CREDIBLE_TERM", np.inf)
    assert test.holds(iterate(far), LAST_RESORT)
