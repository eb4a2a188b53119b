"""A run on a problem with at most bounds: from the start to a status and the best point."""

import math
from contextlib import suppress
from enum import Enum, auto
from itertools import count

import numpy as np

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.derivative_check import check_gradient
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.evaluation.noise import NOISE_BAND, SmoothedOracle, noise_level
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import all_finite
from regqn_backend.loop import Move, Setup, descend
from regqn_backend.methods import build_strategy
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Outcome, Solution
from regqn_backend.run.diagnosis import check_last_step, diagnose_stall
from regqn_backend.run.divergence import Divergence
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.start import describe_unusable, nudge_start
from regqn_backend.run.stopping import PATIENCE, Stagnation, StoppingTest
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

MAX_DESCENTS = 20
FIRST_AUDIT = 256  # a long descent has its gradient checked at this step and each doubling
PATIENCE_WITH_DIFFERENCES = 20  # an iteration costs n evaluations or more


class Ending(Enum):
    """Why a descent ended."""

    MET = auto()  # the gradient, as computed, passes the stopping test
    OUTGROWN = auto()  # the differences have become too coarse
    STALLED = auto()


class BoundedRun:
    """One descent, as a rule. More follow when finer differences or smoothed values can help."""

    def __init__(
        self, problem: Problem, options: Options, box: Box, evaluator: Evaluator, monitor: Monitor
    ) -> None:
        self._problem = problem
        self._options = options
        self._box = box
        self._evaluator = evaluator
        self._differences = evaluator.differences
        self._monitor = monitor
        self._strategy = build_strategy(Setup(problem.start.size, options, evaluator, box))
        self._test: StoppingTest
        self._divergence: Divergence
        self._point: Point
        self._best: Point
        self._best_optimality = math.inf
        self._noise = 0.0  # known only after a stall or a calibration

    def run(self, warm_start: WarmStart | None) -> Outcome:
        self._restore(warm_start)
        start = self._problem.start
        if self._box.bounded:
            start = self._box.project(start.copy())
        self._point = self._best = self._evaluator.evaluate(start)
        try:
            self._iterate()
            status, detail = Status.SOLVED, ""
        except StopSolve as stop:
            status, detail = stop.status, stop.detail
        point = self._point if status in (Status.SOLVED, Status.STOPPED) else self._lowest(status)
        return Outcome(status, detail, self._solution(point), self._strategy.step.save())

    def _restore(self, warm_start: WarmStart | None) -> None:
        if warm_start is not None and self._strategy.step.restore(warm_start):
            self._strategy.opening = None

    def _iterate(self) -> None:
        """Returns only when the current point has earned success."""
        ending = Ending.MET if self._begin() else self._descend(None)
        value = optimality = math.inf  # where the previous descent ended
        for descents in count(1):
            if ending is Ending.STALLED:
                self._point = self._best
                self._divergence.check_stall(self._point)
            if self._differences is not None:
                if self._calibrate():
                    return
            elif ending is Ending.MET:
                return
            else:
                self._examine_stall(first=descents == 1)
            gain = value - self._best.value
            helped = gain > self._margin(self._best) or self._best_optimality < optimality / 2
            value, optimality = self._best.value, self._best_optimality
            if not (helped and optimality and descents < MAX_DESCENTS):
                break
            ending = self._descend_again(ending)
        if self._is_within_tolerance() and not (helped and optimality):
            self._point = self._best  # rounding keeps the run from meeting the guard as well
        else:
            raise self._stall()

    def _begin(self) -> bool:
        """Settles the start; returns whether it passes the stopping test."""
        evaluator, box, names = self._evaluator, self._box, self._problem.names
        start = self._point = self._best = nudge_start(evaluator, self._point, box)
        if not start.is_usable():
            raise StopSolve(Status.NOT_FINITE, describe_unusable(start, names))
        evaluator.start_clock()
        self._test = StoppingTest(self._options, evaluator, box, start)
        self._divergence = Divergence(evaluator, box, start, names)
        optimality = self._record(start, None)
        if self._options.check_derivatives and self._differences is None:
            check_gradient(evaluator.sample, start, box, names)
        return self._test.is_met(start, optimality)

    def _descend(self, smoothed: SmoothedOracle | None) -> Ending:
        differences = self._differences
        stagnation = Stagnation(PATIENCE if differences is None else PATIENCE_WITH_DIFFERENCES)
        self._monitor.check_iteration_limit()
        if smoothed:
            moves = descend(self._strategy, smoothed, smoothed.iterate)
        else:
            moves = descend(self._strategy, self._evaluator, self._point)
        exact = differences is None and not smoothed
        for steps, move in enumerate(moves, 1):
            previous = self._point.value
            point = smoothed.accept(move.point) if smoothed else move.point
            optimality = self._record(point, move)
            if self._is_met(point, optimality):
                if exact:
                    self._confirm(previous, move)
                return Ending.MET
            if exact and steps >= FIRST_AUDIT and steps.bit_count() == 1:
                self._confirm(previous, move)
            self._divergence.check(point, move.proposal.length)
            if differences and differences.are_outgrown(point.x, move.proposal.length, optimality):
                return Ending.OUTGROWN
            if stagnation.has_set_in(point.value, optimality):
                break
            self._monitor.check_iteration_limit()
        return Ending.STALLED

    def _descend_again(self, ending: Ending) -> Ending:
        """With a fresh control. The pairs carry over, unless a stall has filled them with noise."""
        pairs = None if ending is Ending.STALLED else self._strategy.step.save()
        smoothed = SmoothedOracle(self._evaluator, self._point, self._noise)
        del self._strategy  # the old store goes before the new one comes
        self._strategy = build_strategy(
            Setup(self._point.x.size, self._options, smoothed, self._box)
        )
        self._restore(pairs)
        return self._descend(smoothed)

    def _confirm(self, previous_value: float, move: Move) -> None:
        """A wrong gradient can vanish or crawl. A limit that cuts this check short is ignored."""
        names, tolerance = self._problem.names, self._options.tol
        try:
            check_last_step(self._evaluator, previous_value, move, self._box, names, tolerance)
        except StopSolve as stop:
            if stop.status is Status.WRONG_GRADIENT:
                raise

    def _examine_stall(self, first: bool) -> None:
        point, evaluator = self._point, self._evaluator
        if first:
            diagnose_stall(evaluator, point, self._box, self._problem.names)
        self._noise = noise_level(evaluator.sample, point.x, point.value, self._box)

    def _calibrate(self) -> bool:
        """Replaces the current gradient by a finer one; returns whether that proves success."""
        assert self._differences is not None
        point = self._evaluator.calibrate(self._point, self._test.target(self._point) / 10)
        if not point.is_usable():
            raise StopSolve(Status.NOT_FINITE, "The objective is not finite around the last point.")
        self._noise = self._differences.noise
        # Earlier points were ranked by coarser gradients.
        self._point = self._best = point
        self._best_optimality = self._box.optimality(point.x, point.gradient)
        return self._is_met(point, self._best_optimality) and self._is_within_tolerance()

    def _is_met(self, point: Point, optimality: float) -> bool:
        return self._test.is_met(point, optimality) and not self._test.is_running_away(point)

    def _is_within_tolerance(self) -> bool:
        """Whether the best point meets `tol`, whatever the error of its differences."""
        if self._differences is None:
            return self._best_optimality <= self._options.tol
        return self._differences.worst_optimality(self._best) <= self._options.tol

    def _stall(self) -> StopSolve:
        point, differences, names = self._best, self._differences, self._problem.names
        detail = f"The optimality is {self._best_optimality:.2g}."
        if differences is not None:
            diagnose_stall(self._evaluator, point, self._box, names, differences.error)
            if differences.error > self._best_optimality / 100:
                detail += " " + differences.describe_error(names)
        return StopSolve(Status.STALLED, detail)

    def _record(self, point: Point, move: Move | None) -> float:
        optimality = self._box.optimality(point.x, point.gradient)
        self._point = point
        # Where rounding hides which value is lower, the smaller gradient decides.
        margin, gain = self._margin(point), self._best.value - point.value
        if gain > margin or (gain >= -margin and optimality < self._best_optimality):
            self._best, self._best_optimality = point, optimality
        self._monitor.record(move, point.value, optimality, 0.0, lambda: self._solution(point))
        return optimality

    def _margin(self, point: Point) -> float:
        return ROUNDING_LEVEL * abs(point.value) + NOISE_BAND * self._noise

    def _lowest(self, status: Status) -> Point:
        """The best iterate, unless a trial or a probe was clearly lower."""
        best, lowest, sample = self._best, self._evaluator.lowest, self._evaluator.lowest_sample
        if status is Status.EVALUATION_LIMIT and lowest and sample and sample.value < lowest.value:
            lowest = sample  # the budget may have gone on differences alone
        if lowest is not None and lowest.value < best.value - self._margin(best):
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
