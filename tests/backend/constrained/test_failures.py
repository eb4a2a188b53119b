"""A run that cannot succeed says why, by name, and never claims success."""

from dataclasses import replace

import casadi
import numpy as np
import pytest

from regqn_backend.errors import InputError
from regqn_backend.problem import Objective
from regqn_backend.status import Status
from support.constrained import INF, Nlp, hs71, oscillator, random_convex, run

BOTH = pytest.mark.parametrize("derivatives", ["jacobian", "products"])

INFEASIBLE = {
    "parallel": (lambda x: (casadi.sumsqr(x), [x[0] + x[1]] * 2), ([2, -INF], [INF, 1]), -INF),
    "narrowly": (lambda x: (x[0] ** 2, [x[0] + x[1]] * 2), ([1e-5, -INF], [INF, 0]), -INF),
    "disc": (lambda x: (x[0], [casadi.sumsqr(x), x[0] + x[1]]), ([-INF, 3], [1, INF]), -INF),
    "no root": (lambda x: (x[1] ** 2, [casadi.sumsqr(x) + 1]), (0, 0), -INF),
    "bounds": (lambda x: (x[0], [x[0] + x[1]]), (-INF, -1), 0),
    "also unbounded": (lambda x: (-x[0], [x[0] - x[1]] * 2), ([1, -INF], [INF, 0]), -INF),
}


@BOTH
@pytest.mark.parametrize("case", INFEASIBLE)
def test_infeasible(case, derivatives):
    model, limits, lower = INFEASIBLE[case]
    nlp = Nlp(model, [0.3, 0.7], limits, (lower, INF))
    result = run(nlp.problem(derivatives))
    assert result.status is Status.INFEASIBLE, result.message
    assert "Violated: row" in result.message
    assert result.iterations < (150 if derivatives == "jacobian" else 500)
    nlp.assert_consistent(result.solution)


def test_a_target_that_the_dynamics_cannot_reach():
    nlp = oscillator(80)
    nlp.bounds[0][79] = 5
    result = run(nlp.problem())
    assert result.status is Status.INFEASIBLE, result.message
    assert result.iterations < 300


def test_the_worst_constraints_come_first():
    limits = np.array([-1, -4, 1, -2, -3])
    nlp = Nlp(lambda x: (0, [x[0] + x[1]] * 5), [1, 1], (-INF, limits), (0, INF))
    assert "row1 by 4, row4 by 3, row3 by 2, and 1 more." in run(nlp.problem()).message


UNBOUNDED = {
    "line": (lambda x: (-x[0], [x[0] - 3 * x[1]]), (1, 1)),
    "cone": (lambda x: (-x[0] - x[1], [x[0] - 2 * x[1], x[1] - 2 * x[0]]), (-INF, 1)),
    "hyperbola": (lambda x: (-x[0], [x[0] * x[1]]), (1, INF)),
    "concave": (lambda x: (-(x[0] ** 2), [x[0] - x[1]]), (0, 0)),
    "apart": (lambda x: (x[1] - x[0], [x[1] ** 2]), (-INF, 1)),
}


@BOTH
@pytest.mark.parametrize("case", UNBOUNDED)
def test_unbounded(case, derivatives):
    result = run(Nlp(UNBOUNDED[case][0], [2, 0.5], UNBOUNDED[case][1]).problem(derivatives))
    assert result.status is Status.UNBOUNDED, result.message
    assert "Variable var" in result.message
    assert result.iterations < (100 if derivatives == "jacobian" else 1000)


def test_a_distant_optimum_is_not_unbounded():
    nlp = Nlp(lambda x: (-x[0], [x[0] + x[1], x[0] - x[1]]), [0, 0], (-INF, 2.0**40))
    result = run(nlp.problem())
    assert result.success, result.message
    assert result.solution.x[0] == pytest.approx(2.0**40)


@BOTH
def test_a_start_outside_the_rows_domain_is_nudged(derivatives):
    nlp = Nlp(lambda x: (x[0] + x[1], [casadi.sum1(casadi.log(x))]), [0, 0], (0, INF), (0, INF))
    result = run(nlp.problem(derivatives))
    nlp.assert_optimal(result)
    np.testing.assert_allclose(result.solution.x, [1, 1], atol=1e-5)


def test_a_start_that_no_nudge_mends_is_blamed_on_its_row():
    nlp = Nlp(lambda x: (x[0], [x[0] + x[1], casadi.sqrt(x[0] - 100)]), [0, 0])
    result = run(nlp.problem())
    assert result.status is Status.NOT_FINITE
    assert "Constraint row1 is not finite at the start" in result.message
    assert not result.feasible


