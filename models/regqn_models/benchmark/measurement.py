"""One solver on one problem. These functions run in the worker process."""

import time
from dataclasses import replace
from functools import lru_cache

import numpy as np

from regqn_models import collection
from regqn_models.benchmark.interfaces import Work, prepare
from regqn_models.benchmark.judge import Judge, Rules
from regqn_models.benchmark.race import prepare_race
from regqn_models.benchmark.records import Outcome, Run
from regqn_models.benchmark.selection import Reference
from regqn_models.benchmark.solvers import Solver

_load = lru_cache(maxsize=1)(Reference.load)
_warmed_up: set[tuple[str, bool, bool]] = set()


def dimensions(reference: Reference) -> tuple[int, int]:
    """Builds the problem for the runs that follow, and counts its variables and constraints."""
    arguments = _load(reference).arguments
    return arguments["x0"].size, arguments["lbg"].size


def measure(run: Run, reference: Reference, solver: Solver, rules: Rules) -> Run:
    """A copy of `run` with the results filled in."""
    problem = _load(reference)
    judge = Judge(problem, rules.tolerance, rules.race)
    has_bounds = np.isfinite([problem.arguments["lbx"], problem.arguments["ubx"]]).any()
    if not solver.accepts(bounds=bool(has_bounds), constraints=judge.constrained):
        return replace(run, outcome=Outcome.UNSUPPORTED)
    _warm_up(solver, judge.constrained, rules.race)

    began = time.perf_counter()
    solve = (prepare_race if rules.race else prepare)(problem, solver, judge, rules)
    prepared = time.perf_counter()
    with np.errstate(all="ignore"):
        work = solve()
    seconds = time.perf_counter() - prepared - judge.seconds
    if rules.race:
        outcome = _race_outcome(judge, work, prepared - began + seconds, rules)
    else:
        outcome = _outcome(judge, work, seconds, rules)
    return replace(
        run,
        outcome=outcome,
        functions=work.functions,
        gradients=work.gradients,
        hessians=work.hessians,
        seconds=round(seconds, 6),
        setup_seconds=round(prepared - began, 6),
        objective=judge.objective,
        error=judge.error,
        message="" if outcome is Outcome.SOLVED else work.message,
        iterations=work.iterations,
    )


def _outcome(judge: Judge, work: Work, seconds: float, rules: Rules) -> Outcome:
    evaluations = max(work.functions, work.gradients)
    # Ipopt cannot limit its evaluations, so it may pass the test with more than were allowed.
    if judge.passed and evaluations <= rules.evaluations:
        return Outcome.SOLVED
    if work.claims_success and not judge.passed:
        return Outcome.FALSE_SUCCESS
    if evaluations >= rules.evaluations:
        return Outcome.EVALUATION_LIMIT
    return Outcome.TIME_LIMIT if seconds + judge.seconds >= rules.seconds else Outcome.FAILED


def _race_outcome(judge: Judge, work: Work, total_seconds: float, rules: Rules) -> Outcome:
    if work.claims_success and not judge.passed:
        return Outcome.FALSE_SUCCESS
    if total_seconds >= rules.seconds:
        return Outcome.TIME_LIMIT
    # A user throws away a good point if the solver says that it failed.
    return Outcome.SOLVED if work.claims_success else Outcome.FAILED


def _warm_up(solver: Solver, constrained: bool, race: bool) -> None:
    """Solves a tiny problem, so that loading a solver's code is not charged to its first run."""
    if (solver.name, constrained, race) not in _warmed_up:
        problem = collection.load("HAGER1" if constrained else "TRIDIA", 5).casadi()
        rules = Rules(evaluations=20)
        judge = Judge(problem, rules.tolerance)
        (prepare_race if race else prepare)(problem, solver, judge, rules)()
        _warmed_up.add((solver.name, constrained, race))
