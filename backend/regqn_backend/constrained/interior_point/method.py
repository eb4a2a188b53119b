"""Algorithm A from a start to its end: iterations, restoration phases, and the final step."""

import math
from collections.abc import Generator, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from regqn_backend.constrained.active_set import Sides, active_set_steps
from regqn_backend.constrained.certificates.infeasible import Infeasibility, certify_infeasible
from regqn_backend.constrained.context import Context
from regqn_backend.constrained.interior_point.barrier import CENTRED, Barrier
from regqn_backend.constrained.interior_point.elastic import (
    RESTORATION_PENALTY,
    ElasticIteration,
    ElasticProblem,
    RestorationProblem,
)
from regqn_backend.constrained.interior_point.iterate import Bounds, PrimalDual, longest_step
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.constrained.interior_point.start import cold_start, inside, warm_start
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.square import is_square
from regqn_backend.constrained.standard_form.form import ScaledPoint, StandardForm
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.constrained.standard_form.model import Sample
from regqn_backend.linear.vectors import largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import LastStep
from regqn_backend.run.stagnation import Stagnation

CEILING = 1e4  # θ_max, as a multiple of the first violation
RESTORED = 0.9  # κ_resto
LARGEST_DUAL = 1e3  # after restoration, a larger one resets them all to 1, as in Ipopt
FEASIBLE = 1e-11  # a scaled violation that restoration cannot lower
NEAR = 1e-6  # a scaled error at which a run has reached its answer, as Ipopt's acceptable_tol
CONVERGED, FURTHER_STEPS = 1e-8, 5  # Ipopt's tol, and the steps from there to the active set
SHORT_STEP, MAX_SHORT_STEPS = 0.05, 12
NEAR_PATIENCE = 15  # iterations there without halving the error, after which it has stalled
FINAL_FROM, FINAL_ERROR = 1e-3, 1e-8  # scaled errors before and after a final step
ACTIVE_SET_FROM, ACTIVE_SET_AGAIN = (
    1e-7,
    1e-2,
)  # the scaled error for a try, and its fall between two
# The penalty parameter, as in Leyffer, López-Calva and Nocedal, SIAM Journal on Optimization 17
# (2006): it grows if a barrier problem is solved with a violation above this power of μ.
FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY, PENALTY_EXPONENT = 10.0, 10.0, 1e10, 0.4
CLEAR_RATIO = (
    8.0  # the logarithm of a gap over its dual, beyond which its sign tells the active set
)
STATIONARY = 1e-3  # of ρ: the restoration problem's error from which a certificate may hold

# Yields the iterates, and returns the evidence if it ends at a point of local infeasibility.
Attempt: TypeAlias = Generator[Candidate, None, Infeasibility | None]


class Settings(NamedTuple):
    is_adaptive: bool
    closeness: float = 1.0  # below 1, it scales the first barrier and the push off the bounds
    ceiling: float = CEILING