def test_an_infinite_derivative_is_blamed_on_its_entry():
    result = run(hs71().problem(jacobian=lambda x: np.array([[1, 1, 1, 1], [1, 1, INF, 1]])))
    assert result.status is Status.NOT_FINITE
    assert "derivative of constraint row1 in var2" in result.message


def test_the_edge_of_a_rows_domain_is_named():
    nlp = Nlp(lambda x: (x[0] + x[1] ** 2, [x[0] ** 1.5 + x[1]]), [1, 1], (-INF, 5))
    result = run(nlp.problem())
    assert result.status is Status.NOT_FINITE, result.message
    assert "constraint row0" in result.message


@pytest.mark.parametrize("check", [False, True])
@pytest.mark.parametrize("factor", [-1, 0, 3])
def test_a_wrong_jacobian_is_named(factor, check):
    nlp = Nlp(lambda x: (casadi.sumsqr(x), [x[0] + x[1] ** 3, x[2] + x[0] - 1]), [3, 2, 2], (1, 1))

    def jacobian(x):
        return nlp.jacobian(x).toarray() * [[1, 1, 1], [1, 1, factor]]

    result = run(nlp.problem(jacobian=jacobian), check_derivatives=check)
    assert result.status is Status.WRONG_GRADIENT, result.message
    assert "row1" in result.message
    assert "var2" in result.message
    assert not check or result.iterations == 0


def test_a_wrong_gradient_is_named():
    nlp = hs71()
    problem = replace(nlp.problem(), objective=Objective(nlp.value, lambda x: -nlp.gradient(x)))
    assert run(problem).status is Status.WRONG_GRADIENT


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"values": lambda x: x}, r"shape \(4,\), but \(2,\)"),
        ({"values": lambda x: None}, "2 real numbers"),
        ({"jacobian": lambda x: np.ones((4, 2))}, r"shape \(4, 2\), but \(2, 4\)"),
        ({"jacobian": None, "transpose_product": lambda x, v: v}, r"shape \(2,\), but \(4,\)"),
        ({"multipliers": np.ones(3)}, "there are 2 constraints"),
    ],
)
def test_bad_input(changes, words):
    with pytest.raises(InputError, match=words):
        run(hs71().problem(**changes))


def test_a_tolerance_below_rounding_stalls_at_a_good_point():
    nlp = oscillator(10)
    result = run(nlp.problem(), tol=1e-30)
    assert result.status is Status.STALLED
    assert result.feasible
    assert result.solution.optimality < 1e-10


class Faulty:
    """Spoils the output of some calls, as a model that fails now and then would."""

    def __init__(self, function, fault, seed):
        self._function, self._fault = function, fault
        self._generator = np.random.default_rng(seed)

    def __call__(self, *arguments):
        output = self._function(*arguments)
        if self._generator.random() > 0.1:
            return output
        if isinstance(self._fault, BaseException):
            raise self._fault
        return np.full(np.shape(output), self._fault)


def with_fault(nlp, derivatives, target, fault, seed):
    problem = nlp.problem(derivatives)
    if target == "derivative":
        target = "jacobian" if derivatives == "jacobian" else "transpose_product"
    part = "objective" if target in ("value", "gradient") else "constraints"
    owner = getattr(problem, part)
    faulty = Faulty(getattr(owner, target), fault, seed)
    return replace(problem, **{part: replace(owner, **{target: faulty})})


TARGETS = pytest.mark.parametrize("target", ["value", "gradient", "values", "derivative"])


@BOTH
@TARGETS
@pytest.mark.parametrize("fault", [np.nan, INF, -INF])
def test_success_is_never_false(fault, target, derivatives):
    successes = 0
    for seed in range(4):
        nlp = random_convex(seed, size=4)
        result = run(with_fault(nlp, derivatives, target, fault, seed), max_iter=500)
        assert result.status is not Status.INFEASIBLE
        if result.success:
            nlp.assert_optimal(result)
            successes += 1
    assert successes >= 2


@BOTH
@TARGETS
@pytest.mark.parametrize("kind", [ZeroDivisionError, StopIteration, KeyboardInterrupt])
def test_exceptions_reach_the_caller(kind, target, derivatives):
    error = kind("from the model")
    with pytest.raises(kind) as caught:
        run(with_fault(hs71(), derivatives, target, error, seed=0))
    assert caught.value is error
