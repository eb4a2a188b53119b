"""A run on a problem with at most bounds: from the start to a status and the best point."""

import math
from contextlib import suppress

import numpy as np

from regqn_backend.box import Box
from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.errors import StopSolve
from regqn_backend.evaluator import Evaluator
from regqn_backend.loop import Move, Setup, descend
from regqn_backend.methods import build_strategy
from regqn_backend.monitor import Monitor
from regqn_backend.options import Options
from regqn_backend.point import Point
from regqn_backend.problem import Problem
from regqn_backend.result import Outcome, Solution
from regqn_backend.status import Status
from regqn_backend.stopping import Stagnation, StoppingTest, check_divergence
from regqn_backend.vectors import all_finite
from regqn_backend.warm_start import WarmStart


class BoundedRun:
    def __init__(
        self, problem: Problem, options: Options, box: Box, evaluator: Evaluator, monitor: Monitor
    ) -> None:
        self._problem = problem
        self._options = options
        self._box = box
        self._evaluator = evaluator
        self._monitor = monitor
        self._strategy = build_strategy(Setup(problem.start.size, options, evaluator, box))
        self._point: Point
        self._best: Point
        self._best_optimality = math.inf

    def run(self, warm_start: WarmStart | None) -> Outcome:
        if warm_start is not None and self._strategy.step.restore(warm_start):
            self._strategy.opening = None
        start = self._evaluator.evaluate(self._box.project(self._problem.start.copy()))
        self._point = self._best = start
        try:
            status, detail = self._iterate(start), ""
        except StopSolve as stop:
            status, detail = stop.status, stop.detail
        if status in (Status.SOLVED, Status.STOPPED):
            point = self._point
        elif self._best_optimality <= self._options.tol:
            status, detail, point = Status.SOLVED, "", self._best  # only the guard was unmet
        else:
            point = self._best_point()
        return Outcome(status, detail, self._solution(point), self._strategy.step.save())

    def _iterate(self, start: Point) -> Status:
        if not start.is_usable():
            noun = "gradient" if math.isfinite(start.value) else "objective"
            raise StopSolve(Status.NOT_FINITE, f"The {noun} is not finite at the start.")
        self._evaluator.start_clock()
        test = StoppingTest(self._options, self._evaluator, self._box, start)
        if test.is_met(start, self._record(start, None)):
            return Status.SOLVED
        self._monitor.check_iteration_limit()
        stagnation = Stagnation()
        for move in descend(self._strategy, self._evaluator, start):
            optimality = self._record(move.point, move)
            if test.is_met(move.point, optimality):
                return Status.SOLVED
            check_divergence(move.point, move.proposal.length, start, self._problem.names)
            if stagnation.has_set_in(move.point.value, optimality):
                break
            self._monitor.check_iteration_limit()
        return Status.STALLED

    def _record(self, point: Point, move: Move | None) -> float:
        optimality = self._box.optimality(point.x, point.gradient)
        self._point = point
        # Where rounding hides which value is lower, the smaller gradient decides.
        margin = ROUNDING_LEVEL * abs(point.value)
        gain = self._best.value - point.value
        if gain > margin or (gain >= -margin and optimality < self._best_optimality):
            self._best, self._best_optimality = point, optimality
        self._monitor.record(move, point.value, optimality, 0.0, lambda: self._solution(point))
        return optimality

    def _best_point(self) -> Point:
        """The best iterate, unless a trial or a probe was clearly lower."""
        best, lowest = self._best, self._evaluator.lowest
        if lowest is not None and lowest.value < best.value - ROUNDING_LEVEL * abs(best.value):
            with suppress(StopSolve):
                if not lowest.is_usable():
                    return best
            return lowest
        return best

    def _solution(self, point: Point) -> Solution:
        x, box = point.x.copy(), self._box
        gradient = point.gradient.copy() if point.has_gradient else np.full_like(x, np.nan)
        if not all_finite(gradient):
            return Solution(x, point.value, gradient, np.zeros_like(x), math.nan)
        multipliers = box.multipliers(x, gradient, self._options.tol)
        return Solution(x, point.value, gradient, multipliers, box.optimality(x, gradient))
