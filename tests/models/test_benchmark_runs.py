"""The stopping test, the counts and the worker process."""

import os
import time
from contextlib import closing

import casadi
import numpy as np
import pytest
import scipy.optimize

import regqn_models
from regqn_models.benchmark import measurement
from regqn_models.benchmark.campaign import run_all
from regqn_models.benchmark.interfaces import Work
from regqn_models.benchmark.judge import Judge, Rules
from regqn_models.benchmark.records import Outcome, Run
from regqn_models.benchmark.selection import Reference
from regqn_models.benchmark.solvers import parse_solvers
from regqn_models.benchmark.worker import Worker, WorkerFailure
from regqn_models.problem import Problem, Rows


def measure(name, solver, **rules):
    blank = Run("collection", name, solver, "", Rules.tolerance)
    reference = Reference("collection", name, (40,))
    return measurement.measure(blank, reference, *parse_solvers([solver]), Rules(**rules))


def distance_to_three(**keywords):
    return Problem(np.zeros(1), lambda x, _: (x[0] - 3) ** 2, **keywords).casadi()


@pytest.mark.parametrize(("x", "error"), [(1.0, 0.0), (0.5, 0.5), (-9.0, 10.0), (1.5, 0.5)])
def test_the_error_with_bounds_is_the_projected_gradient(x, error):
    judge = Judge(distance_to_three(upper=1.0), 1e-4)
    assert judge.test(np.array([x]), np.empty(0)) == (error == 0)
    assert judge.error == error


@pytest.mark.parametrize(
    ("x", "multiplier", "error"),
    [
        (1.0, 4.0, 0.0),
        (1.0, 3.0, 1.0),  # not stationary
        (3.0, 0.0, 2.0),  # infeasible
        (0.5, 5.0, 0.5),  # stationary only through the multiplier of an inactive row
        (-1.0, 8.0, 2.0),  # at the lower side, with the sign of the upper
    ],
)
def test_the_error_with_constraints_covers_all_optimality_conditions(x, multiplier, error):
    judge = Judge(distance_to_three(rows=Rows(lambda x, _: x, 1, -1.0, 1.0)), 1e-4)
    assert judge.test(np.array([x]), np.array([multiplier])) == (error == 0)
    assert judge.error == error


@pytest.mark.parametrize("f", [np.nan, -np.inf, 10.0])
def test_a_stationary_point_fails_if_it_is_not_finite_or_above_the_start(f):
    assert not Judge(distance_to_three(), 1e-4).test_evaluated(np.ones(1), f, np.zeros(1))


def test_counts_end_at_the_first_point_that_passes():
    problem = regqn_models.load("WOODS", 40)
    nlp, _ = problem.casadi()
    function = casadi.Function("f", [nlp["x"]], [nlp["f"], casadi.gradient(nlp["f"], nlp["x"])])
    largest = []

    def objective(x):
        f, gradient = (value.full().ravel() for value in function(x))
        largest.append(np.abs(gradient).max())
        return f[0], gradient

    options = {"ftol": 0, "gtol": 1e-9}
    scipy.optimize.minimize(objective, problem.start, jac=True, method="L-BFGS-B", options=options)
    first = 1 + np.argmax(np.array(largest) <= Rules.tolerance)
    run = measure("WOODS", "scipy")
    assert run.functions == run.gradients == first < len(largest)


@pytest.mark.parametrize("solver", ["auto", "scipy", "ipopt-lbfgs", "ipopt-exact"])
@pytest.mark.parametrize("name", ["TRIDIA", "BIGGSB1", "HAGER1"])
def test_each_solver_reaches_the_known_optimum(name, solver):
    run = measure(name, solver)
    if (name, solver) == ("HAGER1", "scipy"):
        assert run.outcome is Outcome.UNSUPPORTED
        return
    assert run.outcome is Outcome.SOLVED
    assert run.objective == pytest.approx(regqn_models.load(name, 40).optimum, abs=1e-3)
    assert min(run.functions, run.gradients, run.seconds) > 0
    assert (run.hessians > 0) == (solver == "ipopt-exact")


def test_ipopt_is_stopped_by_the_test_and_not_by_its_own():
    assert Rules.tolerance / 10 < measure("TRIDIA", "ipopt-lbfgs").error <= Rules.tolerance
    strict = measure("TRIDIA", "ipopt-lbfgs:tol=1e-14")
    assert strict.gradients == measure("TRIDIA", "ipopt-lbfgs").gradients


@pytest.mark.parametrize("solver", ["auto", "scipy", "ipopt-lbfgs"])
def test_limits(solver):
    assert measure("FLETCHCR", solver, evaluations=10).outcome is Outcome.EVALUATION_LIMIT
    assert measure("FLETCHCR", solver, seconds=1e-6).outcome is Outcome.TIME_LIMIT


def test_options_reach_the_solvers():
    for solver in "reg-lbfgs", "scipy", "ipopt-lbfgs":
        short, long = (measure("TRIDIA", f"{solver}:memory={memory}") for memory in (1, 30))
        assert short.gradients != long.gradients
    assert measure("TRIDIA", "auto:max_iter=2").outcome is Outcome.FAILED


def test_a_claim_of_success_is_not_believed(monkeypatch):
    monkeypatch.setattr(measurement, "prepare", lambda *_: lambda: Work(1, 1, 0, True, "Done."))
    run = measure("TRIDIA", "auto")
    assert (run.outcome, run.message) == (Outcome.FALSE_SUCCESS, "Done.")


def test_the_worker_outlives_an_error_a_crash_and_a_hang():
    calls = [
        (int, "x", 60, Outcome.ERROR, "ValueError"),
        (time.sleep, 60, 0.1, Outcome.HUNG, "Killed"),
        (os._exit, 7, 60, Outcome.CRASHED, "code 7"),
    ]
    with closing(Worker()) as worker:
        for function, argument, seconds, outcome, words in calls:
            with pytest.raises(WorkerFailure, match=words) as failure:
                worker.call(function, argument, seconds=seconds)
            assert failure.value.outcome is outcome
        assert worker.call(abs, -2, seconds=60) == 2


def test_a_failing_problem_or_run_does_not_end_the_benchmark():
    references = [Reference("collection", "WOODS", (size,)) for size in (1, 8)]
    runs = list(run_all(references, parse_solvers(["scipy:colour=3", "scipy"]), Rules()))
    assert [run.outcome for run in runs] == [Outcome.ERROR] * 3 + [Outcome.SOLVED]
    assert "size of WOODS" in runs[0].message
    assert "colour" in runs[2].message
