"""The search on a problem with general constraints, as the driver sees it."""

import math
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import replace

from regqn_backend.constrained.barrier import BarrierMethod
from regqn_backend.constrained.descent import ConstrainedDescent
from regqn_backend.constrained.diagnosis import (
    check_derivatives,
    check_derivatives_nearby,
    check_edge,
    confirm_derivatives,
    describe_unusable_start,
)
from regqn_backend.constrained.ending import final_steps
from regqn_backend.constrained.kkt import TooLarge
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate, bare_solution
from regqn_backend.constrained.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.saddle import SaddleSearch
from regqn_backend.constrained.sampling import LagrangianOracle, Model, Sample
from regqn_backend.constrained.scaling import guess_units, measure_scales
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.noise import measure_noise
from regqn_backend.evaluation.point import Oracle
from regqn_backend.loop import Setup
from regqn_backend.methods import build_strategy
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Outcome, Solution
from regqn_backend.run.bounded import FIRST_AUDIT
from regqn_backend.run.divergence import Runaway
from regqn_backend.run.driver import Driver
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.noise_watch import ERROR_BAND
from regqn_backend.run.start import nudge_start
from regqn_backend.run.stopping import STALLED, OptimalityTest
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

MAX_NEAR_MISSES = 20  # iterates within the absolute tolerances, after which a run counts as stalled
UNSUSPICIOUS = 1e-7  # wrong derivatives would not have brought the scaled error this low
ESCAPE_CAUTION = 1e-3  # a full barrier would centre the run on the saddle again


def run_constrained(
    problem: Problem, options: Options, model: Model, monitor: Monitor, warm_start: WarmStart | None
) -> Outcome:
    if options.method != "auto":
        # A method that takes no bounds is refused before anything is evaluated.
        build_strategy(Setup(problem.start.size, options, model.evaluator, model.box))
        model.prefer_products()
    with closing(model.reuse):
        start = model.evaluate(model.box.project(problem.start.copy()))
        try:
            start = _usable_start(model, start)
            search = ConstrainedSearch(model, options, start, warm_start)
            model.evaluator.start_clock()
            if options.check_derivatives:
                check_derivatives(model, start)
        except StopSolve as stop:
            return Outcome(stop.status, stop.detail, bare_solution(start))
        return Driver(search, options, monitor).run()


def _usable_start(model: Model, start: Sample) -> Sample:
    if start.is_usable():
        return start
    penalty = Penalty.plain(model)
    point = nudge_start(penalty, penalty.at(start), model.box)
    assert isinstance(point, PenaltyPoint)
    if not point.sample.is_usable():
        raise StopSolve(Status.NOT_FINITE, describe_unusable_start(model, start))
    return point.sample


