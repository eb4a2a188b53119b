"""Algorithm A from a start to its end: iterations, restoration phases, and the final step."""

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
from regqn_backend.constrained.interior_point.iterate import Bounds, PrimalDual
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.constrained.interior_point.progress import CONVERGED, RESTORED, Progress
from regqn_backend.constrained.interior_point.start import cold_start, inside, warm_start
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.square import is_square, solve_square
from regqn_backend.constrained.standard_form.form import ScaledPoint, StandardForm
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.constrained.standard_form.model import Sample
from regqn_backend.linear.vectors import largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import LastStep

CEILING = 1e4  # θ_max, as a multiple of the first violation
MOST_RESUMED = 0.1  # of the barrier parameter that restoration hands back
INCONSISTENT = 1e7  # a multiplier this large is a residual divided by δ_c
FEASIBLE = 1e-11  # a scaled violation that restoration cannot lower
FINAL_FROM, FINAL_ERROR = 1e-3, 1e-8  # scaled errors before and after a final step
# The scaled error at which the active set is tried, and its fall between two tries
ACTIVE_SET_FROM, ACTIVE_SET_AGAIN = 1e-7, 1e-2
# The penalty parameter, as in Leyffer, López-Calva and Nocedal, SIAM Journal on Optimization 17
# (2006): it grows if a barrier problem is solved with a violation above this power of μ.
FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY, PENALTY_EXPONENT = 10.0, 10.0, 1e10, 0.4
CLEAR_RATIO = 8.0  # beyond it, the logarithm of a gap over its dual tells if the bound is active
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
        self._is_square = is_square(form.model)
        self.is_inconsistent = False  # a step has found no solution of the linearized constraints
        self.barrier = Barrier(settings.closeness * context.options.mu_init, settings.is_adaptive)

    def minimize(self, start: Sample, multipliers: Vector | None = None) -> Attempt:
        """Ends where it stalls. The caller decides on success."""
        iteration, progress = self._begin(start, multipliers), Progress(self._context.hessians)
        while True:
            yield from self._steps(iteration, progress, True)
            is_feasible = largest(iteration.iterate.point.residuals) <= FEASIBLE
            if progress.has_stalled or progress.is_near or iteration.is_stuck or is_feasible:
                return None
            if self._is_square:  # a singular start may have stopped Newton's method
                yield from solve_square(self._context, iteration.iterate.point.sample)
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
        for candidate in self._steps(iteration, progress := Progress(form.hessians), False):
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
        self, iteration: Iteration, progress: Progress, may_restore: bool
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
            if iteration.newton.dual:
                self.is_inconsistent = largest(step.iterate.multipliers) > INCONSISTENT
            yield (candidate := self._report(iteration, origin, step))
            if step.iterate.error <= converged and self._context.keep_if_solution(candidate):
                converged = 0.0 if options.has_ipopts_meaning else step.iterate.error
                progress.has_converged()
            if not progress.goes_on(iteration, step):
                return
            if may_restore and progress.is_blocked(step, self._is_square):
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
        restoration = self._restoration(point, np.ones(self._bounds.count), options.mu_init)
        for candidate, evidence in self._restoration_steps(restoration):
            yield candidate
            if evidence or context.is_feasible(candidate):
                return evidence
        return None

    def _begin(self, start: Sample, multipliers: Vector | None) -> Iteration:
        form, bounds, options = self._form, self._bounds, self._context.options
        _, closeness, ceiling = self._settings
        point = inside(form, start, closeness * options.bound_push, closeness * options.bound_frac)
        barrier = self.barrier.value
        if multipliers is None:
            first = cold_start(self._system, bounds, point, barrier)
        else:
            first = warm_start(form, bounds, point, form.scaled_multipliers(multipliers), barrier)
        ceiling *= max(1.0, point.violation)
        return Iteration(form, bounds, self._system, first, self.barrier, ceiling)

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
        search, origin, barrier = iteration.search, iteration.iterate, iteration.barrier.value
        search.filter.add(origin.point.violation, search.value(origin.point, origin.gaps))
        wanted = max(RESTORED * largest(origin.point.residuals), FEASIBLE)
        if self._is_square:  # as in Ipopt: a feasible point is then the answer
            wanted = FEASIBLE
        restoration = self._restoration(origin.point, origin.duals, barrier)
        for candidate, evidence in self._restoration_steps(restoration):
            yield candidate
            if evidence:
                return evidence
            point = restoration.problem.inner(restoration.iterate.point)
            if largest(point.residuals) > wanted:
                continue
            if iteration.resume(point, min(restoration.barrier.value, MOST_RESUMED)):
                return True
            if largest(point.residuals) <= FEASIBLE:
                break
        return False

    def _restoration(self, start: ScaledPoint, duals: Vector, barrier: float) -> ElasticIteration:
        hessians = self._context.constraint_hessians(self._form)
        problem = RestorationProblem(self._form, hessians, start.z)
        barrier = max(barrier, largest(start.residuals))
        return ElasticIteration(problem, self._system, start, duals, barrier)

    def _restoration_steps(
        self, iteration: ElasticIteration
    ) -> Iterator[tuple[Candidate, Infeasibility | None]]:
        context, previous = self._context, iteration.iterate.point.sample
        progress = Progress(context.hessians)
        while not iteration.is_stuck and iteration.prepare() and (step := iteration.step()):
            iterate, sample, evidence = step.iterate, step.iterate.point.sample, None
            distance, barrier = norm(sample.x - previous.x), iteration.barrier.value
            last_step = LastStep(distance, barrier, step.length, step.dual_length)
            candidate, previous = context.judge.assess_bare(sample, last_step), sample
            if iterate.error <= STATIONARY * RESTORATION_PENALTY:
                multipliers = iterate.multipliers * self._form.constraint_scales
                evidence = certify_infeasible(context, candidate, multipliers)
            yield candidate, evidence
            if not progress.goes_on(iteration, step):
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
