"""The backend's entry point."""

from dataclasses import replace
from typing import TextIO

import numpy as np

from regqn_backend.constrained.run import ReducedRun
from regqn_backend.constrained.standard_form.simple_constraints import ConstraintSplit
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Callback, Result
from regqn_backend.run.bounded import run_bounded
from regqn_backend.run.log_file import open_log
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.objective_factor import scale_objective, unscaled
from regqn_backend.run.validation import (
    describe_bad_start,
    validate,
    without_huge_bounds,
    without_unusable_multipliers,
)
from regqn_backend.status import Status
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
    validate(problem, warm_start, with_start=not options.has_ipopts_meaning)
    problem = without_unusable_multipliers(without_huge_bounds(problem, options), options)
    if options.has_ipopts_meaning and describe_bad_start(problem):
        # Ipopt moves an infinite start into its bounds, and reports what is left as a status.
        box = Box(problem.start.size, problem.lower, problem.upper)
        problem = replace(problem, start=box.project(problem.start.copy()))
        if cause := describe_bad_start(problem):
            return _not_started(problem, options, stream, cause)
    if options.nlp_scaling_method == "user-scaling" and problem.scaling is None:
        options = replace(options, nlp_scaling_method="none")
    factor = options.obj_scaling_factor
    if factor != 1:
        problem, options, callback = scale_objective(problem, options, callback)
    rows, bounds = problem.constraints, None
    if rows is not None and rows.lower.size:
        bounds = ConstraintSplit(problem, rows, options.constr_viol_tol)
    box = bounds.box if bounds else Box(problem.start.size, problem.lower, problem.upper)
    evaluator = Evaluator(problem.objective, box, options, problem.is_symbolic)
    log = open_log(problem, options, stream)
    # Overflow in a distant trial is expected, and is caught by the tests for finite values.
    with np.errstate(all="ignore"), evaluator:
        log.heading()
        if bounds:
            run = ReducedRun(problem, options, bounds, evaluator, log, callback)
            monitor, outcome = run.monitor, run.run(warm_start)
        else:
            monitor = Monitor(options, evaluator, log, callback)
            outcome = run_bounded(problem, options, box, evaluator, monitor, warm_start)
    feasible = outcome.feasible
    if feasible is None:
        feasible = outcome.solution.violation <= options.constr_viol_tol
    result = Result(
        status=outcome.status,
        message=outcome.status.explain(outcome.detail),
        solution=unscaled(outcome.solution, factor),
        feasible=feasible or outcome.status.is_success,
        iterations=monitor.iterations,
        counts=evaluator.counts,
        seconds=evaluator.elapsed,
        warm_start=outcome.warm_start,
        conflicts=outcome.conflicts,
    )
    log.summary(result)
    return result


def _not_started(problem: Problem, options: Options, stream: TextIO | None, cause: str) -> Result:
    status, constraints = Status.NOT_FINITE, problem.constraints
    count = 0 if constraints is None else constraints.lower.size
    result = Result.without_a_run(status, status.explain(cause), problem.start, count)
    log = open_log(problem, options, stream)
    log.heading()
    log.summary(result)
    return result
