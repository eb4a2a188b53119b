"""The search on a problem with general constraints, as the driver sees it."""

import math
from collections.abc import Generator, Iterator
from contextlib import closing, suppress
from dataclasses import replace

from regqn_backend.constrained.attempts import CLOSEST, Attempts
from regqn_backend.constrained.augmented_lagrangian.method import MultiplierMethod
from regqn_backend.constrained.augmented_lagrangian.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.certificates.conflicts import describe_conflicts, find_conflicts
from regqn_backend.constrained.certificates.diagnosis import (
    check_derivatives,
    check_edge,
    check_kink,
    confirm_derivatives,
    describe_unusable_start,
)
from regqn_backend.constrained.certificates.saddle import SaddleSearch
from regqn_backend.constrained.certificates.unbounded import UnboundedTest
from regqn_backend.constrained.context import Context
from regqn_backend.constrained.ending import final_steps
from regqn_backend.constrained.optimality import Candidate, bare_solution
from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.kkt import TooLarge
from regqn_backend.constrained.standard_form.model import LagrangianOracle, Model, Sample
from regqn_backend.constrained.standard_form.simple_constraints import ConstraintSplit
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.noise import measure_noise
from regqn_backend.evaluation.point import Oracle
from regqn_backend.loop import Setup
from regqn_backend.methods import build_strategy
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Outcome, Solution
from regqn_backend.run.bounded import FIRST_AUDIT
from regqn_backend.run.divergence import Runaway, describe_runaway
from regqn_backend.run.driver import Driver
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.noise_watch import ERROR_BAND
from regqn_backend.run.start import nudge_start
from regqn_backend.run.stopping import EXHAUSTED
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

MAX_NEAR_MISSES = 6  # iterates within the absolute tolerances, after which a run counts as stalled
UNSUSPICIOUS = 1e-7  # wrong derivatives would not have brought the scaled error this low