class InteriorPoint:
    def __init__(self, context: Context, system: KktSystem, settings: Settings) -> None:
        self._context, self._system, self._settings = context, system, settings
        self._form = form = system.form
        self._bounds = Bounds(form.lower, form.upper)

    def minimize(self, start: Sample, multipliers: Vector | None = None) -> Attempt:
        """Ends where it stalls. The caller decides on success."""
        iteration, progress = self._begin(start, multipliers), Progress(self._context)
        while True:
            yield from self._steps(iteration, progress, True)
            is_feasible = largest(iteration.iterate.point.residuals) <= FEASIBLE
            if progress.has_stalled or progress.is_near or iteration.is_stuck or is_feasible:
                return None
            if (ending := (yield from self._restore(iteration))) is not True:
                return ending or None

    def minimize_penalty(self, start: Sample) -> Attempt:
        """The same on the exact penalty function, which needs no constraint qualification."""
        form, options = self._form, self._context.options
        point = inside(form, start, options.bound_push, options.bound_frac)
        slope = largest(form.objective_gradient(point, 0.0))
        problem = ElasticProblem(form, FIRST_PENALTY * max(1.0, slope))
        duals, barrier = np.ones(self._bounds.count), options.mu_init
        iteration = ElasticIteration(problem, self._system, point, duals, barrier)
        for candidate in self._steps(iteration, progress := Progress(self._context), False):
            yield candidate
            iterate, barrier = iteration.iterate, iteration.barrier.value
            violation = largest(problem.inner(iterate.point).residuals)
            if iterate.infeasibility <= CENTRED * barrier and violation > barrier**PENALTY_EXPONENT:
                multipliers = iterate.multipliers * form.constraint_scales
                evidence = certify_infeasible(self._context, candidate, multipliers)
                if evidence or problem.penalty > MOST_PENALTY:
                    return evidence
                iteration.raise_penalty(PENALTY_GROWTH)
                progress.restart()
        return None

    def _steps(
        self, iteration: Iteration, progress: "Progress", may_restore: bool
    ) -> Iterator[Candidate]:
        """Until the run stalls, or the line search fails."""
        options, next_active_set = self._context.options, ACTIVE_SET_FROM
        converged = max(CONVERGED, options.tol) if options.tol_is_scaled else CONVERGED
        while not iteration.is_stuck and iteration.prepare():
            origin = iteration.iterate
            if origin.error <= FINAL_FROM and (final := self._final_step(iteration)):
                yield final
                return
            if (step := iteration.step()) is None:
                return
            yield (candidate := self._report(iteration, origin, step))
            if step.iterate.error <= converged and self._context.keep_if_solution(candidate):
                converged = step.iterate.error
                progress.has_converged()
            if not progress.goes_on(iteration) or (may_restore and progress.is_blocked(step)):
                return
            if step.iterate.error <= next_active_set and self._bounds.count:
                next_active_set = ACTIVE_SET_AGAIN * step.iterate.error
                yield from self._context.if_successful(
                    active_set_steps(self._context, self._system, candidate)
                )

    def seek_feasibility(self, start: Sample) -> Attempt:
        """The restoration phase alone, until the constraints hold."""
        context, options = self._context, self._context.options
        point = inside(self._form, start, options.bound_push, options.bound_frac)
        steps = self._restoration_steps(point, np.ones(self._bounds.count), options.mu_init)
        for _, candidate, evidence in steps:
            yield candidate
            if evidence or context.is_feasible(candidate):
                return evidence
        return None

    def _begin(self, start: Sample, multipliers: Vector | None) -> Iteration:
        form, bounds, options = self._form, self._bounds, self._context.options
        is_adaptive, closeness, ceiling = self._settings
        point = inside(form, start, closeness * options.bound_push, closeness * options.bound_frac)
        barrier = closeness * options.mu_init
        if multipliers is None:
            first = cold_start(self._system, bounds, point, barrier)
        else:
            first = warm_start(form, bounds, point, form.scaled_multipliers(multipliers), barrier)
        ceiling *= max(1.0, point.violation)
        return Iteration(form, bounds, self._system, first, Barrier(barrier, is_adaptive), ceiling)

    def _report(self, iteration: Iteration, origin: PrimalDual, step: Step) -> Candidate:
        form, iterate = self._form, step.iterate
        sample, barrier = (
            iterate.point.sample,
            iteration.barrier.value * bool(iteration.bounds.count),
        )
        distance = norm(sample.x - origin.point.sample.x)
        last_step = LastStep(
            distance, barrier / form.objective_scale, step.length, step.dual_length
        )
        gradient = sample.objective.gradient + iterate.user_product
        multipliers = form.user_multipliers(iterate.multipliers)
        candidate = self._context.judge.assess(sample, multipliers, last_step, gradient)
        candidate.sides = partial(_sides_after, form, iteration.bounds, origin, iterate)
        candidate.is_on_bounds = not self._bounds.count
        candidate.is_convex = candidate.is_on_bounds and iteration.newton.shows_convexity
        return candidate

    def _final_step(self, iteration: Iteration) -> Candidate | None:
        """The whole affine-scaling step, if it all but closes each gap or its dual.

        It is then Newton's step on the active set, and needs no factors of its own.
        """
        form, bounds, iterate = self._form, iteration.bounds, iteration.iterate
        if not bounds.count or (affine := iteration.affine(is_rough=False)) is None:
            return None
        gaps, duals = iterate.gaps + affine.gaps, iterate.duals + affine.duals
        is_active = gaps < iterate.gaps / 2
        if largest(np.where(is_active, gaps, duals)) > FINAL_ERROR:
            return None
        z = iterate.point.z + affine.z
        z[bounds.owners[is_active]] = bounds.values[is_active]
        sample = form.model.evaluate(form.user_x(z))
        if not sample.is_usable():
            return None
        sides, multipliers = (
            _sides(form, bounds, is_active * iterate.duals),
            iterate.multipliers + affine.multipliers,
        )
        multipliers[form.slack_constraints] *= (multipliers * sides[form.size :])[
            form.slack_constraints
        ] > 0
        last_step = LastStep(norm(sample.x - iterate.point.sample.x), 0.0)
        final = self._context.judge.assess(sample, form.user_multipliers(multipliers), last_step)
        final.sides, final.is_on_bounds = sides.view, True
        final.is_convex = iteration.newton.shows_convexity
        return final if self._context.test.accepts(final) else None

    def _restore(self, iteration: Iteration) -> Generator[Candidate, None, Infeasibility | bool]:
        """Step A-9. Returns True if the iteration can go on, or else any evidence."""
        form, bounds, search = self._form, self._bounds, iteration.search
        origin, barrier = iteration.iterate, iteration.barrier.value
        search.filter.add(origin.point.violation, search.value(origin.point, origin.gaps))
        wanted = max(RESTORED * largest(origin.point.residuals), FEASIBLE)
        if is_square(form.model):  # as in Ipopt: a feasible point is then the answer
            wanted = FEASIBLE
        steps = self._restoration_steps(origin.point, origin.duals, barrier)
        for point, candidate, evidence in steps:
            yield candidate
            if evidence:
                return evidence
            if largest(point.residuals) > wanted:
                continue
            gaps = bounds.gaps(point.z)
            if search.filter.admits(point.violation, search.value(point, gaps)):
                # The duals move as if the whole phase had been one Newton step.
                change = (barrier - origin.duals * gaps) / origin.gaps
                fraction = iteration.barrier.fraction(origin)
                duals = origin.duals + longest_step(origin.duals, change, fraction) * change
                if largest(duals) > LARGEST_DUAL:
                    duals = np.ones(bounds.count)
                multipliers = np.zeros(form.count)
                iteration.iterate = PrimalDual(
                    form, bounds, point, gaps, multipliers, duals, barrier
                )
                return True
            if largest(point.residuals) <= FEASIBLE:
                break
        return False

    def _restoration_steps(
        self, start: ScaledPoint, duals: Vector, barrier: float
    ) -> Iterator[tuple[ScaledPoint, Candidate, Infeasibility | None]]:
        context, form, previous = self._context, self._form, start.sample
        problem = RestorationProblem(form, context.constraint_hessians(form), start.z)
        barrier, progress = max(barrier, largest(start.residuals)), Progress(context)
        iteration = ElasticIteration(problem, self._system, start, duals, barrier)
        while not iteration.is_stuck and iteration.prepare() and (step := iteration.step()):
            iterate, length, dual_length, _ = step
            sample, evidence = iterate.point.sample, None
            last_step = LastStep(
                norm(sample.x - previous.x), iteration.barrier.value, length, dual_length
            )
            candidate, previous = context.judge.assess_bare(sample, last_step), sample
            if iterate.error <= STATIONARY * RESTORATION_PENALTY:
                multipliers = iterate.multipliers * form.constraint_scales
                evidence = certify_infeasible(context, candidate, multipliers)
            yield problem.inner(iterate.point), candidate, evidence
            if not progress.goes_on(iteration):
                return


