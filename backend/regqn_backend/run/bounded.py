"""The search on a problem with at most bounds."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.derivative_check import check_gradient
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.evaluation.noise import SmoothedOracle, measure_noise, noise_level
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import all_finite
from regqn_backend.loop import Move, Setup, Strategy
from regqn_backend.methods import build_strategy
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Names, Problem
from regqn_backend.result import Outcome, Solution
from regqn_backend.run.descent import Descent
from regqn_backend.run.diagnosis import check_last_step, diagnose_stall
from regqn_backend.run.divergence import Runaway
from regqn_backend.run.driver import Driver, value_margin
from regqn_backend.run.gradient_terms import GradientTerms
from regqn_backend.run.iterate import Iterate, Stride
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.stagnation import PATIENCE
from regqn_backend.run.start import describe_unusable, nudge_start
from regqn_backend.run.stopping import OptimalityTest
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

FIRST_AUDIT = 256  # a long descent has its gradient checked at this step and each doubling
PATIENCE_WITH_DIFFERENCES = 20  # an iteration costs n evaluations or more
ERROR_BAND = 4.0  # deviations of its noise by which a derivative may be off


def run_bounded(
    problem: Problem,
    options: Options,
    box: Box,
    evaluator: Evaluator,
    monitor: Monitor,
    warm_start: WarmStart | None,
) -> Outcome:
    setup = Setup(problem.start.size, options, evaluator, box)
    strategy = _strategy(setup, warm_start)  # first, as it may refuse the storage
    start = evaluator.evaluate(box.project(problem.start.copy()) if box.bounded else problem.start)
    try:
        start = nudge_start(evaluator, start, box)
        if not start.is_usable():
            raise StopSolve(Status.NOT_FINITE, describe_unusable(start, problem.names))
        evaluator.start_clock()
        if options.check_derivatives and evaluator.differences is None:
            check_gradient(evaluator.sample, start, box, problem.names)
    except StopSolve as stop:
        solution = _solution(_lowest(evaluator, start, 0.0, stop.status), box, options)
        return Outcome(stop.status, stop.detail, solution, strategy.step.save())
    search = BoundedSearch(setup, evaluator, problem.names, strategy, start)
    del strategy  # a restart frees the old store before it makes a new one
    return Driver(search, options, monitor).run()


@dataclass
class BoundedRun:
    """`run_bounded`, as `ReducedRun` calls it."""

    problem: Problem
    options: Options
    box: Box
    evaluator: Evaluator
    monitor: Monitor

    def run(self, warm_start: WarmStart | None) -> Outcome:
        return run_bounded(
            self.problem, self.options, self.box, self.evaluator, self.monitor, warm_start
        )


class BoundedSearch:
    """The `Search` that descends by one of the table's methods."""

    def __init__(
        self, setup: Setup, evaluator: Evaluator, names: Names, strategy: Strategy, start: Point
    ) -> None:
        self.box, self.names = setup.box, names
        self.oracle: Oracle = evaluator
        self._setup, self._options = setup, setup.options
        self._evaluator, self._differences = evaluator, evaluator.differences
        self._terms = GradientTerms(evaluator, setup.box)
        self._patience = PATIENCE if self._differences is None else PATIENCE_WITH_DIFFERENCES
        self._descent = Descent(strategy, evaluator, start, self._patience)
        self._noise = 0.0  # of the values, once `refine` has measured it
        self.start = self._latest = self._best = self._judge(start)
        self.test = OptimalityTest(setup.options, setup.box, self.start)

    def descend(self, point: Iterate) -> Iterator[Iterate]:
        descent, differences = self._descent, self._differences
        for move in descent:
            point = self._advance(point, move)
            yield point
            if descent.steps >= FIRST_AUDIT and descent.steps.bit_count() == 1:
                self.confirm(point)
            length = move.proposal.length
            if differences and differences.are_outgrown(point.x, length, point.optimality):
                self._best = point
                return
            if descent.stagnation.has_set_in(point.objective.value, point.optimality):
                break
        descent.stalled = True

    def confirm(self, point: Iterate) -> None:
        """A wrong gradient can vanish or crawl. A limit that cuts this check short is ignored."""
        descent = self._descent
        if self._differences or descent.smoothed or descent.move is None:
            return
        before, tolerance = descent.previous_value, self._options.tol
        try:
            check_last_step(self._evaluator, before, descent.move, self.box, self.names, tolerance)
        except StopSolve as stop:
            if stop.status is Status.WRONG_GRADIENT:
                raise

    def polish(self, point: Iterate) -> Iterator[Iterate]:
        yield from ()

    def escape(self, point: Iterate) -> Iterate | None:
        return None

    def refine(self, point: Iterate) -> Iterate:
        evaluator, objective = self._evaluator, point.objective
        self._terms.forget()
        if self._differences is None:
            sizes = self.test.sizes.at(point.x)
            self._noise, deviations = measure_noise(evaluator, objective, sizes, self.box)
            point = replace(point, error=ERROR_BAND * deviations, noise=self._noise)
        else:
            objective = evaluator.calibrate(objective, self.test.targets(point) / 10)
            if not objective.is_usable():
                detail = "The objective is not finite around the last point."
                raise StopSolve(Status.NOT_FINITE, detail)
            self._noise = self._differences.noise
            point = replace(self._judge(objective), error=self._differences.errors)
        self._best = point  # earlier points were ranked by coarser gradients
        return point

    def recover(self, point: Iterate) -> Iterate:
        """A fresh control, on values that are smoothed within their noise."""
        evaluator, objective = self._evaluator, point.objective
        if self._differences is None:
            if not self._descent.smoothed:
                self.diagnose(point)  # smoothing would hide a wrong gradient
            self._noise = noise_level(evaluator.sample, point.x, objective.value, self.box)
        # The pairs carry over, unless a stall has filled them with noise.
        pairs = None if self._descent.stalled else self.save()
        self._restart(SmoothedOracle(evaluator, objective, self._noise), objective, pairs)
        return point

    def retreat(self, runaway: Runaway) -> Iterate:
        raise StopSolve(runaway.status, runaway.detail)

    def diagnose(self, point: Iterate) -> None:
        error = self._differences.error if self._differences else None
        if self._differences or not self._descent.smoothed:
            diagnose_stall(self._evaluator, point.objective, self.box, self.names, error)

    def best(self, status: Status) -> Iterate:
        if status is Status.STOPPED:
            return self._latest
        best = self._best
        lowest = _lowest(self._evaluator, best.objective, value_margin(best), status)
        if lowest is best.objective or status is Status.STALLED:
            return best
        return replace(best, objective=lowest, optimality=math.nan)

    def solution(self, point: Iterate) -> Solution:
        return _solution(point.objective, self.box, self._options)

    def save(self) -> WarmStart | None:
        return self._descent.strategy.step.save()

    def _restart(self, oracle: Oracle, start: Point, pairs: WarmStart | None) -> None:
        del self._descent  # the old store goes before the new one comes
        strategy = _strategy(replace(self._setup, oracle=oracle), pairs)
        self._descent = Descent(strategy, oracle, start, self._patience)

    def _judge(
        self, point: Point, stride: Stride | None = None, previous: Point | None = None
    ) -> Iterate:
        gradient = point.gradient
        optimality = self.box.optimality(point.x, gradient)
        # Far from a solution the test needs no terms, and the previous point can be freed.
        near = optimality <= self._options.tol
        terms = partial(self._terms.estimate, point, previous if near else None)
        differenced = self._differences is not None
        return Iterate(
            point, gradient, optimality, terms, stride, 0.0, None, differenced, None, self._noise
        )

    def _advance(self, origin: Iterate, move: Move) -> Iterate:
        stride = Stride(move.proposal.length, move.parameter)
        point = self._latest = self._judge(move.point, stride, origin.objective)
        self._descent.optimalities.append(point.optimality)
        # Where rounding hides which value is lower, the smaller gradient decides.
        margin, gain = value_margin(point), self._best.objective.value - move.point.value
        if gain > margin or (gain >= -margin and point.optimality < self._best.optimality):
            self._best = point
        return point


def _strategy(setup: Setup, pairs: WarmStart | None) -> Strategy:
    strategy = build_strategy(setup)
    if pairs is not None and strategy.step.restore(pairs):
        strategy.opening = None
    return strategy


def _lowest(evaluator: Evaluator, best: Point, margin: float, status: Status) -> Point:
    """The best iterate, unless a trial or a probe was clearly lower."""
    lowest, sample = evaluator.lowest, evaluator.lowest_sample
    if status is Status.EVALUATION_LIMIT and lowest and sample and sample.value < lowest.value:
        lowest = sample  # the budget may have gone on differences alone
    if lowest is None or not lowest.value < best.value - margin:
        return best
    with suppress(StopSolve):
        if not lowest.is_usable():
            return best
    return lowest


def _solution(point: Point, box: Box, options: Options) -> Solution:
    x = point.x.copy()
    gradient = point.gradient.copy() if point.has_gradient else np.full_like(x, np.nan)
    if not all_finite(gradient):
        return Solution(x, point.value, gradient, np.zeros_like(x), math.nan)
    multipliers = box.multipliers(x, gradient, options.tol)
    return Solution(x, point.value, gradient, multipliers, box.optimality(x, gradient))
