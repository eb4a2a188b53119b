"""Runs the table of attempts as one stream of iterates, and weighs their endings."""

import math
from collections.abc import Generator, Iterator, Sequence
from contextlib import suppress

from regqn_backend.constrained.active_set import final_steps
from regqn_backend.constrained.attempts import ATTEMPTS, Attempt
from regqn_backend.constrained.certificates.diagnosis import (
    check_derivatives_nearby,
    check_edge,
    check_kink,
    confirm_derivatives,
    with_errors,
)
from regqn_backend.constrained.certificates.infeasible import certify_by_least_squares
from regqn_backend.constrained.certificates.saddle import leave_saddle
from regqn_backend.constrained.certificates.unbounded import RunawayWatch
from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.history import History
from regqn_backend.constrained.iterate import ConstrainedIterate, KktConditions
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.kkt import TooLarge
from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.constrained.standard_form.scaling import equilibrated, gradient_based
from regqn_backend.constrained.standard_form.sizes import guess_units, measure_scales
from regqn_backend.errors import StopSolve
from regqn_backend.problem import Names
from regqn_backend.result import Solution
from regqn_backend.run.bounded import FIRST_AUDIT
from regqn_backend.run.restarts import MAX_DESCENTS, improves_on
from regqn_backend.run.stopping import LAST_RESORT, WITHIN_NOISE, WITHIN_ROUNDING, OptimalityTest
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

CONVERGED, FURTHER_STEPS = 1e-8, 5  # Ipopt's tol, and the steps from there to the active set
MAX_NEAR_MISSES = 6  # iterates within the absolute tolerances, after which a run has settled
ROUNDED = 1e-10  # a scaled violation above this is not rounding, and needs no closer look
REACHED = 1e-7  # a KKT error that no kink or edge of the domain would let a run reach
NOISY = 1e-5  # and one that may be the noise of single precision
FAR_KINK = 1e-2  # in sizes: steps that zigzag across a kink come this near it


