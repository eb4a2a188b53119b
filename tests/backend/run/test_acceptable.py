"""The acceptable level: when it ends a run, which point it returns, and what it never excuses."""

import numpy as np
import pytest

from regqn import minimize
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.methods.settings import resolve_options
from regqn_backend.options.ipopt import as_ipopt_means_them
from regqn_backend.problem import Objective, Problem
from regqn_backend.run.acceptable import AcceptableLevel
from regqn_backend.run.iterate import ConstraintState, Iterate
from regqn_backend.run.stopping import LAST_RESORT, OptimalityTest
from regqn_backend.solve import solve
from regqn_backend.status import Status

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `solve` does

QUARTIC = Problem(np.array([1.0, 2.0]), Objective(lambda x: np.sum(x**4), lambda x: 4 * x**3))


def ipopts(**given):
    return resolve_options(as_ipopt_means_them(given)[0])


def iterate(slope, violation=0.0, multiplier=0.0, gap=0.0, x=1.0, value=0.0):
    gradient, entry = np.array([slope]), np.ones(1)
    rows = ConstraintState(
        violation * entry, gap * entry, multiplier * entry, np.abs, lambda: 1e3 * entry
    )
    objective = Point(x * entry, value, gradient)
    return Iterate(objective, gradient, min(slope, x), np.maximum, None, violation, rows)


def level(options):
    """The objective's slope at the start is 1e4 and the constraint's 1e3, and x is at least 0."""
    start, box = iterate(1e4), Box(1, np.zeros(1), None)
    return AcceptableLevel(options, OptimalityTest(options, box, start), box, start)


@pytest.mark.parametrize(
    ("point", "given", "is_acceptable"),
    [
        (iterate(9e-5), {}, True),
        (iterate(2e-4), {}, False),
        (iterate(9e-5), {"nlp_scaling_method": "none"}, False),
        (iterate(9e-5, x=100), {"acceptable_dual_inf_tol": 1e-5}, False),
        (iterate(0, violation=9e-6), {}, True),
        (iterate(0, violation=2e-5), {}, False),
        (iterate(0, violation=9e-6), {"acceptable_constr_viol_tol": 1e-6}, False),
        (iterate(0, multiplier=1, gap=9e-5), {}, True),
        (iterate(0, multiplier=1, gap=2e-4), {}, False),
        (iterate(1, x=9e-5), {}, True),
        (iterate(1, x=9e-5), {"acceptable_compl_inf_tol": 1e-5}, False),
        (iterate(1e-3, multiplier=1e5), {}, True),
        (iterate(1, multiplier=1e20), {}, False),
        (iterate(0, value=1e-3), {"acceptable_obj_change_tol": 1e-4}, True),
        (iterate(0, value=1e-1), {"acceptable_obj_change_tol": 1e-4}, False),
        (iterate(np.nan), {}, False),
    ],
)
def test_the_measure_is_ipopts_scaled_error(point, given, is_acceptable):
    assert level(ipopts(acceptable_iter=1, **given)).is_reached(point) == is_acceptable


@pytest.mark.parametrize(("multiplier", "is_acceptable"), [(1, True), (1e4, False)])
def test_by_default_a_large_multiplier_makes_a_slight_violation_count(multiplier, is_acceptable):
    watch, point = level(ipopts()), iterate(0, violation=1e-7, multiplier=multiplier)
    watch.consider(point)
    assert (watch.fallback() is point) == is_acceptable


@pytest.mark.parametrize(("gap", "in_ipopts"), [(5e-5, True), (5e-4, False)])
def test_ipopts_meaning_lets_a_degenerate_solution_keep_ipopts_room(gap, in_ipopts):
    """Goal programming makes this objective's value a constraint, which then needs an interior."""
    point, box = iterate(0, multiplier=1e-4, gap=gap), Box(1, np.zeros(1), None)
    point.is_interior = True
    for options, expected in (resolve_options({}), False), (ipopts(), in_ipopts):
        assert OptimalityTest(options, box, iterate(1e-4)).holds(point, LAST_RESORT) == expected


def test_only_iterates_in_a_row_count():
    acceptable = level(ipopts(acceptable_iter=2))
    reached = [acceptable.is_reached(iterate(slope)) for slope in (1e-5, 1, 1e-5, 1e-6)]
    assert reached == [False, False, False, True]


def test_by_default_a_run_that_is_converging_goes_on():
    acceptable = level(ipopts())
    assert not any(acceptable.is_reached(iterate(1e-5 * 0.8**step)) for step in range(40))
    assert any(acceptable.is_reached(iterate(1e-9)) for _ in range(15))


def test_it_ends_a_run_early_on_request():
    given = {"tol": 1e-12, "acceptable_tol": 1e-3, "acceptable_iter": 3}
    seen = []
    result = solve(QUARTIC, resolve_options(given), callback=lambda p: seen.append(p.optimality))
    assert result.status is Status.ACCEPTABLE and result.success and result.feasible
    assert seen[-4] > 1e-3 >= max(seen[-3:])
    assert result.solution.optimality == seen[-1]
    assert solve(QUARTIC, resolve_options(given | {"acceptable_iter": 0})).status is Status.SOLVED


@pytest.mark.parametrize(
    ("failure", "ending"),
    [
        *[(each, Status.ACCEPTABLE) for each in (Status.STALLED, Status.INFEASIBLE)],
        (Status.NOT_FINITE, Status.ACCEPTABLE),
        *[(each, each) for each in (Status.UNBOUNDED, Status.WRONG_GRADIENT, Status.TIME_LIMIT)],
    ],
)
def test_a_failure_falls_back_on_an_acceptable_iterate(failure, ending):
    seen = []

    def fail(progress):
        if progress.optimality < 1e-5:
            raise StopSolve(failure)
        seen.append(progress.optimality)

    options = resolve_options({"tol": 1e-12, "acceptable_tol": 1e-3, "acceptable_iter": 99})
    result = solve(QUARTIC, options, callback=fail)
    assert result.status is ending
    assert not result.success or result.solution.optimality == min(seen)


def test_a_failure_with_no_acceptable_iterate_stays_one():
    kink = Objective(lambda x: np.abs(x - 0.3).sum(), lambda x: np.where(x < 0.3, -1.0, 1.0))
    assert solve(Problem(np.ones(2), kink), ipopts()).status is Status.STALLED


def test_a_fading_gradient_is_not_acceptable():
    falling = Objective(lambda x: -np.log(x).sum(), lambda x: -1 / x)
    assert solve(Problem(np.ones(1), falling), ipopts(acceptable_iter=2)).status is Status.UNBOUNDED


@pytest.mark.parametrize("factor", [1e-8, 1.0, 1e8])
def test_progress_tol_ends_a_run_whose_objective_has_levelled_off(factor):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    matrix, values = factor * (basis * np.geomspace(1e-3, 1, 200)) @ basis.T, []
    result = minimize(
        lambda x: (factor + x @ matrix @ x, 2 * matrix @ x),
        np.ones(200),
        jac=True,
        callback=lambda intermediate_result: values.append(intermediate_result.fun),
        options={"progress_tol": 1e-4},
    )
    assert result.success and result.status == Status.ACCEPTABLE.code
    assert result.fun == values[-1] == pytest.approx(factor, rel=1e-3)
    assert np.ptp(values[-11:]) <= 1e-4 * values[-1] < np.ptp(values[-12:-1])
