"""One solver on one problem. These functions run in the worker process."""

import time
from collections.abc import Callable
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

# A longer solve stands for its own repeat, which could outlast the wait for the worker.
_LONGEST_REPEATED = 5.0  # seconds

_load = lru_cache(maxsize=1)(Reference.load)
_warmed_up: set[tuple[str, bool, bool]] = set()


def dimensions(reference: Reference) -> tuple[int, int]:
    """Builds the problem for the runs that follow, and counts its variables and constraints."""
    arguments = _load(reference).arguments
    return arguments["x0"].size, arguments["lbg"].size


def measure(run: Run, reference: Reference, solver: Solver, rules: Rules) -> Run:
    """A copy of `run` with the results filled in."""
    problem, ipopt = _load(reference), reference.ipopt_options()
    judge = Judge(problem, rules.tolerance, rules.race, relative=reference.path is not None)
    has_bounds = np.isfinite([problem.arguments["lbx"], problem.arguments["ubx"]]).any()
    if not solver.accepts(bounds=bool(has_bounds), constraints=judge.constrained):
        return replace(run, outcome=Outcome.UNSUPPORTED)
    _warm_up(solver, judge.constrained, rules.race)

    began = time.perf_counter()
    if rules.race:
        solve = prepare_race(problem, solver, judge, rules, ipopt)
    else:
        solve = prepare(problem, solver, judge, rules)
    setup_seconds = time.perf_counter() - began
    work, seconds = _timed(solve, judge)
    if rules.race:
        outcome = _race_outcome(judge, work, setup_seconds + seconds, rules)
    else:
        outcome = _outcome(judge, work, seconds, rules)
    run = replace(
        run,
        outcome=outcome,
        functions=work.functions,
        gradients=work.gradients,
        hessians=work.hessians,
        seconds=round(seconds, 6),
        setup_seconds=round(setup_seconds, 6),
        objective=judge.objective,
        error=judge.error,
        message="" if outcome is Outcome.SOLVED else work.message,
        iterations=work.iterations,
    )
    if rules.race and run.solved:
        again = seconds if seconds > _LONGEST_REPEATED else _timed(solve, judge)[1]
        run.repeat_seconds = round(again, 6)
    return run


def _timed(solve: Callable[[], Work], judge: Judge) -> tuple[Work, float]:
    """By the wall clock, less the judge's time. The processor's clock can tick in milliseconds."""
    began, judged = time.perf_counter(), judge.seconds
    with np.errstate(all="ignore"):
        work = solve()
    return work, time.perf_counter() - began - (judge.seconds - judged)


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
