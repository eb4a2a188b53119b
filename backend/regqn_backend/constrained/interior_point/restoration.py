"""The restoration phase (section 3.3), which minimizes the ℓ1 norm of the violation."""

from collections.abc import Callable, Generator

import numpy as np

from regqn_backend.constrained.certificates.infeasible import certify_infeasible
from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.interior_point.elastic import (
    RESTORATION_PENALTY,
    ElasticIteration,
    RestorationProblem,
)
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.interior_point.problem import BarrierProblem, Primal
from regqn_backend.constrained.interior_point.progress import KAPPA_RESTO, Progress
from regqn_backend.constrained.interior_point.start import inside
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.linear.vectors import norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import LastStep

FEASIBLE = 1e-11  # a scaled violation that restoration cannot lower
MOST_RESUMED = 0.1  # of the barrier parameter that restoration hands back
STATIONARY = 1e-3  # of ρ: the restoration problem's error from which a certificate may hold
CERTIFY_AGAIN = 0.3  # the fall of that error between two tries, each of which costs factorizations


def restore(iteration: Iteration) -> Generator[ConstrainedIterate, None, Ending | None]:
    """Step A-9. It returns None if the iteration can go on."""
    search, origin = iteration.search, iteration.iterate.point
    search.filter.add(origin.violation, search.value(origin))
    wanted = max(KAPPA_RESTO * origin.largest_residual, FEASIBLE)
    if iteration.problem.form.layout.is_square:  # as in Ipopt: a feasible point is the answer
        wanted = FEASIBLE

    def resumes(point: Primal, barrier: float) -> bool:
        is_enough = point.largest_residual <= wanted
        return is_enough and iteration.resume(point, min(barrier, MOST_RESUMED))

    duals, barrier = iteration.iterate.duals, iteration.barrier.value
    return _reduce_violation(iteration.problem, origin, duals, barrier, resumes)


def seek_feasibility(form: StandardForm, start: ConstrainedIterate) -> Steps:
    """The restoration phase alone."""
    problem, options = BarrierProblem(form), form.model.options
    point = inside(problem, start.evaluation, options.bound_push, options.bound_frac)
    duals = np.ones(problem.bounds.count)
    ending = yield from _reduce_violation(problem, point, duals, options.mu_init)
    return ending or Ending(Reason.STALLED)


def _reduce_violation(
    original: BarrierProblem,
    start: Primal,
    duals: Vector,
    barrier: float,
    resumes: Callable[[Primal, float], bool] | None = None,
) -> Generator[ConstrainedIterate, None, Ending | None]:
    form, problem = original.form, RestorationProblem(original, start.z)
    iteration = ElasticIteration(problem, start, duals, max(barrier, start.largest_residual))
    progress, x, next_try = Progress(), start.evaluation.x, STATIONARY * RESTORATION_PENALTY
    while iteration.prepare() and (step := iteration.step()):
        iterate, barrier, primal = step.iterate, iteration.barrier.value, iteration.newton.primal
        evaluation = iterate.point.evaluation
        lengths = step.length, step.dual_length
        last_step = LastStep(norm(evaluation.x - x), barrier, *lengths, primal, step.trials, True)
        point, x = form.conditions.iterate(evaluation, None, last_step), evaluation.x
        yield point
        if resumes:
            if resumes(inner := problem.inner(iterate.point), barrier):
                return None
            if inner.largest_residual <= FEASIBLE:
                break
        goes_on = progress.goes_on(iteration, step)
        if iterate.error <= next_try or not goes_on:
            next_try = CERTIFY_AGAIN * iterate.error
            if evidence := certify_infeasible(form, point, iterate.user_multipliers):
                return Ending(Reason.INFEASIBLE, evidence=evidence)
            # What holds the point now may be only the distance from where the phase began.
            problem.centre_on(iterate.point.z)
            iteration.refresh()
        if not goes_on:
            break
    return Ending(Reason.STALLED)
