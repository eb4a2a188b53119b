"""The search on a problem with at most bounds."""

import math
from collections.abc import Generator, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.derivative_check import check_gradient
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.evaluation.noise import noise_level
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.vectors import all_finite, largest, norm
from regqn_backend.loop import Move, Setup
from regqn_backend.methods import METHODS, build_strategy
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem, Vector
from regqn_backend.result import Outcome, Solution
from regqn_backend.run.descent import Descent
from regqn_backend.run.diagnosis import (
    check_direction,
    check_last_step,
    check_through_noise,
    diagnose_stall,
)
from regqn_backend.run.driver import Driver
from regqn_backend.run.gradient_terms import GradientTerms
from regqn_backend.run.iterate import Iterate, LastStep
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.noise_watch import NoiseWatch
from regqn_backend.run.restarts import value_margin, with_restarts
from regqn_backend.run.saddles import leave_saddle
from regqn_backend.run.stagnation import PATIENCE
from regqn_backend.run.start import describe_unusable, nudge_start
from regqn_backend.run.stopping import OptimalityTest
from regqn_backend.run.units import units_of_start, units_of_terms
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

# A wrong gradient can crawl, so it is checked at this step and each doubling. Most runs end sooner.
FIRST_AUDIT = 256
PATIENCE_WITH_DIFFERENCES = 20  # an iteration costs n evaluations or more
LEAST_BLAME = 1e-4  # a strict tol is no reason to blame a gradient for less than the default does
MAX_POLISH = 5  # superlinear convergence doubles the digits in as many steps
POLISH_TRIALS = 2  # a step that needs more evaluations is not cheap


def run_bounded(
    problem: Problem,
    options: Options,
    box: Box,
    evaluator: Evaluator,
    monitor: Monitor,
    warm_start: WarmStart | None,
) -> Outcome:
    method, hessian = METHODS[options.method], None
    if problem.second_order and method.takes_hessian:
        count, reuse = (
            problem.constraints.lower.size if problem.constraints else 0,
            Reuse(problem.analyses),
        )
        hessian = ObjectiveHessian(
            problem.second_order, count, reuse, evaluator, box, options.probes
        )
        hessian = hessian if hessian.is_obtainable else None
    setup = Setup(problem.start.size, options, evaluator, box, hessian)
    if method.is_as_published or "memory" in options.given:
        build_strategy(setup)  # a method that cannot run says so before anything is evaluated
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
        return Outcome(stop.status, stop.detail, solution, warm_start)
    search = BoundedSearch(setup, evaluator, problem, start, warm_start)
    outcome = Driver(search, options, monitor).run()
    if hessian is not None:
        hessian.reuse.close()
    return outcome


