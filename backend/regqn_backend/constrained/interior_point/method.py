"""Algorithm A from a start to its end, on the standard form or on its ℓ1 penalty function."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from regqn_backend.constrained.active_set import active_set_steps
from regqn_backend.constrained.certificates.infeasible import certify_infeasible
from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.good_start import is_degenerate
from regqn_backend.constrained.interior_point.barrier import (
    KAPPA_EPSILON,
    LEAST_BARRIER,
    ROUNDED,
    Barrier,
)
from regqn_backend.constrained.interior_point.elastic import ElasticIteration, ElasticProblem
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.line_search import Step
from regqn_backend.constrained.interior_point.problem import BarrierProblem, PrimalDual
from regqn_backend.constrained.interior_point.progress import NEAR, Progress
from regqn_backend.constrained.interior_point.restoration import FEASIBLE, restore
from regqn_backend.constrained.interior_point.start import cold_start, inside, warm_start
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.kernels.sparse import sum_by
from regqn_backend.linear.vectors import largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import LastStep

CEILING = 1e4  # θ_max, as a multiple of the first violation
INCONSISTENT = 1e7  # a multiplier this large is a residual divided by δ_c
# The scaled error at which the active set is tried, and its fall between two tries
ACTIVE_SET_FROM, ACTIVE_SET_AGAIN = 1e-3, 1e-2
CLEAR_RATIO = 8.0  # beyond it, the logarithm of a gap over its dual tells if the bound is active
# The penalty parameter, as in Leyffer, López-Calva and Nocedal, SIAM Journal on Optimization 17
# (2006): it grows if a barrier problem is solved with a violation above this power of μ.
FIRST_PENALTY, PENALTY_GROWTH, MOST_PENALTY, PENALTY_EXPONENT = 10.0, 10.0, 1e10, 0.4


def interior_point(
    form: StandardForm,
    start: ConstrainedIterate,
    is_adaptive: bool = False,
    closeness: float = 1.0,
    is_warm: bool = False,
    ceiling: float = CEILING,
) -> Steps:
    """Below 1, `closeness` scales the first barrier parameter and the push off the bounds.

    If it `is_warm`, it begins with the start's multipliers.
    """
    options, problem = form.model.options, BarrierProblem(form)

    def begin(evaluation: Evaluation) -> Iteration:
        barrier, push = closeness * options.mu_init, closeness * options.bound_push
        point = inside(problem, evaluation, push, closeness * options.bound_frac)
        if not is_warm:
            first = cold_start(problem, point, barrier)
        else:
            first = warm_start(problem, point, start.estimates / form.multiplier_units, barrier)
        most = ceiling * max(1.0, point.violation)
        # A free μ falls at once at a degenerate corner. Only curved constraints make that a trap.
        is_trapped = (
            not is_warm
            and is_degenerate(form, start)
            and not np.array_equal(
                point.evaluation.jacobian.values, start.evaluation.jacobian.values
            )
        )
        update = Barrier(barrier, is_adaptive and not is_trapped, "mu_init" in options.given)
        return Iteration(problem, first, update, most)

    iteration, progress = begin(start.evaluation), Progress()
    if iteration.prepare() and _is_inconsistent(iteration) and (near := _beside(form, start)):
        iteration = begin(near)
    while True:
        yield from _steps(iteration, progress, may_restore=True)
        iterate = iteration.iterate
        is_done = iterate.error <= NEAR or iterate.point.largest_residual <= FEASIBLE
        if is_done or progress.has_stalled or iteration.is_stuck:
            return Ending(Reason.STALLED)
        if ending := (yield from restore(iteration)):
            return ending


def penalty_method(form: StandardForm, start: ConstrainedIterate) -> Steps:
    """The same on the exact penalty function, which needs no constraint qualification."""
    options, original = form.model.options, BarrierProblem(form)
    point = inside(original, start.evaluation, options.bound_push, options.bound_frac)
    slope = largest(original.objective_gradient(point, 0.0))
    problem = ElasticProblem(original, FIRST_PENALTY * max(1.0, slope))
    iteration = ElasticIteration(problem, point, np.ones(original.bounds.count), options.mu_init)
    while True:
        for reached in _steps(iteration, Progress(), may_restore=False):
            yield reached
            iterate, barrier = iteration.iterate, iteration.barrier.value
            allowed = barrier**PENALTY_EXPONENT if barrier > LEAST_BARRIER else FEASIBLE
            if (
                iterate.infeasibility <= max(KAPPA_EPSILON * barrier, ROUNDED)
                and problem.inner(iterate.point).largest_residual > allowed
            ):
                break
        else:
            return Ending(Reason.STALLED)
        if evidence := certify_infeasible(form, reached, iterate.user_multipliers):
            return Ending(Reason.INFEASIBLE, evidence=evidence)
        if problem.penalty > MOST_PENALTY:
            return Ending(Reason.STALLED)
        problem.penalty *= PENALTY_GROWTH
        iteration.refresh()


def _steps(
    iteration: Iteration, progress: Progress, may_restore: bool
) -> Iterator[ConstrainedIterate]:
    """Until the run stalls, or the line search fails. Near a solution it tries the active set."""
    form, has_bounds = iteration.problem.form, iteration.problem.form.layout.bounds.owners.size
    active_set_from = ACTIVE_SET_FROM
    while iteration.prepare():
        origin = iteration.iterate
        if (step := iteration.step()) is None:
            return
        yield (point := _reported(iteration, origin, step))
        if not progress.goes_on(iteration, step):
            return
        if may_restore and progress.is_blocked(step, form.layout.is_square):
            return
        if has_bounds and step.iterate.error <= active_set_from:
            active_set_from = ACTIVE_SET_AGAIN * step.iterate.error
            yield from active_set_steps(form, point)


def _reported(iteration: Iteration, origin: PrimalDual, step: Step) -> ConstrainedIterate:
    problem, iterate, newton = iteration.problem, step.iterate, iteration.newton
    form, evaluation = problem.form, iterate.point.evaluation
    barrier = iteration.barrier.value / form.objective_scale if problem.bounds.count else 0.0
    distance = norm(evaluation.x - origin.point.evaluation.x)
    last_step = LastStep(
        distance, barrier, step.length, step.dual_length, newton.primal, step.trials
    )
    gradient = evaluation.objective.gradient + iterate.user_product
    point = form.conditions.iterate(evaluation, iterate.user_multipliers, last_step, gradient)
    point.sides = partial(_sides_after, problem, origin, iterate)
    point.scaled_error = iterate.error
    point.is_on_bounds = not form.layout.bounds.owners.size
    if point.is_on_bounds and newton.shows_convexity:
        point.convex_at = origin.point.evaluation.x
    return point


def _is_inconsistent(iteration: Iteration) -> bool:
    """Whether the linearized constraints conflict, as at a start of zeros or a symmetric one."""
    direction = iteration.newton.direction(0.0)
    return bool(
        iteration.newton.dual and direction and largest(direction.multipliers) > INCONSISTENT
    )


def _beside(form: StandardForm, start: ConstrainedIterate) -> Evaluation | None:
    box = form.model.box
    move = beside(start.x, box, sizes=form.scales.sizes(start.x)) - start.x
    move[move * start.objective.gradient > 0] *= -1  # the objective chooses the basin
    near = form.model.evaluate(box.project(start.x + move))
    return near if form.scales.is_beside(near, start.evaluation) else None


def _sides_after(problem: BarrierProblem, origin: PrimalDual, iterate: PrimalDual) -> Vector:
    """Tapia's indicator: an active gap shrinks faster than its dual."""
    ratios = iterate.point.gaps / iterate.duals
    is_clear = np.abs(np.log(ratios)) > CLEAR_RATIO
    is_active = ratios < np.where(is_clear, 1.0, origin.point.gaps / origin.duals)
    bounds, places = problem.bounds, problem.form.layout.places
    pulls = sum_by(bounds.owners, bounds.signs * is_active * iterate.duals, iterate.gradient.size)
    sides = np.zeros(problem.size + problem.count)
    sides[places] = -np.sign(pulls[: places.size])
    return sides
