"""Limits, callbacks, counts and warm starts of a constrained run."""

import io
from dataclasses import replace

import numpy as np
import pytest

from regqn_backend.errors import InputError
from regqn_backend.problem import Objective
from regqn_backend.status import Status
from support.constrained import hs71, oscillator, run
from support.objectives import Recorder

ALL = pytest.mark.parametrize("derivatives", ["jacobian", "products", "none"])


@ALL
@pytest.mark.parametrize("limit", [0, 1, 3])
def test_the_iteration_limit(limit, derivatives):
    nlp = hs71()
    result = run(nlp.problem(derivatives), max_iter=limit)
    assert (result.status, result.iterations) == (Status.ITERATION_LIMIT, limit)
    nlp.assert_consistent(result.solution)


@ALL
def test_the_evaluation_limit_wherever_it_falls(derivatives):
    nlp = hs71()
    needed = run(nlp.problem(derivatives)).counts.objective
    for limit in np.unique(np.linspace(1, needed, 15, dtype=int)):
        problem, value = nlp.problem(derivatives), Recorder(nlp.value)
        problem = replace(problem, objective=replace(problem.objective, value=value))
        result = run(problem, max_eval=limit)
        assert len(value.points) == result.counts.objective <= limit
        nlp.assert_consistent(result.solution)
        if result.status is not Status.EVALUATION_LIMIT:
            nlp.assert_optimal(result)


@ALL
def test_a_time_limit_of_zero_returns_the_start(derivatives):
    nlp = hs71()
    result = run(nlp.problem(derivatives), time_limit=0)
    assert result.status is Status.TIME_LIMIT
    assert (result.solution.x == nlp.start).all()
    nlp.assert_consistent(result.solution)


def test_a_limit_returns_the_progress_made():
    nlp = oscillator(30)
    start, early = (run(nlp.problem(), max_iter=limit).solution for limit in (0, 4))
    assert early.violation < start.violation / 100


@ALL
def test_calls_are_counted_and_stay_in_the_box(derivatives):
    nlp = hs71()
    values, jacobian = Recorder(nlp.values), Recorder(nlp.jacobian)
    changes = {"jacobian": jacobian} if derivatives == "jacobian" else {}
    result = run(nlp.problem(derivatives, values=values, **changes))
    assert result.counts.constraints == len(values.points)
    assert result.counts.jacobian == len(jacobian.points) or not changes
    assert values.stayed_within(*nlp.bounds)


def test_a_model_may_change_its_argument_and_reuse_its_output():
    nlp = hs71()

    def careless(function, shape):
        buffer = np.empty(shape)

        def call(x):
            buffer[...] = function(x)
            x[:] = np.nan
            return buffer

        return call

    jacobian = careless(lambda x: nlp.jacobian(x).toarray(), (2, 4))
    problem = nlp.problem(values=careless(nlp.values, 2), jacobian=jacobian)
    problem = replace(problem, objective=Objective(nlp.value, careless(nlp.gradient, 4)))
    assert (run(problem).solution.x == run(nlp.problem()).solution.x).all()


def test_the_callback_sees_every_iterate_and_can_stop():
    nlp, seen = hs71(), []

    def callback(progress):
        seen.append((progress.iteration, progress.violation, progress.solution()))
        return progress.iteration == 3

    result = run(nlp.problem(), callback)
    assert result.status is Status.STOPPED
    assert [iteration for iteration, _, _ in seen] == [0, 1, 2, 3]
    assert all(violation == solution.violation for _, violation, solution in seen)
    assert (result.solution.x == seen[-1][2].x).all()


def test_the_log_shows_the_violation():
    stream = io.StringIO()
    run(hs71().problem(), stream=stream, print_level=3, max_iter=0)
    assert "1.20e+01" in stream.getvalue()
    assert "Violated: row1 by 12." in stream.getvalue()


def test_a_start_at_the_solution_with_its_multipliers_takes_no_step():
    nlp = hs71()
    solution = run(nlp.problem()).solution
    nlp.start = solution.x
    result = run(nlp.problem(multipliers=solution.constraint_multipliers))
    nlp.assert_optimal(result)
    assert result.iterations == 0


@pytest.mark.parametrize("multipliers", [[1e9, -1e9], [-1e15, 1e15]])
@pytest.mark.parametrize("derivatives", ["jacobian", "products"])
def test_wild_multipliers_do_no_harm(multipliers, derivatives):
    nlp = hs71()
    nlp.assert_optimal(run(nlp.problem(derivatives, multipliers=np.array(multipliers))))


@pytest.mark.parametrize("derivatives", ["jacobian", "products"])
def test_a_warm_start_saves_iterations(derivatives):
    nlp = oscillator(14)
    first = run(nlp.problem(derivatives))
    nlp.bounds[0][0] = nlp.bounds[1][0] = 1.001
    cold = run(nlp.problem(derivatives))
    nlp.start = first.solution.x
    problem = nlp.problem(derivatives, multipliers=first.solution.constraint_multipliers)
    warm = run(problem, warm_start=first.warm_start)
    nlp.assert_optimal(warm)
    assert first.warm_start is not None
    assert warm.iterations < cold.iterations


def test_a_method_without_bounds_is_refused():
    with pytest.raises(InputError, match="does not accept bounds"):
        run(hs71().problem(), method="gcg")
