"""Solvers at their own endings, judged from outside."""

import time
from dataclasses import replace

import casadi
import numpy as np
import pytest

import regqn_models
from regqn_models.benchmark import campaign, measurement
from regqn_models.benchmark.command import main
from regqn_models.benchmark.judge import Judge, Rules
from regqn_models.benchmark.records import Outcome, Run, read_runs
from regqn_models.benchmark.selection import Reference
from regqn_models.benchmark.solvers import parse_solvers
from regqn_models.problem import Problem, Rows

RULES = Rules(seconds=60.0, race=True)


def race(name, solver, rules=RULES):
    blank = Run("collection", name, solver, "", rules.tolerance, command="race")
    reference = Reference("collection", name, (40,))
    return measurement.measure(blank, reference, *parse_solvers([solver]), rules)


@pytest.mark.parametrize("name", ["VANDERPOL", "SPRINGNET"])
@pytest.mark.parametrize(
    ("solver", "plugin", "settings"),
    [
        ("auto", "regqn", {}),
        ("auto:probes=false", "regqn", {"probes": False}),
        ("ipopt-exact", "ipopt", {"bound_relax_factor": 0}),
    ],
)
def test_a_run_is_the_solve_that_a_user_would_get(name, solver, plugin, settings):
    nlp, arguments = regqn_models.load(name, 40).casadi()
    function = casadi.nlpsol("solver", plugin, nlp, {plugin: settings})
    objective, stats = float(function(**arguments)["f"]), function.stats()
    run = race(name, solver)
    assert run.outcome is Outcome.SOLVED
    assert (run.iterations, run.gradients) == (stats["iter_count"], stats["n_call_nlp_grad_f"])
    assert run.objective == pytest.approx(objective, rel=1e-12)


def test_both_the_solver_and_the_test_must_accept_the_point():
    lax = "tol=1e9,dual_inf_tol=1e9,constr_viol_tol=1e9,compl_inf_tol=1e9"
    assert race("VANDERPOL", f"ipopt-exact:{lax}").outcome is Outcome.FALSE_SUCCESS
    run = race("VANDERPOL", "ipopt-exact:tol=1e-30,max_iter=30,acceptable_iter=0")
    assert (run.outcome, run.error < RULES.tolerance) == (Outcome.FAILED, True)


def test_building_the_solver_counts_against_the_time_limit(monkeypatch):
    build = casadi.nlpsol
    monkeypatch.setattr(casadi, "nlpsol", lambda *given: time.sleep(0.2) or build(*given))
    run = race("HAGER1", "ipopt-exact", replace(RULES, seconds=0.2))
    assert (run.outcome, run.setup_seconds >= 0.2) == (Outcome.TIME_LIMIT, True)


def test_solving_again_leaves_out_the_set_up(monkeypatch):
    build = casadi.nlpsol
    monkeypatch.setattr(casadi, "nlpsol", lambda *given: time.sleep(0.5) or build(*given))
    run = race("HAGER1", "ipopt-exact")
    assert 0 < run.repeat_seconds < 0.5 <= run.setup_seconds
    assert run.repeat_seconds != run.seconds
    monkeypatch.setattr(measurement, "_LONGEST_REPEATED", 0.0)
    run = race("HAGER1", "ipopt-exact")
    assert run.repeat_seconds == run.seconds


def test_a_run_that_must_be_killed_is_out_of_time(monkeypatch):
    monkeypatch.setattr(campaign, "_GRACE_SECONDS", 0.0)
    references, solvers = [Reference("collection", "HAGER1", (999,))], parse_solvers(["auto"])
    [run] = campaign.run_all(references, solvers, replace(RULES, seconds=1e-6))
    assert (run.outcome, run.message[:6]) == (Outcome.TIME_LIMIT, "Killed")


@pytest.mark.parametrize(
    ("slack", "multiplier", "error"),
    [(1e-3, 1e-3, 1e-5), (1e-5, 1.0, 1e-5), (0.5, 1e-3, 1e-3), (-1e-3, 1e-3, 1e-3)],
)
def test_complementarity_may_hold_as_a_product_but_feasibility_may_not(slack, multiplier, error):
    rows = Rows(lambda x, _: x, 1, -np.inf, 1.0)
    problem = Problem(np.zeros(1), lambda x, _: -multiplier * x[0], rows=rows).casadi()
    judge = Judge(problem, 1e-4, race=True)
    assert judge.test(np.array([1 - slack]), np.array([multiplier])) == (error < 1e-4)
    assert judge.error == pytest.approx(error)


def test_the_command_writes_a_file_from_which_report_gives_the_same_summary(tmp_path, capsys):
    path = str(tmp_path / "race.csv")
    assert main(["race", "--problems", "HAGER1:21", "--csv", path, "--details"]) == 0
    output = capsys.readouterr().out
    runs = read_runs(tmp_path / "race.csv")
    assert [(run.solver, run.solved) for run in runs] == [("auto", True), ("ipopt-exact", True)]
    assert main(["report", path, "--details"]) == 0
    report = capsys.readouterr().out
    assert "time with set-up" in report
    assert report in output