class BoundedSearch:
    """The `Search` that descends by one of the table's methods."""

    def __init__(
        self,
        setup: Setup,
        evaluator: Evaluator,
        problem: Problem,
        start: Point,
        pairs: WarmStart | None,
    ) -> None:
        self.box, self.names = setup.box, problem.names
        self._is_symbolic = problem.is_symbolic
        self.oracle: Oracle = evaluator
        self._setup, self._options = setup, setup.options
        self._evaluator, self._differences = evaluator, evaluator.differences
        self._terms = GradientTerms(evaluator, setup.box, setup.hessian)
        self._patience = PATIENCE if self._differences is None else PATIENCE_WITH_DIFFERENCES
        self._has_extras = not METHODS[setup.options.method].is_as_published
        units = units_of_start(start, setup.box) if self._has_extras and pairs is None else None
        self._descent = Descent(setup, start, self._patience, pairs, units=units)
        self._noise = 0.0  # of the values, once `refine` has measured it
        self.start = self._latest = self._best = self._judge(start)
        self.test = OptimalityTest(setup.options, setup.box, self.start, problem.scaling)
        self._noise_watch = NoiseWatch(evaluator, setup.box, self.test)

    def descend(self, point: Iterate) -> Generator[Iterate, None, Iterate]:
        return with_restarts(self, point)

    def descend_once(self, point: Iterate) -> Iterator[Iterate]:
        descent, differences = self._descent, self._differences
        watches_noise = self._has_extras and differences is None
        for move in descent:
            point = self._advance(point, move)
            yield point
            # The point has failed the stopping test. If that took a probe, it can speed the rest.
            if (diagonal := self._terms.take_diagonal()) is not None:
                descent.offer_diagonal(diagonal)
            if descent.steps >= FIRST_AUDIT and descent.steps.bit_count() == 1:
                self._check_gradient(point, may_probe=False)
            length = move.proposal.length
            if differences and differences.are_outgrown(point.x, length, point.optimality):
                self._best = point
                return
            if watches_noise and (measured := self._noise_watch.check(point, descent)):
                self._best = measured
                return

    def confirm(self, point: Iterate) -> None:
        """A wrong gradient can vanish, so the values must bear it out along one direction."""
        # With a given `tol`, a named method spends no evaluation that its paper does not.
        is_as_published = not self._has_extras and self.test.tolerances.tol_is_firm
        self._check_gradient(point, may_probe=not (is_as_published and self._descent.move))

    def _check_gradient(self, point: Iterate, may_probe: bool) -> None:
        """Without a probe, the last step is the evidence. A limit that cuts it short is ignored."""
        descent, evaluator, box, names = self._descent, self._evaluator, self.box, self.names
        if self._differences or self._is_symbolic:
            return
        objective, sizes = point.objective, self.test.sizes.at(point.x)
        try:
            floor = self._blame_floor(point)
            if descent.is_smoothed or point.error is not None:
                check_through_noise(evaluator, objective, sizes, self._noise, box, names, floor)
            elif may_probe:
                segment = self._terms.segment(objective, sizes)
                if segment and segment.denies_gradient(floor):
                    direction = box.inward(point.x, sizes)
                    check_direction(evaluator, objective, direction, box, names, floor)
            elif descent.move:
                check_last_step(evaluator, descent.previous_value, descent.move, box, names, floor)
        except StopSolve as stop:
            if stop.status is Status.WRONG_GRADIENT:
                raise

    def polish(self, point: Iterate) -> Iterator[Iterate]:
        """The descent simply goes on. A given `tol` says what is wanted, so it is not outdone."""
        if not self._has_extras or self.test.tolerances.tol_is_firm or point.error is not None:
            return
        descent, sizes, least = self._descent, self.test.sizes.at(point.x), point.optimality
        for _ in range(MAX_POLISH):
            if not descent.promises_digits(sizes):
                return
            with self._evaluator.budget(POLISH_TRIALS):
                move = next(descent, None)
            if move is None:
                return
            point = self._advance(point, move)
            if point.optimality < least:
                least = point.optimality
                yield point

    def escape(self, point: Iterate) -> Iterate | None:
        if not (self._has_extras and self._options.probes):
            return None
        x, box, sizes = point.x, self.box, self.test.sizes.extents()
        if point.differenced:  # their errors make a variable drift from 0, which gives it no size
            sizes = np.maximum(sizes, 1.0)
        error = 0.0 if point.error is None else point.error
        unpressed = np.abs(point.gradient) <= error  # a bound does not hold such a variable
        free = (box.free(x, point.gradient) | unpressed) & (box.lower < box.upper)
        lower = leave_saddle(
            self._evaluator, box, point.objective, self.start.x, free, sizes, self._setup.hessian
        )
        if lower is None:
            return None
        self._restart(lower, units=self._descent.units)
        self._latest = self._best = self._judge(lower, LastStep(norm(lower.x - x), 0.0))
        return self._latest

    def refine(self, point: Iterate) -> Iterate:
        evaluator, objective = self._evaluator, point.objective
        self._terms.forget()
        if self._differences is None:
            if point.error is None:
                point = self._noise_watch.measure(point)
            self._noise = point.noise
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
        if self._differences is None and self._descent.stalled:
            self.diagnose(point)  # first, as smoothing would hide a wrong gradient
            self._noise = noise_level(evaluator.sample, point.x, objective.value, self.box)
        if self._descent.stalled:  # then the pairs are full of noise
            self._restart(objective, None, self._noise, self._measure_units(point))
        else:
            self._restart(objective, self.save(), self._noise, self._descent.units)
        return point

    def diagnose(self, point: Iterate) -> None:
        differences, objective = self._differences, point.objective
        if differences:
            diagnose_stall(self._evaluator, objective, self.box, self.names, differences.error)
        elif self._descent.stalled:  # or else noise has ended it, and a kink is not taken for noise
            noise = 0.0 if point.error is None else largest(point.error)
            diagnose_stall(
                self._evaluator, objective, self.box, self.names, None, noise, self._is_symbolic
            )
        self.confirm(point)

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
        return self._descent.save()

    def _blame_floor(self, point: Iterate) -> float:
        """The least error for which a gradient is blamed. A smaller one hardly moves the answer."""
        floor = 100 * self._options.tol
        if self.test.tolerances.tol_is_firm:
            floor = max(floor, LEAST_BLAME)
        else:
            terms = point.terms(self.test.sizes.at(point.x), np.zeros_like(point.x))
            floor *= min(1.0, max(largest(self.start.gradient), largest(terms)))
        return floor if point.error is None else max(floor, largest(point.error))

    def _measure_units(self, point: Iterate) -> Vector | None:
        """A stall often comes of uneven units."""
        if not self._has_extras:
            return None
        sizes = self.test.sizes.extents()
        terms = GradientTerms(self._evaluator, self.box)
        everything = np.full_like(sizes, np.inf)
        return units_of_terms(terms.estimate(point.objective, None, sizes, everything), sizes)

    def _restart(
        self,
        start: Point,
        pairs: WarmStart | None = None,
        noise: float | None = None,
        units: Vector | None = None,
    ) -> None:
        del self._descent  # the old store goes before the new one comes
        self._descent = Descent(self._setup, start, self._patience, pairs, noise, units)

    def _judge(
        self,
        point: Point,
        last_step: LastStep | None = None,
        previous: Point | None = None,
        optimality: float | None = None,
    ) -> Iterate:
        gradient = point.gradient
        if optimality is None:
            optimality = self.box.optimality(point.x, gradient)
        # Far from a solution the test needs no terms, and the previous point can be freed.
        near = optimality <= self._options.tol
        terms = partial(self._terms.estimate, point, previous if near else None)
        differenced = self._differences is not None
        return Iterate(
            point, gradient, optimality, terms, last_step, 0.0, None, differenced, None, self._noise
        )

    def _advance(self, origin: Iterate, move: Move) -> Iterate:
        last_step = LastStep(move.proposal.length, move.parameter)
        point = self._latest = self._judge(
            move.point, last_step, origin.objective, self._descent.optimality
        )
        # Where rounding hides which value is lower, the smaller gradient decides.
        margin, gain = value_margin(point), self._best.objective.value - move.point.value
        if gain > margin or (gain >= -margin and point.optimality < self._best.optimality):
            self._best = point
        return point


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