class ConstrainedSearch:
    """The driver's `Search`. `form` is the standard form that the latest attempt has used."""

    attempts: Sequence[Attempt] = ATTEMPTS
    most_near_misses = MAX_NEAR_MISSES

    def __init__(self, model: Model, start: Evaluation, warm_start: WarmStart | None) -> None:
        options, scales = model.options, measure_scales(model, start, guess_units(model, start))
        conditions = KktConditions(model, Hessians(model, scales), start)
        self.form = StandardForm(conditions, scales, gradient_based(model, start, scales.units))
        self.start = conditions.iterate(start, model.guess)
        self.box, self.names = (
            model.box,
            Names(model.names.variable, model.name, model.names.objective),
        )
        self.test = OptimalityTest(options, model.box, self.start, model.scaling)
        self.history = History(self.start, scales, options.constr_viol_tol)
        self._model, self._steps = model, 0
        self._runaways = RunawayWatch(self.form, start)
        self._interior_solution: ConstrainedIterate | None = None
        self._escaped: ConstrainedIterate | None = None
        self._halfway = math.inf  # between the last saddle's value and that of the escape from it
        if warm_start is not None:
            self.form.hessians.restore(warm_start)
            self.start.barrier = warm_start.barrier

    def descend(
        self, point: ConstrainedIterate
    ) -> Generator[ConstrainedIterate, None, ConstrainedIterate]:
        history, earlier, self._interior_solution = self.history, None, None
        for _ in range(MAX_DESCENTS):  # only finer differences call for a second pass
            history.begin(point, point is self._escaped)
            untried = [] if point.passes or not self.form.size else [*self.attempts]
            while attempt := self._next(untried):
                steps = self._steps
                history.end((yield from self._follow(attempt)))
                if self._steps > steps and self._is_decided():
                    break
            if self._interior_solution:
                return self._interior_solution
            self._stop_if_infeasible(is_final=True)
            best = history.latest if history.latest.passes else history.best(stalled=True)
            is_measured = best.error is not None and not self._model.is_differenced
            history.restart(
                point := best if is_measured else with_errors(self.form, best, self.test)
            )
            yield point
            is_refinable = self._model.is_differenced and improves_on(earlier, point)
            if not is_refinable or self.test.holds(earlier := point, WITHIN_NOISE):
                break
        return point

    def _next(self, untried: list[Attempt]) -> Attempt | None:
        for index, attempt in enumerate(untried):
            if attempt.applies(self.form, self.history):
                return untried.pop(index)
        return None

    def _follow(self, attempt: Attempt) -> Steps:
        """Hands on the attempt's iterates, until it ends or has nothing more to give."""
        history, model, start = self.history, self._model, attempt.start(self.history)
        if history.endings and history.endings[-1].reason is not Reason.DROPPED:
            self.form.hessians.forget()
        if attempt.rescales:
            self.form.system.close()
            self.form = equilibrated(self.form, start.evaluation)
            history.scales = self.form.scales
            self._runaways = RunawayWatch(self.form, history.first.evaluation)
        steps, name, steps_left = attempt.run(self.form, start), attempt.name, attempt.budget
        self._near_misses, self._converged = 0, CONVERGED
        if model.options.tol_is_scaled:
            self._converged = max(CONVERGED, model.options.tol)
        while steps_left:
            try:
                point = next(steps)
            except StopIteration as end:
                return end.value
            if name and point.last_step:
                point.last_step.attempt, name = name, ""
            self._steps, steps_left = self._steps + 1, steps_left - 1
            history.keep(point)
            yield point
            if attempt.seeks_feasibility:  # no objective leads it, so it cannot run away with one
                if self._is_feasible(point):
                    history.feasible = point
                    return Ending(Reason.FEASIBLE)
            elif far := self._runaways.suspect(point, history.feasible):
                return Ending(Reason.RUNAWAY, far=far)
            if self._steps >= FIRST_AUDIT and self._steps.bit_count() == 1:
                self.confirm(point)
            if point.scaled_error <= self._converged and self._keep_if_solution(point):
                steps_left = min(steps_left, FURTHER_STEPS)
            if self._has_settled(point):
                return Ending(Reason.SETTLED)
        return Ending(Reason.DROPPED)

    def _keep_if_solution(self, point: ConstrainedIterate) -> bool:
        """One on the central path is the answer if no active set can be told."""
        if self._model.is_differenced:
            return False
        interior = self.form.conditions.iterate(point.evaluation, point.estimates, is_interior=True)
        if is_solution := self.test.holds(interior, LAST_RESORT):
            self._interior_solution = interior
            # Programs written for Ipopt, such as goal programming, may need the room it leaves.
            self._converged = 0.0 if self._model.options.has_ipopts_meaning else point.scaled_error
        return is_solution

    def _has_settled(self, point: ConstrainedIterate) -> bool:
        options, differences = self._model.options, self._model.evaluator.differences
        if point.passes:  # but by differences, whose errors are not known yet
            return True
        if not point.violation <= options.constr_viol_tol:
            return False
        self._near_misses += point.optimality <= options.tol
        if self._near_misses > self.most_near_misses and self.test.holds(point, LAST_RESORT):
            self.history.restart(point)
            return True
        length = point.last_step.length if point.last_step else math.inf
        return bool(differences and differences.are_outgrown(point.x, length, point.optimality))

    def _is_decided(self) -> bool:
        """Whether no other attempt can do better. Any verdict but a stall stops the solve."""
        history, model, reason = self.history, self._model, self.history.endings[-1].reason
        if self._interior_solution or reason is Reason.SETTLED:
            return True
        if history.runaway and history.feasible:
            far, history.runaway = history.runaway, None
            if end := self._runaways.proof(history.feasible.evaluation, far):
                history.latest = self.form.conditions.iterate(end)
                raise StopSolve(Status.UNBOUNDED, self._runaways.describe(end))
        self._stop_if_infeasible(is_final=False)
        best = history.best()
        if reason is Reason.DROPPED:
            return self.test.holds(best, WITHIN_NOISE)
        if not model.is_differenced and best.kkt_error(history.scales) <= NOISY:
            best = with_errors(self.form, best, self.test)
        if self.test.holds(best, LAST_RESORT):
            history.restart(best)
            return True
        if not model.is_differenced:
            check_derivatives_nearby(model, best.evaluation)
        if self._is_feasible(best):
            check_kink(model, best)
        return False

    def _stop_if_infeasible(self, is_final: bool) -> None:
        """Evidence that is only local decides once every attempt has failed."""
        history, model = self.history, self._model
        if not self.form.size:
            history.evidence = certify_by_least_squares(self.form, history.first)
        if not (evidence := history.evidence) or history.feasible:
            return
        if (is_final or evidence.is_linear) and not self._is_feasible(evidence.point):
            if not model.is_differenced:
                check_derivatives_nearby(model, evidence.point.evaluation, False)
            raise StopSolve(Status.INFEASIBLE)

    def _is_feasible(self, point: ConstrainedIterate) -> bool:
        is_within = point.violation <= self._model.options.constr_viol_tol
        is_near = is_within or self.history.scales.violation(point.evaluation) <= ROUNDED
        return is_near and self.test.is_feasible(point, WITHIN_ROUNDING)

    def confirm(self, point: ConstrainedIterate) -> None:
        confirm_derivatives(self._model, point.evaluation, point.multipliers)

    def polish(self, point: ConstrainedIterate) -> Iterator[ConstrainedIterate]:
        model = self._model
        if self._steps and model.has_jacobian and not (model.is_differenced or point.is_interior):
            with suppress(TooLarge):
                for better in final_steps(self.form, point):
                    self.history.keep(better)
                    yield better

    def escape(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        if point.objective.value >= self._halfway:
            return None  # the last escape has led back
        with suppress(TooLarge):
            if lower := leave_saddle(self.form, point):
                self._escaped = lower
                self._halfway = (point.objective.value + lower.objective.value) / 2
                self.history.restart(lower)
                return lower
        return None

    def diagnose(self, point: ConstrainedIterate) -> None:
        if not point.is_interior and point.kkt_error(self.history.scales) > REACHED:
            check_edge(self._model, point)
            check_kink(self._model, point, FAR_KINK)
        self.confirm(point)

    def best(self, status: Status) -> ConstrainedIterate:
        if status is Status.INFEASIBLE and self.history.evidence:
            return self.history.evidence.point
        if status in (Status.STOPPED, Status.UNBOUNDED):
            return self.history.latest
        return self.history.best(status is Status.STALLED)

    def solution(self, point: ConstrainedIterate) -> Solution:
        return self.form.conditions.solution(point)

    def save(self) -> WarmStart | None:
        saved, latest = self._curvature(), self.history.latest
        step = latest.last_step
        if step and step.parameter and latest.scaled_error < math.inf and not latest.passes:
            saved = saved or WarmStart.without_pairs(latest.x.size)
            saved.barrier = float(step.parameter)
        return saved

    def _curvature(self) -> WarmStart | None:
        return self.form.hessians.save()
