"""The backend's entry point."""

from dataclasses import replace
from functools import partial
from typing import TextIO

import numpy as np

from regqn_backend.augmented_lagrangian.few_constraints import (
    FewConstraintsSearch,
    has_few_constraints,
)
from regqn_backend.augmented_lagrangian.search import MultiplierSearch
from regqn_backend.constrained.run import (
    contradiction,
    first_evaluation,
    report_violations,
    restored,
    run_search,
)
from regqn_backend.constrained.search import ConstrainedSearch
from regqn_backend.constrained.standard_form.kkt import TooLarge
from regqn_backend.constrained.standard_form.model import Model
from regqn_backend.constrained.standard_form.simple_constraints import ConstraintSplit
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.linear.reuse import Reuse
from regqn_backend.loop import Setup
from regqn_backend.methods import build_strategy
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Callback, Outcome, Result, with_multipliers
from regqn_backend.run.bounded import run_bounded
from regqn_backend.run.log_file import open_log
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.objective_factor import scale_objective, unscaled, unscaling
from regqn_backend.run.validation import (
    describe_bad_start,
    validate,
    with_stored_multipliers,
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
    record: Callback | None = None,
    stream: TextIO | None = None,
    warm_start: WarmStart | None = None,
) -> Result:
    """Minimizes the problem. Bad input raises `InputError`; every other ending is a result.

    `record` sees each iterate before the user's `callback`, and cannot stop the run.
    """
    validate(problem, warm_start, with_start=not options.has_ipopts_meaning)
    if warm_start is not None:
        problem = with_stored_multipliers(problem, warm_start)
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
        problem, options = scale_objective(problem, options)
        callback, record = (each and unscaling(each, factor) for each in (callback, record))
    rows, bounds, reuse = problem.constraints, None, Reuse(problem.analyses)
    if rows is not None and rows.lower.size:
        bounds = ConstraintSplit(problem, rows, options.constr_viol_tol, reuse)
    box = bounds.box if bounds else Box(problem.start.size, problem.lower, problem.upper)
    evaluator = Evaluator(problem.objective, box, options, problem.is_symbolic)
    log = open_log(problem, options, stream)
    monitor = Monitor(options, evaluator, log, callback, record)
    # Overflow in a distant trial is expected, and is caught by the tests for finite values.
    with np.errstate(all="ignore"), evaluator, reuse:
        log.heading()
        if bounds:
            model = Model(problem, options, bounds, evaluator, reuse)
            outcome = _with_constraints(problem, model, monitor, warm_start)
        else:
            outcome = run_bounded(problem, options, box, evaluator, monitor, warm_start)
    feasible = outcome.feasible
    if feasible is None:
        feasible = outcome.solution.violation <= options.constr_viol_tol
    solution, saved = unscaled(outcome.solution, factor), outcome.warm_start
    if bounds and (options.warm_start or not problem.is_symbolic):  # or else nobody reads it
        saved = with_multipliers(saved, solution)
    result = Result(
        status=outcome.status,
        message=outcome.status.explain(outcome.detail),
        solution=solution,
        feasible=feasible or outcome.status.is_success,
        iterations=monitor.iterations,
        counts=evaluator.counts,
        seconds=evaluator.elapsed,
        warm_start=saved,
        conflicts=outcome.conflicts,
    )
    log.summary(result)
    return result


def _with_constraints(
    problem: Problem, model: Model, monitor: Monitor, warm_start: WarmStart | None
) -> Outcome:
    if outcome := contradiction(model, problem.start):
        return outcome
    monitor.restore = partial(restored, model)
    if model.layout.count:
        outcome = _with_general_constraints(problem, model, monitor, warm_start)
    else:
        outcome = run_bounded(
            problem, model.options, model.box, model.evaluator, monitor, warm_start
        )
    restored(model, outcome.solution)
    report_violations(model, outcome)
    return outcome


def _with_general_constraints(
    problem: Problem, model: Model, monitor: Monitor, warm_start: WarmStart | None
) -> Outcome:
    """The table of attempts needs factors. Without them the augmented Lagrangian takes over."""
    is_named = model.options.method != "auto"
    if is_named:
        # A method that takes no bounds is refused before anything is evaluated.
        build_strategy(Setup(problem.start.size, model.options, model.evaluator, model.box))
        model.prefer_products()
    if isinstance(start := first_evaluation(model, problem.start), Outcome):
        return start
    cause = ""
    if not model.has_jacobian:
        cause = model.bounds.constraints.why_no_jacobian
    elif not is_named:
        try:
            is_large = has_few_constraints(model.layout.size, model.layout.count)
            kind = FewConstraintsSearch if is_large else ConstrainedSearch
            return run_search(kind, model, start, monitor, warm_start)
        except TooLarge:
            cause = "The factors of the KKT matrix would be too large."
    if notice := cause and f"{cause} So the augmented Lagrangian runs, on products.":
        monitor.log.note(notice)
    outcome = run_search(MultiplierSearch, model, start, monitor, warm_start)
    if not outcome.status.is_success:
        outcome.detail = f"{outcome.detail} {notice}".strip()
    return outcome


def _not_started(problem: Problem, options: Options, stream: TextIO | None, cause: str) -> Result:
    status, constraints = Status.NOT_FINITE, problem.constraints
    count = 0 if constraints is None else constraints.lower.size
    result = Result.without_a_run(status, status.explain(cause), problem.start, count)
    log = open_log(problem, options, stream)
    log.heading()
    log.summary(result)
    return result
