"""A run on a problem with constraints: solves what is left once the simple ones are bounds."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from regqn_backend.constrained.search import run_constrained
from regqn_backend.constrained.standard_form.model import Model
from regqn_backend.constrained.standard_form.simple_constraints import (
    MAX_NAMED,
    ConstraintSplit,
    violations,
)
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Callback, Outcome, Progress, Solution
from regqn_backend.run.bounded import run_bounded
from regqn_backend.run.log import Log
from regqn_backend.run.monitor import Monitor
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart


class ReducedRun:
    """Its outcome, and each solution that the callback asks for, is in the user's terms."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        bounds: ConstraintSplit,
        evaluator: Evaluator,
        log: Log,
        callback: Callback | None,
    ) -> None:
        self._problem = problem
        self._tolerance = options.constr_viol_tol
        self._bounds = bounds
        self._model = Model(bounds, evaluator, problem)
        self._options = options
        # The monitor must not refer to this object: a cycle would hold on to the model's buffers.
        self._restore = partial(_restore, bounds, self._model)
        restoring = callback and partial(_call_back, callback, self._restore)
        self.monitor = Monitor(options, evaluator, log, restoring)

    def run(self, warm_start: WarmStart | None) -> Outcome:
        problem, options, model, monitor = self._problem, self._options, self._model, self.monitor
        if contradiction := self._bounds.contradiction():
            detail, conflicts = contradiction
            solution = self._restore(self._start())
            return Outcome(Status.INFEASIBLE, detail, solution, conflicts=conflicts)
        if model.general.size:
            outcome = run_constrained(problem, options, self._bounds, model, monitor, warm_start)
        else:
            outcome = run_bounded(problem, options, model.box, model.evaluator, monitor, warm_start)
        outcome.solution = self._restore(outcome.solution)
        if outcome.solution.violation <= self._tolerance or outcome.status is Status.UNBOUNDED:
            return outcome
        if outcome.status is Status.SOLVED:
            if not self._misses_simple_constraint(outcome.solution):
                return outcome
            outcome.status, outcome.feasible = Status.STALLED, False
        outcome.detail = f"{outcome.detail} {self._worst_constraints(outcome.solution)}".strip()
        return outcome

    def _misses_simple_constraint(self, solution: Solution) -> bool:
        """No float meets one with a huge slope. Only a tolerance that the user gave can mind."""
        constraints = self._bounds.constraints
        amounts = violations(solution.constraint_values, constraints.lower, constraints.upper)
        amounts[self._model.general] = 0
        return "constr_viol_tol" in self._options.given and amounts.max() > self._tolerance

    def _start(self) -> Solution:
        x = self._bounds.box.project(self._problem.start.copy())
        point = self._model.evaluator.evaluate(x)
        gradient = point.gradient if point.has_gradient else np.full_like(x, math.nan)
        multipliers = np.zeros(self._bounds.general.size)
        return Solution(
            x, point.value, gradient, np.zeros_like(x), math.nan, constraint_multipliers=multipliers
        )

    def _worst_constraints(self, solution: Solution) -> str:
        constraints, name = self._bounds.constraints, self._problem.names.constraint
        amounts = violations(solution.constraint_values, constraints.lower, constraints.upper)
        rows = np.flatnonzero(amounts > self._tolerance)
        worst = rows[np.argsort(-amounts[rows], kind="stable")[:MAX_NAMED]]
        listed = ", ".join(f"{name(int(row))} by {amounts[row]:.3g}" for row in worst)
        others = f", and {rows.size - worst.size} more" if rows.size > worst.size else ""
        return f"Violated: {listed}{others}."


def _restore(bounds: ConstraintSplit, model: Model, solution: Solution) -> Solution:
    if not (bounds.covers_all or solution.constraint_values.size):
        # Free constraints, which no run has needed.
        values = np.full(bounds.constraints.lower.size, math.nan)
        with suppress(StopSolve):
            values = model.all_values(solution.x)
        solution = replace(solution, constraint_values=values)
    return bounds.restore(solution)


def _call_back(
    callback: Callback, restore: Callable[[Solution], Solution], progress: Progress
) -> bool | None:
    reduced = progress.solution
    progress.solution = lambda: restore(reduced())
    return callback(progress)
