"""A run on a problem with constraints, from its start to an outcome in the user's terms."""

import math
from contextlib import suppress

import numpy as np

from regqn_backend.constrained.certificates.conflicts import describe_conflicts, find_conflicts
from regqn_backend.constrained.certificates.diagnosis import check_derivatives, usable_start
from regqn_backend.constrained.iterate import bare_solution
from regqn_backend.constrained.search import ConstrainedSearch
from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.constrained.standard_form.simple_constraints import MAX_NAMED
from regqn_backend.errors import StopSolve
from regqn_backend.kernels.bounds import range_violations
from regqn_backend.problem import Vector
from regqn_backend.result import Outcome, Solution
from regqn_backend.run.driver import Driver
from regqn_backend.run.monitor import Monitor
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart


def first_evaluation(model: Model, x: Vector) -> Evaluation | Outcome:
    """Where a search can start, or else how the run ends."""
    start = model.evaluate(model.box.project(x.copy()))
    try:
        start = usable_start(model, start)
        if model.options.check_derivatives:
            model.evaluator.start_clock()
            check_derivatives(model, start)
    except StopSolve as stop:
        return Outcome(stop.status, stop.detail, bare_solution(start))
    return start


def run_search(
    kind: type[ConstrainedSearch],
    model: Model,
    start: Evaluation,
    monitor: Monitor,
    warm_start: WarmStart | None,
) -> Outcome:
    try:
        search = kind(model, start, warm_start)
    except StopSolve as stop:
        return Outcome(stop.status, stop.detail, bare_solution(start))
    model.evaluator.start_clock()
    try:
        outcome = Driver(search, model.options, monitor).run()
    finally:
        search.form.system.close()
    if outcome.status is Status.INFEASIBLE and (evidence := search.history.evidence):
        outcome.conflicts = tuple(find_conflicts(model, evidence))
        outcome.detail = describe_conflicts(outcome.conflicts)
    return outcome


def contradiction(model: Model, start: Vector) -> Outcome | None:
    """The outcome if the simple constraints alone cannot be met."""
    if not (found := model.bounds.contradiction()):
        return None
    point = model.evaluator.evaluate(x := model.box.project(start.copy()))
    gradient = point.gradient if point.has_gradient else np.full_like(x, math.nan)
    solution = Solution(x, point.value, gradient, np.zeros_like(x), math.nan)
    solution.constraint_multipliers = np.zeros(model.layout.count)
    return Outcome(Status.INFEASIBLE, found[0], restored(model, solution), conflicts=found[1])


def restored(model: Model, solution: Solution) -> Solution:
    """With the simple and the free constraints back among the others."""
    if not (model.layout.all_are_simple or solution.constraint_values.size):
        solution.constraint_values = np.full(model.bounds.constraints.lower.size, math.nan)
        with suppress(StopSolve):  # only free constraints are left, which no run has needed
            solution.constraint_values = model.all_values(solution.x)
    return model.bounds.restore(solution)


def report_violations(model: Model, outcome: Outcome) -> None:
    """Names the worst of them, unless the run has succeeded in spite of them."""
    options, constraints, solution = model.options, model.bounds.constraints, outcome.solution
    if solution.violation <= options.constr_viol_tol or outcome.status is Status.UNBOUNDED:
        return
    amounts = range_violations(solution.constraint_values, constraints.lower, constraints.upper)[0]
    rows = np.flatnonzero(amounts > options.constr_viol_tol)
    if outcome.status is Status.SOLVED:
        # No float meets a simple constraint with a huge slope. Only a given tolerance can mind.
        if "constr_viol_tol" not in options.given or np.isin(rows, model.general).all():
            return
        outcome.status, outcome.feasible = Status.STALLED, False
    worst = rows[np.argsort(-amounts[rows], kind="stable")[:MAX_NAMED]]
    listed = ", ".join(f"{model.names.constraint(int(row))} by {amounts[row]:.3g}" for row in worst)
    others = f", and {rows.size - worst.size} more" if rows.size > worst.size else ""
    outcome.detail = f"{outcome.detail} Violated: {listed}{others}.".strip()
