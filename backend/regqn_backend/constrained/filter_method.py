"""The main iteration: Newton's steps on the barrier problem, judged by a filter."""

from collections.abc import Generator, Iterator

import numpy as np

from regqn_backend.constrained.central_path import CentralPath, Residuals
from regqn_backend.constrained.entry import fit_multipliers, opening_shift
from regqn_backend.constrained.filter import TINY_STEP, Accepted, FilterSearch
from regqn_backend.constrained.interior import BarrierNewton, Interior
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.restoration import reduce_violation
from regqn_backend.linear.vectors import dot, norm
from regqn_backend.run.iterate import Stride
from regqn_backend.run.stagnation import Stagnation

KEEP, LEAST_KEEP = 0.01, 1e-8  # of each gap and dual in one step; in between it follows the barrier
UNNOTICED = 1e-3  # times the barrier: a residual that a step may leave in the rows
FEASIBLE = 1e-12  # a scaled violation that restoration cannot lower
RESTORED = 0.9  # of the violation: restoration ends below this, if the filter agrees
CRAWL = 0.95  # a restoration that slow hands over to the second attempt
MOST_DUAL = 1e3  # scaled, after restoration
# A step that is cut this often counts as one trouble, a restoration as three, and a sound step
# makes up for a quarter. So does a fall of the violation to this share, for all.
MANY_CUTS, RESTORATION_TROUBLE, RELIEF, PROGRESS = 4, 3.0, 0.25, 0.7
MOST_TROUBLE = 15.0


def filter_steps(parts: NewtonParts, point: Interior, caution: float) -> Iterator[Candidate]:
    """Ends where it stalls, or where the linearized rows keep misleading it."""
    path = CentralPath(parts, point, caution)
    search = FilterSearch(parts.limits, point, parts.scales, path.barrier)
    stagnation, troubles, tiny_steps = Stagnation(), Troubles(), 0
    while True:
        residuals = path.residuals(point)
        if path.is_centred(point, residuals) or (tiny_steps and not path.is_at_end):
            yield from path.advance(point, residuals)
            search.reset(path.barrier)
            stagnation, tiny_steps = Stagnation(), 0
        error = max(residuals.dual, residuals.violation)
        if tiny_steps > 1 or stagnation.has_set_in(point.sample.objective.value, error):
            return

        step = _step(parts, path, search, point, residuals)
        if troubles.are_too_many(step, residuals.violation):
            return
        if step is None:
            if residuals.violation <= FEASIBLE:
                return
            if (restored := (yield from _restore(parts, search, point, path.barrier))) is None:
                return
            point = restored
            continue

        origin, point = point, step.point
        dual_length = parts.limits.follow(
            point, step.direction, step.length, _keep(path), path.barrier
        )
        distance = norm(point.sample.x - origin.sample.x)
        yield path.report(point, Stride(distance, path.barrier, step.length, dual_length))
        tiny_steps = tiny_steps + 1 if step.reach < TINY_STEP else 0
        if path.lift_if_jammed(1.0 if step.cuts else step.length, error):
            search.reset(path.barrier)
        if path.follow_scales(point, step.length * step.reach):
            search.rescale(parts.scales, path.barrier)
            stagnation = Stagnation()


def _step(
    parts: NewtonParts,
    path: CentralPath,
    search: FilterSearch,
    point: Interior,
    residuals: Residuals,
) -> Accepted | None:
    limits, barrier = parts.limits, path.barrier
    # Rows that fix the step leave nothing for curvature to decide.
    parts.system.load(point.sample, None if parts.is_square else point.multipliers, parts.scales)
    newton = BarrierNewton(limits, parts.system, point)
    push = barrier * limits.barrier_gradient(point.gaps) if barrier else 0 * limits.moving
    gradient = residuals.gradient + push
    shift = 0.0
    while True:
        if not newton.factor(shift):
            return None
        direction = newton.first_direction(
            gradient, barrier, residuals.violation, UNNOTICED * path.level
        )
        if direction is None:
            return None
        if not (shift := opening_shift(parts, point, direction, shift)):
            break
    slope = dot(push, direction.z) + dot(
        point.sample.objective.gradient, direction.z[: limits.size]
    )
    return search.search(
        point, direction, slope, _keep(path), lambda rows: newton.direction(gradient, rows, barrier)
    )


def _keep(path: CentralPath) -> float:
    return max(min(KEEP, path.level), LEAST_KEEP)


def _restore(
    parts: NewtonParts, search: FilterSearch, point: Interior, barrier: float
) -> Generator[Candidate, None, Interior | None]:
    """A point of less violation that the filter admits, with new multipliers."""
    limits, scales, before = parts.limits, parts.scales, search.merit(point)
    search.add(before)
    for reached, stride, _ in reduce_violation(
        limits, parts.feasibility_system(), point, scales, CRAWL
    ):
        yield parts.judge.assess_bare(reached.sample, stride)
        merit = search.merit(reached)
        if merit.violation <= RESTORED * before.violation and search.admits(merit):
            most = MOST_DUAL * scales.objective / scales.both.take(limits.owners)
            reached.duals = np.minimum(barrier / reached.gaps, most)
            reached.multipliers = fit_multipliers(parts, reached)
            return reached
    return None


class Troubles:
    """Tells a run that crawls along curved or degenerate rows from one that is merely damped."""

    def __init__(self) -> None:
        self._count = 0.0
        self._violation = np.inf  # when they began

    def are_too_many(self, step: Accepted | None, violation: float) -> bool:
        if not self._count or violation < PROGRESS * self._violation:
            self._count, self._violation = 0.0, violation
        change = RESTORATION_TROUBLE if step is None else 1 if step.cuts >= MANY_CUTS else -RELIEF
        self._count = max(self._count + change, 0.0)
        return self._count > MOST_TROUBLE
