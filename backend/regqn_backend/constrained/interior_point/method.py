"""Algorithm A from a start to its end: iterations, restoration phases, and the final step."""

import math
from collections.abc import Generator, Iterator
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

from regqn_backend.constrained.active_set import active_set_steps
from regqn_backend.constrained.certificates.infeasible import Infeasibility, certify_infeasible
from regqn_backend.constrained.context import Context
from regqn_backend.constrained.interior_point.barrier import Barrier
from regqn_backend.constrained.interior_point.iterate import Bounds, PrimalDual, longest_step
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.constrained.interior_point.restoration import PENALTY, Restoration
from regqn_backend.constrained.interior_point.start import cold_start, inside, warm_start
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.standard_form.form import ScaledPoint
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.constrained.standard_form.model import Sample
from regqn_backend.linear.vectors import largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Stride
from regqn_backend.run.stagnation import Stagnation
from regqn_backend.tune import T

CEILING = 1e4  # θ_max, as a multiple of the first violation
RESTORED = 0.9  # κ_resto
LARGEST_DUAL = 1e3  # after restoration, a larger one resets them all to 1, as in Ipopt
FEASIBLE = 1e-11  # a scaled violation that restoration cannot lower
NEAR = 1e-6  # a scaled error at which a run has reached its answer, as Ipopt's acceptable_tol
NEAR_PATIENCE = 10  # iterations there without halving the error, after which it has stalled
FINAL_FROM, FINAL_ERROR = T("ffrom",1e-3), T("ferr",1e-8)  # scaled errors before and after a final step
ACTIVE_SET_FROM, ACTIVE_SET_AGAIN = T("asfrom",1e-7), 1e-2  # the scaled error for a try, and its fall between two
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
        iteration = self._begin(start, multipliers)
        progress, next_active_set = Progress(self._context), ACTIVE_SET_FROM
        while not iteration.is_stuck:
            origin, step = iteration.iterate, None
            if iteration.prepare():
                if origin.error <= FINAL_FROM and (final := self._final_step(iteration)):
                    yield final
                step = iteration.step()
            if step is None:
                if largest(origin.point.residuals) <= FEASIBLE or progress.is_near:
                    return None
                ending = yield from self._restore(iteration)
                if ending is not True:
                    return ending or None
                continue
            yield (candidate := self._report(iteration, origin, step))
            if progress.has_stalled(step.iterate):
                return None
            if step.iterate.error <= next_active_set and self._bounds.count:
                next_active_set = ACTIVE_SET_AGAIN * step.iterate.error
                yield from self._context.if_successful(
                    active_set_steps(self._context, self._system, candidate)
                )
        return None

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
        sample, barrier = iterate.point.sample, iteration.barrier.value * bool(self._bounds.count)
        distance = norm(sample.x - origin.point.sample.x)
        stride = Stride(distance, barrier / form.objective_scale, step.length, step.dual_length)
        gradient = sample.objective.gradient + iterate.user_product
        multipliers = form.user_multipliers(iterate.multipliers)
        candidate = self._context.judge.assess(sample, multipliers, stride, gradient)
        candidate.sides = partial(self._sides_after, origin, iterate)
        candidate.is_on_bounds = not self._bounds.count
        candidate.is_convex = candidate.is_on_bounds and iteration.newton.shows_convexity
        return candidate

    def _sides_after(self, origin: PrimalDual, iterate: PrimalDual) -> Vector:
        """Tapia's indicator: an active gap shrinks faster than its dual."""
        is_active = iterate.gaps / origin.gaps < iterate.duals / origin.duals
        is_clear = np.abs(np.log(iterate.gaps / iterate.duals)) > 8
        return self._sides(np.where(is_clear, iterate.gaps < iterate.duals, is_active) * iterate.duals)

    def _sides(self, duals: Vector) -> Vector:
        sides = np.zeros(self._form.all_lower.size)
        sides[self._form.places] = -np.sign(self._bounds.gather(self._bounds.signs * duals))
        return sides

    def _final_step(self, iteration: Iteration) -> Candidate | None:
        """The whole affine-scaling step, if it all but closes each gap or its dual.

        It is then Newton's step on the active set, and needs no factors of its own.
        """
        form, bounds, iterate = self._form, self._bounds, iteration.iterate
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
        sides, multipliers = self._sides(is_active * iterate.duals), iterate.multipliers + affine.multipliers
        multipliers[form.slack_rows] *= (multipliers * sides[form.size :])[form.slack_rows] > 0
        stride = Stride(norm(sample.x - iterate.point.sample.x), 0.0)
        final = self._context.judge.assess(sample, form.user_multipliers(multipliers), stride)
        final.sides, final.is_on_bounds = sides.view, True
        final.is_convex = iteration.newton.shows_convexity
        return final if self._context.test.accepts(final) else None

    def _restore(self, iteration: Iteration) -> Generator[Candidate, None, Infeasibility | bool]:
        """Step A-9. Returns True if the iteration can go on, or else any evidence."""
        form, bounds, search = self._form, self._bounds, iteration.search
        origin, barrier = iteration.iterate, iteration.barrier.value
        search.filter.add(origin.point.violation, search.value(origin.point, origin.gaps))
        wanted = max(RESTORED * largest(origin.point.residuals), FEASIBLE)
        steps = self._restoration_steps(origin.point, origin.duals, barrier)
        for point, candidate, evidence in steps:
            yield candidate
            if evidence:
                return evidence
            if largest(point.residuals) > wanted:
                continue
            gaps = bounds.gaps(point.z, barrier)
            if search.filter.admits(point.violation, search.value(point, gaps)):
                # The duals move as if the whole phase had been one Newton step.
                change = (barrier - origin.duals * gaps) / origin.gaps
                fraction = iteration.barrier.fraction(origin)
                duals = origin.duals + longest_step(origin.duals, change, fraction) * change
                if largest(duals) > LARGEST_DUAL:
                    duals = np.ones(bounds.count)
                multipliers = np.zeros(form.count)
                iteration.iterate = PrimalDual(form, bounds, point, gaps, multipliers, duals, barrier)
                return True
            if largest(point.residuals) <= FEASIBLE:
                break
        return False

    def _restoration_steps(
        self, start: ScaledPoint, duals: Vector, barrier: float
    ) -> Iterator[tuple[ScaledPoint, Candidate, Infeasibility | None]]:
        context, form, previous = self._context, self._form, start.sample
        hessians = context.constraint_hessians(form)
        restoration = Restoration(self._system, hessians, start, duals, barrier, self._settings.is_adaptive)
        progress = Progress(context)
        for iterate, length, dual_length in restoration.steps():
            sample, barrier = iterate.point.sample, restoration.iteration.barrier.value
            stride = Stride(norm(sample.x - previous.x), barrier, length, dual_length)
            candidate, previous, evidence = context.judge.assess_bare(sample, stride), sample, None
            if iterate.error <= STATIONARY * PENALTY:
                multipliers = iterate.multipliers * form.constraint_scales
                evidence = certify_infeasible(context, candidate, multipliers)
            yield restoration.problem.inner(iterate.point), candidate, evidence
            if progress.has_stalled(iterate):
                return


class Progress:
    """Tells when a run no longer gets anywhere."""

    def __init__(self, context: Context) -> None:
        self._stagnation = Stagnation()
        self._hessians = context.hessians
        self._record, self._idle = math.inf, 0
        self.is_near = False

    def has_stalled(self, iterate: PrimalDual) -> bool:
        self._idle += 1
        self.is_near = iterate.error <= NEAR
        if iterate.error < self._record / 2:
            self._record, self._idle = iterate.error, 0
        # Curvature pairs may need many steps for each digit.
        if self._record <= NEAR and self._idle >= NEAR_PATIENCE and self._hessians.is_measured:
            return True
        return self._stagnation.has_set_in(iterate.point.objective, iterate.error)