def run_constrained(
    problem: Problem,
    options: Options,
    bounds: ConstraintSplit,
    model: Model,
    monitor: Monitor,
    warm_start: WarmStart | None,
) -> Outcome:
    if options.method != "auto":
        # A method that takes no bounds is refused before anything is evaluated.
        build_strategy(Setup(problem.start.size, options, model.evaluator, model.box))
        model.prefer_products()
    with closing(model.reuse):
        start = model.evaluate(model.box.project(problem.start.copy()))
        try:
            start = _usable_start(model, start)
            context = Context(model, options, start)
            model.evaluator.start_clock()
            if options.check_derivatives:
                check_derivatives(model, start)
        except StopSolve as stop:
            return Outcome(stop.status, stop.detail, bare_solution(start))
        with closing(context):
            attempts = Attempts(context)
            search = ConstrainedSearch(context, attempts, warm_start)
            with closing(search):
                outcome = Driver(search, options, monitor).run()
        if outcome.status is Status.INFEASIBLE and attempts.evidence:
            point, multipliers = attempts.evidence
            with suppress(StopSolve):
                sizes = context.scales.sizes(point.x)
                conflicts = find_conflicts(model, bounds, point.sample, multipliers, sizes)
                outcome.conflicts, outcome.detail = tuple(conflicts), describe_conflicts(conflicts)
        return outcome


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
    def __init__(self, context: Context, attempts: Attempts, warm_start: WarmStart | None) -> None:
        self._context, self._attempts = context, attempts
        self._model = model = context.model
        self._options, self._judge, self._history = context.options, context.judge, context.history
        self.box, self.names = model.box, replace(model.names, constraint=model.name)
        self.start, self.test = context.start, context.test
        self._unbounded = UnboundedTest(context)
        self.oracle: Oracle = self._unbounded
        self._steps = 0
        self._iterates: Generator[Candidate, None, None] | None = None  # until they are exhausted
        self._is_exhausted = False
        self._escaped: Candidate | None = None
        self._runaway: Runaway | None = None
        if warm_start is not None:
            self._pair_owner.restore(warm_start)

    @property
    def _pair_owner(self) -> Hessians | MultiplierMethod:
        context = self._context
        return context.hessians if context.has_factors else self._attempts.multiplier_method

    def close(self) -> None:
        """Suspended generators would keep the run alive until the garbage collector finds it."""
        self._iterates, self._attempts.current = None, iter(())

    def descend(self, point: Candidate) -> Iterator[Candidate]:
        differences, tolerance = self._model.evaluator.differences, self._options.constr_viol_tol
        if runaway := self._runaway:
            self._runaway = None
            yield from self._judge_runaway(runaway)
            if not self._context.has_factors:  # each restart has a larger penalty
                self._iterates = self._attempts.iterates(self._history.latest)
        elif self._is_exhausted and self._context.has_factors and not self._model.is_differenced:
            return
        else:
            # A full barrier would centre the run on the saddle that it has just left.
            closeness = CLOSEST if point is self._escaped else 1.0
            self._iterates = self._attempts.iterates(point, closeness)
        near_misses = 0
        for candidate in self._iterates or ():
            self._keep(candidate)
            yield candidate
            if self._context.has_factors and (far := self._unbounded.suspect(candidate.sample)):
                raise Runaway(
                    describe_runaway(self.start.x, far.objective, self.names), far.objective
                )
            if self._steps >= FIRST_AUDIT and self._steps.bit_count() == 1:
                self.confirm(candidate)
            near_misses += (
                candidate.optimality <= self._options.tol and candidate.violation <= tolerance
            )
            if near_misses > MAX_NEAR_MISSES and self.test.holds(candidate, EXHAUSTED):
                self._history.restart(candidate)
                break
            if differences and candidate.violation <= tolerance and candidate.last_step:
                length = candidate.last_step.length
                if differences.are_outgrown(candidate.x, length, candidate.optimality):
                    return
        self._is_exhausted = True

    def _judge_runaway(self, runaway: Runaway) -> Iterator[Candidate]:
        """Stops the solve if the model is unbounded. Otherwise the next attempt takes over."""
        history, attempts = self._history, self._attempts
        far = self._model.evaluate(runaway.point.x)
        attempts.abandon()
        history.restart(history.feasible or self.start)
        # Far out, rounding would hide a contradiction between constraints.
        if not history.feasible:
            for candidate in attempts.seek_feasibility(self.start.sample):
                self._keep(candidate)
                yield candidate
        if not (feasible := history.feasible):
            return
        end = self._unbounded.end_of_ray(feasible.sample, far)
        if end or self._unbounded.is_proof(far):
            history.latest = self._judge.assess_bare(end := end or far)
            raise StopSolve(
                Status.UNBOUNDED, describe_runaway(feasible.x, end.objective, self.names)
            )

    def confirm(self, point: Candidate) -> None:
        confirm_derivatives(self._model, point.sample, point.multipliers)

    def polish(self, point: Candidate) -> Iterator[Candidate]:
        context, model = self._context, self._model
        if not (self._steps and model.has_jacobian) or model.is_differenced or point.is_interior:
            return
        further = self._attempts.current if self._context.has_factors else iter(())
        with suppress(TooLarge):
            for better in final_steps(context, point, further):
                self._history.keep(better, context.scales)
                yield better

    def escape(self, point: Candidate) -> Candidate | None:
        if not self._may_be_saddle(point):
            return None
        with suppress(TooLarge):
            if lower := SaddleSearch(self._context, point).lower_point():
                self._escaped, self._is_exhausted = lower, False
                self._history.restart(lower)
                return lower
        return None

    def retreat(self, runaway: Runaway) -> Candidate:
        """Judging it takes iterations, so the next descent does."""
        self._runaway = runaway
        return self._history.latest

    def _keep(self, candidate: Candidate) -> None:
        self._steps += 1
        self._history.keep(candidate, self._context.scales)

    def _may_be_saddle(self, point: Candidate) -> bool:
        if point.is_convex or not self._context.has_factors or self._model.fixed.all():
            return False
        if self._escaped and point.objective.value >= self._escaped.objective.value:
            return False  # the last escape has led back
        if not point.objective.gradient.any():
            near = self._model.evaluator.sample(beside(point.x, self.box))
            if near == point.objective.value:
                return False  # there is no objective
        return self._options.probes or self._context.hessians.can_measure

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
            point = replace(point, error=ERROR_BAND * deviations, noise=noise, last_step=None)
        self._history.restart(point)
        return point

    def recover(self, point: Candidate) -> Candidate:
        if self._context.has_factors:
            self._context.hessians.forget()
        else:
            self._attempts.multiplier_method.restart(point.sample, ran_away=False)
        return point

    def diagnose(self, point: Candidate) -> None:
        if not point.is_interior and point.error_in(self._context.scales) > UNSUSPICIOUS:
            check_edge(self._model, point.sample)
            check_kink(self._model, point)

    def best(self, status: Status) -> Candidate:
        if status is Status.INFEASIBLE and self._attempts.evidence:
            return self._attempts.evidence.point
        if status in (Status.STOPPED, Status.UNBOUNDED):
            return self._history.latest
        return self._history.best(self._context.scales, status is Status.STALLED)

    def solution(self, point: Candidate) -> Solution:
        return self._judge.solution(point)

    def save(self) -> WarmStart | None:
        return self._pair_owner.save()