class ConstrainedSearch:
    def __init__(
        self, model: Model, options: Options, start: Sample, warm_start: WarmStart | None
    ) -> None:
        scales = measure_scales(model, start, guess_units(model, start))
        self._model, self._options = model, options
        self._parts = NewtonParts(model, options, start, scales)
        self._judge = self._parts.judge
        self.box, self.names = model.box, replace(model.names, constraint=model.name)
        self.start = self._judge.assess(start, model.guess)
        self.test = OptimalityTest(options, model.box, self.start)
        self._descent = ConstrainedDescent(self._parts, options, self.start, self.test)
        self._history = self._descent.history
        self.oracle: Oracle = self._descent.oracle
        self._steps = 0
        self._iterates: Iterator[Candidate] = iter(())  # of the latest descent
        self._escaped: Candidate | None = None
        self._runaway: Runaway | None = None
        if warm_start is not None:
            self._descent.method.restore(warm_start)

    def descend(self, point: Candidate) -> Iterator[Candidate]:
        differences, tolerance = self._model.evaluator.differences, self._options.constr_viol_tol
        caution = ESCAPE_CAUTION if point is self._escaped else 1.0
        runaway, self._runaway = self._runaway, None
        self._iterates, near_misses = self._descent.iterates(point, caution, runaway), 0
        for candidate in self._iterates:
            self._keep(candidate)
            yield candidate
            if self._steps >= FIRST_AUDIT and self._steps.bit_count() == 1:
                self.confirm(candidate)
            near_misses += (
                candidate.optimality <= self._options.tol and candidate.violation <= tolerance
            )
            if near_misses > MAX_NEAR_MISSES and self.test.holds(candidate, STALLED):
                self._history.restart(candidate)
                return
            if differences and candidate.violation <= tolerance and candidate.stride:
                length = candidate.stride.length
                if differences.are_outgrown(candidate.x, length, candidate.optimality):
                    return

    def confirm(self, point: Candidate) -> None:
        confirm_derivatives(self._model, point.sample, point.multipliers)

    def polish(self, point: Candidate) -> Iterator[Candidate]:
        model, is_barrier = self._model, isinstance(self._descent.method, BarrierMethod)
        if not (self._steps and model.has_jacobian) or model.is_differenced:
            return
        if not is_barrier:
            self._parts.measure(point.sample)
        further = self._iterates if is_barrier else iter(())
        with suppress(TooLarge):
            for better in final_steps(self._parts, point, further, self.test.accepts):
                self._history.keep(better, self._parts.scales)
                yield better

    def escape(self, point: Candidate) -> Candidate | None:
        if not self._may_be_saddle(point):
            return None
        with suppress(TooLarge):
            if lower := SaddleSearch(self._parts, point).lower_point():
                self._escaped = lower
                self._history.restart(lower)
                return lower
        return None

    def retreat(self, runaway: Runaway) -> Candidate:
        """Judging it takes iterations, so the next descent does."""
        self._runaway = runaway
        return self._history.latest

    def _keep(self, candidate: Candidate) -> None:
        self._steps += 1
        self._history.keep(candidate, self._descent.method.scales)

    def _may_be_saddle(self, point: Candidate) -> bool:
        if point.is_convex or not isinstance(self._descent.method, BarrierMethod):
            return False
        if self._parts.is_square or self._descent.objective_looks_constant():
            return False
        if self._escaped and point.objective.value >= self._escaped.objective.value:
            return False  # the last escape has led back
        return self._options.probes or self._parts.system.hessians.can_measure

    def refine(self, point: Candidate) -> Candidate:
        model, multipliers = self._model, point.multipliers
        if model.is_differenced:
            sample = model.calibrate(point.sample, multipliers, self.test.targets(point) / 10)
            point = self._judge.assess(sample, multipliers)
            if not math.isfinite(point.optimality):
                raise StopSolve(Status.NOT_FINITE, "The model is not finite around the last point.")
            errors = [each.errors for each in model.calibrations if each.errors is not None]
            point.error = sum(errors, 0 * point.x)
            point.noise = sum(each.noise for each in model.calibrations)
        else:
            oracle, sizes = LagrangianOracle(model, multipliers), self.test.sizes.at(point.x)
            noise, deviations = measure_noise(oracle, oracle.at(point.sample), sizes, model.box)
            point = replace(point, error=ERROR_BAND * deviations, noise=noise, stride=None)
        self._history.restart(point)
        return point

    def recover(self, point: Candidate) -> Candidate:
        if (
            not self._model.is_differenced
            and point.error_in(self._descent.method.scales) > UNSUSPICIOUS
        ):
            check_derivatives_nearby(self._model, point.sample)
        self._descent.method.restart(point.sample, ran_away=False)
        return point

    def diagnose(self, point: Candidate) -> None:
        if point.error_in(self._descent.method.scales) > UNSUSPICIOUS:
            check_edge(self._model, point.sample)

    def best(self, status: Status) -> Candidate:
        if status in (Status.STOPPED, Status.INFEASIBLE, Status.UNBOUNDED):
            return self._history.latest
        return self._history.best(self._descent.method.scales, status is Status.STALLED)

    def solution(self, point: Candidate) -> Solution:
        return self._judge.solution(point)

    def save(self) -> WarmStart | None:
        return self._descent.method.save()
