"""A limit holds in whichever attempt it falls, and the log says what each step was."""

import io
import math
from dataclasses import replace

import casadi
import numpy as np
import pytest

from regqn_backend.evaluation import evaluator
from regqn_backend.options.ipopt import as_ipopt_means_them
from regqn_backend.status import PROCESSOR_TIME_IS_UP, Status
from support.constrained import INF, Nlp, hs71, oscillator, run


def moved_oscillator():
    """Its problem starts at the solution for another initial state, with those multipliers."""
    nlp = oscillator(20, -0.25)
    solution = run(nlp.symbolic()).solution
    nlp.start = solution.x
    nlp.bounds[0][0] = nlp.bounds[1][0] = 1.2
    return nlp, nlp.symbolic(solution.constraint_multipliers)


def square_system():
    nlp = Nlp(lambda x: (0, [x[0] ** 3 - x[1], x[1] ** 3 + x[0] - 2]), [4, 5])
    return nlp, nlp.symbolic()


def cold_start():
    nlp = hs71()
    return nlp, nlp.symbolic()


FIRST_ATTEMPTS = {
    "active set of the start": moved_oscillator,
    "Newton's method, damped by the residual": square_system,
    "interior point": cold_start,
}


@pytest.mark.parametrize("attempt", FIRST_ATTEMPTS)
def test_a_limit_of_one_iteration_does_the_work_of_one_step(attempt):
    """A controller that takes one step a sample relies on this."""
    nlp, problem = FIRST_ATTEMPTS[attempt]()
    names = []
    result = run(problem, lambda progress: names.append(progress.attempt), max_iter=1)
    assert (result.status, result.iterations) == (Status.ITERATION_LIMIT, 1)
    assert names == ["", attempt]
    assert result.counts.jacobian <= 3 < run(problem).counts.jacobian
    assert result.solution.violation < run(problem, max_iter=0).solution.violation
    nlp.assert_consistent(result.solution)


@pytest.mark.parametrize("limit", [1, 2])
@pytest.mark.parametrize("attempt", FIRST_ATTEMPTS)
def test_nothing_is_evaluated_after_the_last_iteration(attempt, limit):
    _, problem = FIRST_ATTEMPTS[attempt]()
    evaluations = []
    result = run(problem, lambda progress: evaluations.append(progress.evaluations), max_iter=limit)
    assert result.status is Status.ITERATION_LIMIT
    assert result.counts.objective == evaluations[limit]


def test_a_limit_returns_the_best_iterate_and_not_the_last():
    """The equations have no root, so the iterates wander about the least violation."""
    problem = Nlp(lambda x: (0, [x[0] ** 2 + 1, x[1] - 2]), [3, 2]).symbolic()
    violations, setbacks = [], 0
    for limit in range(1, 16):
        violations.clear()
        result = run(problem, lambda each: violations.append(each.violation), max_iter=limit)
        assert result.solution.violation == pytest.approx(min(violations))
        setbacks += violations[-1] > 1.1 * min(violations)
    assert setbacks


@pytest.mark.parametrize("is_for_ipopt", [True, False])
@pytest.mark.parametrize("clock", ["process_time", "perf_counter"])
def test_max_cpu_time_counts_processor_time_if_it_has_ipopts_meaning(
    monkeypatch, clock, is_for_ipopt
):
    """Each value of the objective takes a second on one clock. The other stands still."""
    nlp, seconds = hs71(), {"process_time": 100.0, "perf_counter": 500.0}
    for name in seconds:
        monkeypatch.setattr(evaluator, name, lambda name=name: seconds[name])

    def value(x):
        seconds[clock] += 1
        return nlp.value(x)

    problem, options = nlp.problem(), {"max_cpu_time": 3.5}
    problem = replace(problem, objective=replace(problem.objective, value=value))
    result = run(problem, **(as_ipopt_means_them(options)[0] if is_for_ipopt else options))
    if is_for_ipopt == (clock == "process_time"):
        assert (result.status, result.counts.objective) == (Status.TIME_LIMIT, 4)
        assert (PROCESSOR_TIME_IS_UP in result.message) == is_for_ipopt
        nlp.assert_consistent(result.solution)
    else:
        assert result.success, result.message


def logged(nlp):
    """The log's lines, and its table as a dictionary for each iteration."""
    stream = io.StringIO()
    run(nlp.symbolic(), stream=stream, print_level=3)
    lines = stream.getvalue().splitlines()
    columns = next(line.split() for line in lines if line.split()[0] == "iter")
    rows = [line.split() for line in lines if line[:6].strip().isdigit()]
    return lines, [dict(zip(columns, row, strict=True)) for row in rows]


def test_the_log_shows_the_share_of_newtons_step_that_was_taken():
    nlp = Nlp(lambda x: (0, [casadi.atan(x[0] + x[1]), x[0] - x[1]]), [5, 5])
    whole = np.linalg.solve(nlp.jacobian(nlp.start).toarray(), nlp.values(nlp.start))
    _, table = logged(nlp)
    share = float(table[1]["alpha_pr"])
    assert share < 1
    assert share == pytest.approx(float(table[1]["step"]) / np.linalg.norm(whole), rel=0.01)
    assert float(table[-1]["alpha_pr"]) == 1


@pytest.mark.parametrize("curvature", [1, -1])
def test_the_log_shows_a_regularization_just_where_the_curvature_is_negative(curvature):
    def model(x):
        return curvature * casadi.sumsqr(x) + casadi.sum1(x**4), [casadi.sum1(x)]

    _, table = logged(Nlp(model, [0.1, 0.05, 0], (1, 1)))
    shown = [float(row["lg(rg)"]) for row in table if row["lg(rg)"] != "-"]
    assert bool(shown) == (curvature < 0)
    # At the start the Hessian is below −1.8 in every direction.
    assert not shown or shown[0] > math.log10(1.8)


def test_the_log_marks_restoration_and_names_each_new_attempt():
    """A disc and a half-plane that do not meet."""
    nlp = Nlp(lambda x: (x[0], [casadi.sumsqr(x), casadi.sum1(x)]), [2, 0], ([-INF, 3], [1, INF]))
    lines, table = logged(nlp)
    steps = []
    run(nlp.symbolic(), lambda each: steps.append((each.is_restoration, each.attempt)))
    marked = [row["iter"].endswith("r") for row in table]
    assert marked == [is_restoration for is_restoration, _ in steps]
    assert any(marked)
    assert not marked[1]
    announced = {line.removeprefix("Attempt: ") for line in lines if line.startswith("Attempt: ")}
    assert announced == {name for _, name in steps if name}
    assert announced >= {"interior point", "feasibility, beside the start"}