def _sides_after(
    form: StandardForm, bounds: Bounds, origin: PrimalDual, iterate: PrimalDual
) -> Sides:
    """Tapia's indicator: an active gap shrinks faster than its dual."""
    ratios = iterate.gaps / iterate.duals
    is_clear = np.abs(np.log(ratios)) > CLEAR_RATIO
    is_active = ratios < np.where(is_clear, 1.0, origin.gaps / origin.duals)
    return _sides(form, bounds, is_active * iterate.duals)


def _sides(form: StandardForm, bounds: Bounds, duals: Vector) -> Sides:
    sides = np.zeros(form.all_lower.size)
    sides[form.places] = -np.sign(bounds.gather(bounds.signs * duals)[: form.places.size])
    return sides


class Progress:
    """Tells when a run no longer gets anywhere."""

    def __init__(self, context: Context) -> None:
        self._hessians = context.hessians
        self.restart()

    def restart(self) -> None:
        self._stagnation = Stagnation()
        self._least_error = self._least_barrier = math.inf
        self._idle, self._steps_left = 0, math.inf
        self._violation, self._short_steps = math.inf, 0
        self._value, self._level_steps = math.inf, 0
        self.is_near = self.has_stalled = False

    def has_converged(self) -> None:
        """The run has a solution, and only seeks one that lies on its active bounds."""
        self._steps_left = min(self._steps_left, FURTHER_STEPS)

    def is_blocked(self, step: Step) -> bool:
        """Whether the bounds have long kept the steps from lowering the violation.

        The filter accepts such steps for ever, while the multipliers diverge.
        """
        if step.is_provisional:
            return False
        violation = step.iterate.point.violation
        if step.length > SHORT_STEP or violation < RESTORED * self._violation or violation < NEAR:
            self._violation, self._short_steps = violation, 0
        self._short_steps += 1
        if is_blocked := self._short_steps > MAX_SHORT_STEPS:
            self._short_steps = 0
        return is_blocked

    def goes_on(self, iteration: Iteration) -> bool:
        """Call it after each step."""
        iterate, barrier = iteration.iterate, iteration.barrier.value
        self._idle, self._steps_left = self._idle + 1, self._steps_left - 1
        self.is_near = iterate.error <= NEAR
        if iterate.error < self._least_error / 2:
            self._least_error, self._idle = iterate.error, 0
        if barrier < self._least_barrier / 2 and not iteration.barrier.is_free:
            self._least_barrier, self._idle = barrier, 0
        value = iteration.objective
        if abs(value - self._value) > CONVERGED * max(1.0, abs(value)):
            if iteration.newton.primal and value < self._value:  # it descends a concave stretch
                self._idle = 0
            self._value, self._level_steps = value, 0
        self._level_steps += 1
        is_level = self._level_steps >= NEAR_PATIENCE and largest(iterate.point.residuals) <= NEAR
        # Curvature pairs may need many steps for each digit.
        has_arrived = (self._least_error <= NEAR or is_level) and self._hessians.is_measured
        self.has_stalled = (
            self._steps_left < 0
            or (has_arrived and self._idle >= NEAR_PATIENCE)
            or self._stagnation.has_set_in(value, iterate.error)
        )
        return not self.has_stalled
