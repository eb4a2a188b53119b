"""A run on a problem with rows: solves what is left once the simple rows are bounds."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from regqn_backend.constrained.run import ConstrainedRun
from regqn_backend.constrained.sampling import Model
from regqn_backend.constrained.simple_rows import MAX_NAMED, RowBounds, violations
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Callback, Outcome, Progress, Solution
from regqn_backend.run.bounded import BoundedRun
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
        bounds: RowBounds,
        evaluator: Evaluator,
        log: Log,
        callback: Callback | None,
    ) -> None:
        self.monitor = Monitor(options, evaluator, log, callback and self._restoring(callback))
        self._problem = problem
        self._tolerance = options.constr_viol_tol
        self._bounds = bounds
        self._model = Model(bounds, evaluator, problem.names)
        self._run: ConstrainedRun | BoundedRun
        if bounds.general.size:
            self._run = ConstrainedRun(problem, options, self._model, self.monitor)
        else:
            self._run = BoundedRun(problem, options, bounds.box, evaluator, self.monitor)

    def run(self, warm_start: WarmStart | None) -> Outcome:
        if contradiction := self._bounds.contradiction():
            return Outcome(Status.INFEASIBLE, contradiction, self._restore(self._start()))
        outcome = self._run.run(warm_start)
        outcome.solution = self._restore(outcome.solution)
        if outcome.solution.violation > self._tolerance and outcome.status is not Status.UNBOUNDED:
            outcome.detail = f"{outcome.detail} {self._worst_rows(outcome.solution)}".strip()
            if outcome.status is Status.SOLVED:  # no float meets a simple row with a huge slope
                outcome.status = Status.STALLED
        return outcome

    def _restoring(self, callback: Callback) -> Callback:
        def restoring(progress: Progress) -> bool | None:
            reduced = progress.solution
            progress.solution = lambda: self._restore(reduced())
            return callback(progress)

        return restoring

    def _start(self) -> Solution:
        x = self._bounds.box.project(self._problem.start.copy())
        point = self._model.evaluator.evaluate(x)
        gradient = point.gradient if point.has_gradient else np.full_like(x, math.nan)
        multipliers = np.zeros(self._bounds.general.size)
        return Solution(
            x, point.value, gradient, np.zeros_like(x), math.nan, constraint_multipliers=multipliers
        )

    def _restore(self, solution: Solution) -> Solution:
        bounds = self._bounds
        if not (bounds.covers_all or solution.constraint_values.size):
            # Free rows, which no run has needed.
            values = np.full(bounds.constraints.lower.size, math.nan)
            with suppress(StopSolve):
                values = self._model.all_values(solution.x)
            solution = replace(solution, constraint_values=values)
        return bounds.restore(solution)

    def _worst_rows(self, solution: Solution) -> str:
        constraints, name = self._bounds.constraints, self._problem.names.constraint
        amounts = violations(solution.constraint_values, constraints.lower, constraints.upper)
        rows = np.flatnonzero(amounts > self._tolerance)
        worst = rows[np.argsort(-amounts[rows], kind="stable")[:MAX_NAMED]]
        listed = ", ".join(f"{name(int(row))} by {amounts[row]:.3g}" for row in worst)
        others = f", and {rows.size - worst.size} more" if rows.size > worst.size else ""
        return f"Violated: {listed}{others}."
