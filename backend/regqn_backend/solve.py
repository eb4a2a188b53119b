"""The backend's entry point."""

from typing import TextIO

import numpy as np

from regqn_backend.bounded_run import BoundedRun
from regqn_backend.box import Box
from regqn_backend.constrained.simple_rows import RowBounds
from regqn_backend.errors import InputError
from regqn_backend.evaluator import Evaluator
from regqn_backend.log import Log
from regqn_backend.monitor import Monitor
from regqn_backend.options import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Callback, Outcome, Progress, Result, Solution
from regqn_backend.status import Status
from regqn_backend.validation import validate
from regqn_backend.warm_start import WarmStart


def solve(
    problem: Problem,
    options: Options,
    *,
    callback: Callback | None = None,
    stream: TextIO | None = None,
    warm_start: WarmStart | None = None,
) -> Result:
    """Minimizes the problem. Bad input raises `InputError`; every other ending is a result."""
    validate(problem, warm_start)
    bounds = None
    if problem.constraints is not None and problem.constraints.lower.size:
        with np.errstate(all="ignore"):
            bounds = RowBounds(problem, problem.constraints, options.constr_viol_tol)
        if not bounds.covers_all:
            raise InputError("General constraints are not supported yet; only bounds are.")
        callback = callback and _restoring(callback, bounds)
    box = bounds.box if bounds else Box(problem.start.size, problem.lower, problem.upper)
    evaluator = Evaluator(problem.objective, box, options)
    log = Log(problem, options, stream)
    monitor = Monitor(options, evaluator, log, callback)
    # Overflow in a wild trial is expected, and is caught by the tests for finite values.
    with np.errstate(all="ignore"):
        run = BoundedRun(problem, options, box, evaluator, monitor)
        log.heading()
        if bounds and (contradiction := bounds.contradiction()):
            x = box.project(problem.start.copy())
            point = evaluator.evaluate(x)
            solution = Solution(x, point.value, np.full_like(x, np.nan), np.zeros_like(x), np.nan)
            outcome = Outcome(Status.INFEASIBLE, contradiction, solution)
        else:
            outcome = run.run(warm_start)
        if bounds:
            outcome.solution = bounds.restore(outcome.solution)
    result = Result(
        status=outcome.status,
        message=outcome.status.explain(outcome.detail),
        solution=outcome.solution,
        feasible=outcome.solution.violation <= options.constr_viol_tol,
        iterations=monitor.iterations,
        counts=evaluator.counts,
        seconds=evaluator.elapsed,
        warm_start=outcome.warm_start,
    )
    log.summary(result)
    return result


def _restoring(callback: Callback, bounds: RowBounds) -> Callback:
    def restoring(progress: Progress) -> bool | None:
        reduced = progress.solution
        progress.solution = lambda: bounds.restore(reduced())
        return callback(progress)

    return restoring
