"""Rows in one variable are bounds, and get their multipliers back."""

import numpy as np
import pytest

from regqn_backend.status import Status
from support.constrained import INF, Nlp, run


def pulled_to_three(rows, lower, upper, bounds=(-INF, INF)):
    """(x − 3)² under rows that are all simple."""
    simple = range(len(lower))
    return Nlp(lambda x: ((x - 3) ** 2, rows(x)), [0], (lower, upper), bounds, simple)


@pytest.mark.parametrize(
    ("rows", "lower", "upper", "bounds", "row_multipliers", "bound_multiplier"),
    [
        (lambda x: [-2 * x], [-2], [INF], (-INF, INF), [-2], 0),
        (lambda x: [x, 4 * x + 1, x], [-5, -INF, -INF], [2, 5, 9], (-INF, INF), [0, 1, 0], 0),
        (lambda x: [x, 2 * x], [-INF, -INF], [1, 2], (-INF, INF), [4, 0], 0),
        (lambda x: [x, 2 * x], [-INF, 2], [1, 2], (-INF, 1), [0, 2], 0),
        (lambda x: [x], [-INF], [1], (-INF, 1), [0], 4),
        (lambda x: [x], [-INF], [2], (-INF, 1), [0], 4),
        (lambda x: [0 * x + 7, x], [7, -INF], [8, 1], (-INF, INF), [0, 4], 0),
    ],
    ids=["negative", "tightest", "twins", "equality", "tie", "slack", "constant"],
)
def test_the_row_that_holds_gets_the_multiplier(
    rows, lower, upper, bounds, row_multipliers, bound_multiplier
):
    nlp = pulled_to_three(rows, lower, upper, bounds)
    result = run(nlp.problem())
    nlp.assert_optimal(result)
    assert result.solution.x == [1]
    assert result.solution.constraint_multipliers.tolist() == row_multipliers
    assert result.solution.bound_multipliers == [bound_multiplier]
    assert result.counts.constraints == result.counts.jacobian == 0


@pytest.mark.parametrize(
    ("rows", "lower", "upper", "bounds", "words"),
    [
        (lambda x: [x, -x], [2, -1], [INF, INF], (-INF, INF), ["var0", "row0", "row1"]),
        (lambda x: [2 * x], [4], [4], (0, 1), ["var0", "row0", "its upper bound"]),
        (lambda x: [x, 0 * x + 1], [0, 2], [1, 3], (-INF, INF), ["row1", "constant value 1"]),
    ],
)
def test_a_contradiction_is_a_status_with_names(rows, lower, upper, bounds, words):
    nlp = pulled_to_three(rows, lower, upper, bounds)
    result = run(nlp.problem())
    assert result.status is Status.INFEASIBLE
    assert not result.feasible
    assert all(word in result.message for word in words)
    nlp.assert_consistent(result.solution)


def test_rounding_is_no_contradiction():
    nlp = pulled_to_three(lambda x: [3 * x, x], [0.3, 0.1], [0.3, INF])
    assert 0.3 / 3 < 0.1
    nlp.assert_optimal(run(nlp.problem()))


def test_a_steep_inequality_holds_in_its_own_units():
    for slope in 1e12 * np.arange(3, 60, 2):
        nlp = pulled_to_three(lambda x, slope=slope: [slope * x], [-INF], [7e11])
        nlp.assert_optimal(run(nlp.problem()), tol=1e-3)


def test_free_rows_are_reported_and_may_be_undefined():
    nlp = Nlp(lambda x: ((x - 3) ** 2, [x**2, (-x) ** 0.5]), [1], (-INF, INF))
    result = run(nlp.problem())
    assert result.success
    np.testing.assert_allclose(result.solution.constraint_values, [9, np.nan])
    assert result.solution.constraint_multipliers.tolist() == [0, 0]
    assert result.counts.constraints == 1


@pytest.mark.parametrize("general", [False, True])
def test_the_callback_sees_the_users_rows(general):
    def model(x):
        return (x[0] - 3) ** 2 + x[1] ** 2, [-2 * x[0], x[1] + general * x[0]]

    nlp = Nlp(model, [0, 0], ([-2, 2], INF), simple=[0] if general else [0, 1])
    seen = []
    result = run(nlp.problem(), lambda progress: seen.append(progress.solution()))
    nlp.assert_optimal(result)
    for solution in seen:
        nlp.assert_consistent(solution)
    assert (seen[-1].constraint_multipliers == result.solution.constraint_multipliers).all()
