"""Many variables and few constraints: limited memory on the faces, and when it hands over."""

import casadi
import numpy as np
import pytest
from scipy import linalg
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from regqn import minimize
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.evaluation.polyhedron import Polyhedron
from regqn_backend.linear.projection import Limits
from regqn_backend.loop import Setup, descend
from regqn_backend.methods import METHODS, build_strategy
from regqn_backend.methods.settings import resolve_options
from regqn_backend.run.monitor import Monitor
from regqn_backend.status import Status
from support.few_constraints import KINDS, draw

FACES = "on the faces of the constraints"


@pytest.fixture
def attempts(monkeypatch):
    """The names of those that have taken a step."""
    names, show = [], Monitor.show

    def record(monitor, point, solution):
        names.extend(
            [point.last_step.attempt] if point.last_step and point.last_step.attempt else []
        )
        show(monitor, point, solution)

    monkeypatch.setattr(Monitor, "show", record)
    return names


@pytest.mark.parametrize("count", [1, 7])
@pytest.mark.parametrize("kind", KINDS)
def test_every_iterate_is_feasible_and_the_last_is_optimal(kind, count, attempts):
    job, violations = draw(kind, count), []
    result = job.solve(callback=lambda x, state: violations.append(state.constr_violation))
    assert result.success and attempts == [FACES]
    assert max(violations) < 1e-10
    assert job.kkt_error(result) <= 1e-6
    assert result.nfev < 130


@pytest.mark.parametrize("method", [name for name, each in METHODS.items() if each.accepts_bounds])
def test_each_method_for_bounds_runs_on_the_faces(method, attempts):
    job = draw("fit", 3)
    result = job.solve(method)
    assert result.success and attempts == [FACES]
    assert job.kkt_error(result) <= 1e-6


def test_a_regularized_step_solves_with_the_reduced_bfgs_matrix():
    random = np.random.default_rng(0)
    rows, root = random.normal(size=(2, 9)), random.normal(size=(9, 9))
    hessian, basis = root @ root.T + np.eye(9), linalg.null_space(rows)

    class Quadratic:
        def evaluate(self, x):
            return Point(x, x @ hessian @ x / 2 - x.sum(), hessian @ x - 1)

    region = Polyhedron(Box(9, None, None), rows, Limits(np.zeros(2), np.zeros(2)))
    setup = Setup(9, resolve_options({"method": "reg-lbfgs"}), Quadratic(), region)
    point, reduced, pairs = setup.oracle.evaluate(np.zeros(9)), basis.T @ hessian @ basis, []
    for _, move in zip(range(5), descend(build_strategy(setup), setup.oracle, point), strict=False):
        step = basis.T @ (move.point.x - point.x)
        if pairs:
            model = pairs[-1][1] @ pairs[-1][1] / (pairs[-1][0] @ pairs[-1][1]) * np.eye(7)
            for s, y in pairs:
                image = model @ s
                model += np.outer(y, y) / (s @ y) - np.outer(image, image) / (s @ image)
            shifted = model + move.parameter * np.eye(7)
            assert shifted @ step == pytest.approx(-basis.T @ point.gradient)
        pairs.append((step, reduced @ step))
        point = move.point
    assert len(pairs) == 5


def test_a_constraint_that_is_never_active_costs_next_to_nothing():
    job = draw("fit", 1)
    free = job._replace(rows=()).solve()
    capped = job._replace(rows=LinearConstraint(np.ones(240), ub=1e4)).solve()
    assert capped.success and capped.fun == pytest.approx(free.fun)
    assert capped.nfev <= free.nfev + 5


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_bounds_on_which_the_objective_is_not_finite(attempts):
    job = draw("entropy", 3)._replace(start=np.full(240, 0.5), bounds=Bounds(0, np.inf))
    result = job.solve()
    assert result.success and attempts == [FACES]
    assert job.kkt_error(result) <= 1e-6
    assert result.nfev < 150


def test_single_precision_ends_on_the_faces(attempts):
    job = draw("fit", 3)

    def rounded(x):
        return [np.float32(part) for part in job.both(x.astype(np.float32).astype(float))]

    result = job._replace(both=rounded).solve()
    assert result.success and attempts == [FACES]
    assert result.fun == pytest.approx(job.solve().fun, rel=1e-6)
    assert result.nfev < 200


def test_a_contradiction_gets_its_report():
    rows = LinearConstraint(np.ones((2, 240)), [100, -np.inf], [np.inf, 90])
    result = draw("fit", 1)._replace(rows=rows).solve()
    assert result.status == Status.INFEASIBLE.code
    assert {(each.index, each.side) for each in result.conflicts} == {(0, "lower"), (1, "upper")}


def test_an_unbounded_program_gets_its_verdict():
    job = draw("linear", 1)._replace(bounds=Bounds(-np.inf, np.inf))
    assert job.solve().status == Status.UNBOUNDED.code


def test_a_maximum_on_a_face_is_left():
    rows = LinearConstraint(np.ones(240), 0, 0)
    result = minimize(
        lambda x: (-x @ x, -2 * x), np.zeros(240), jac=True, bounds=Bounds(-1, 1), constraints=rows
    )
    assert result.success and result.fun == pytest.approx(-240)


def test_a_constraint_that_bends_later_is_handed_over(attempts):
    row = NonlinearConstraint(
        lambda x: np.sum(x + np.maximum(x - 1, 0) ** 3),
        -np.inf,
        720,
        lambda x: 1 + 3 * np.maximum(x - 1, 0) ** 2,
    )
    result = minimize(
        lambda x: (np.sum((x - 5) ** 2), 2 * (x - 5)), np.zeros(240), jac=True, constraints=row
    )
    assert result.success and "interior point" in attempts
    assert result.x == pytest.approx(2)


def test_a_cheap_hessian_goes_to_the_interior_point_method(attempts):
    x = casadi.SX.sym("x", 240)
    nlp = {"x": x, "f": casadi.sumsqr(casadi.diff(x) - 1), "g": casadi.sum1(x)}
    casadi.nlpsol("s", "regqn", nlp, {"regqn": {"print_level": 0}})(lbx=0, lbg=100, ubg=100)
    assert attempts[0] == "interior point"


@pytest.mark.parametrize(
    ("lower", "last"), [(-np.inf, "augmented Lagrangian"), (0, "interior point")]
)
def test_a_nonlinear_constraint_on_a_dense_hessian(lower, last, attempts):
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 20, lambda x: 2 * x)
    job = draw("fit", 1)._replace(rows=ball, bounds=Bounds(lower, np.inf))
    result = job.solve()
    assert result.success and (attempts[0], attempts[-1]) == ("augmented Lagrangian", last)
    gradient = job.both(result.x)[1] + 2 * result.multipliers * result.x
    assert np.minimum(gradient, result.x - lower) == pytest.approx(0, abs=1e-6)
    assert result.x @ result.x == pytest.approx(20)
