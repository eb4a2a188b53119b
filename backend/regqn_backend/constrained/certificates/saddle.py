"""Looks for negative curvature along the active bounds, and for a lower point in its direction."""

from collections.abc import Callable, Sequence

import numpy as np

from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.kkt import HUGE
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.evaluation.box import GOLDEN_RATIO
from regqn_backend.linear.lanczos import least_ritz_pair
from regqn_backend.linear.vectors import all_finite, dot, largest, norm
from regqn_backend.problem import Mask, Vector
from regqn_backend.run.iterate import LastStep

FLAT = 1e-5  # of the largest curvature: a negative one that differences could not have faked
DIRECTIONS, PROBED_DIRECTIONS = 20, 6  # Lanczos's method finds an extreme eigenvalue early
PROBE = 1e-5
WEAK = 1e-7  # a bound whose relative multiplier is below this does not hold anything
DEPENDENT = 1e-10  # δ_c, for active constraints that depend on each other
LENGTHS = (1.0, 0.25, 0.05, 0.01, 1e-3)  # in the variables' sizes
INWARD_LENGTHS = (0.25, 0.01)
STRAY = 1e-3  # of the length: a larger violation would jam the next run
CORRECTIONS = 3  # that bring a trial back to the active constraints
ROUNDED = 1e-14  # a relative drift that no correction would lower
GROWTH = 8.0  # of the shift, which so ends within this factor of the lowest eigenvalue
GAIN = 0.1  # of the fall that the curvature promises


def leave_saddle(form: StandardForm, point: ConstrainedIterate) -> ConstrainedIterate | None:
    """A lower point, if this one passes the first-order test but is no minimum."""
    model, hessians = form.model, form.hessians
    if not form.size or (
        point.convex_at is not None and hessians.is_alike(point.convex_at, point.evaluation)
    ):
        return None
    if not largest(point.objective.gradient):
        near = model.evaluator.sample(beside(point.x, model.box))
        if near == point.objective.value:
            return None  # there is no objective
    if not (model.options.probes or hessians.can_measure):
        return None
    search = SaddleSearch(form, point)
    return search.along_negative_curvature() or search.inside_weak_bounds()


class SaddleSearch:
    """Its vectors are in the standard form's variables."""

    def __init__(self, form: StandardForm, point: ConstrainedIterate) -> None:
        self._form, self._system, self._point = form, form.system, point
        self._sizes = form.sizes(point.x)
        self._unit = form.scales.objective * form.objective_scale
        self._z = z = form.stacked(point.x, point.evaluation.values)
        sizes = np.append(self._sizes, form.scales.constraints * form.constraint_scales)
        multipliers = np.append(
            form.scaled_gradient(point.gradient), point.multipliers / form.multiplier_units
        )
        touching = np.minimum(z - form.all_lower, form.all_upper - z) <= PROBE * sizes
        holding = np.abs(multipliers) * sizes > WEAK * self._unit
        self._held: Mask = form.layout.is_equality | touching & holding
        self._is_weak: Mask = (touching & ~holding)[: form.size]

    def along_negative_curvature(self) -> ConstrainedIterate | None:
        if (found := self._negative_curvature()) is None:
            return None
        direction, curvature = found
        ways = [way for length in LENGTHS for way in (length, -length)]
        return self._lower_point(direction, ways, curvature / self._form.objective_scale)

    def inside_weak_bounds(self) -> ConstrainedIterate | None:
        """Where bounds hold nothing, higher derivatives may decide, as for a product of zeros."""
        if not (self._is_weak.any() and self._factor(1.0)):
            return None
        form, x = self._form, self._point.x
        inward = form.model.box.inward(x, form.scales.sizes(x))[form.layout.free]
        return self._lower_point(inward / form.variable_units * self._is_weak, INWARD_LENGTHS, 0.0)

    def _lower_point(
        self, direction: Vector, lengths: Sequence[float], curvature: float
    ) -> ConstrainedIterate | None:
        form, point, scales = self._form, self._point, self._form.scales
        origin, reach = self._z[: form.size], norm(direction / self._sizes)
        rounding = 100 * scales.rounding(point.evaluation, point.multipliers)
        if not curvature:  # a gain must then exceed what the tolerance leaves
            rounding += WEAK * dot(np.abs(point.objective.gradient), scales.sizes(point.x))
        for length in lengths:
            if (evaluation := self._on_active_constraints(origin + length * direction)) is None:
                continue
            if scales.violation(evaluation) > STRAY * abs(length):
                continue
            last_step = LastStep(norm(evaluation.x - point.x), 0.0, attempt="leaving a saddle")
            trial = form.conditions.iterate(evaluation, point.multipliers, last_step)
            move = form.stacked(evaluation.x, evaluation.values)[: form.size] - origin
            share = min(norm(move / self._sizes) / reach, abs(length))
            if trial.excess_over(point, scales) < GAIN * curvature * share * share / 2 - rounding:
                return trial
        return None

    def _negative_curvature(self) -> tuple[Vector, float] | None:
        """A direction whose largest entry is one size, and the Lagrangian's curvature along it."""
        system, point, hessians = self._system, self._point, self._form.hessians
        if not hessians.can_measure:
            system.load(point.evaluation)
            return self._lanczos(self._probe, PROBED_DIRECTIONS) if self._factor(1.0) else None
        system.load(point.evaluation, point.multipliers)
        sizes = hessians.scales.sizes(point.x)
        steepest = largest(system.hessian.terms(sizes) * sizes) / self._form.scales.objective
        shift = FLAT * max(steepest, FLAT)
        if not steepest or self._factor(shift):
            return None  # the inertia proves that there is none
        while not self._factor(shift := GROWTH * shift):
            if shift > steepest:  # Gershgorin's bound, so the inertia is wrong for another reason
                return None
        padding = np.zeros(self._form.count)
        return self._lanczos(
            lambda vector: system.times(np.append(vector, padding))[: vector.size], DIRECTIONS
        )

    def _factor(self, shift: float) -> bool:
        """Whether H, with this relative shift, is positive definite on the active set."""
        system, size = self._system, self._sizes.size
        primal = np.where(self._held[:size], HUGE, shift * self._unit / self._sizes**2)
        system.factor(np.append(primal, np.where(self._held[size:], -DEPENDENT, -HUGE)))
        if not (system.has_right_inertia() or system.solver.is_inertia_verified()):
            system.solver.increase_quality()
        return system.has_right_inertia()

    def _probe(self, direction: Vector) -> Vector:
        form, point, length = self._form, self._point, PROBE / largest(direction / self._sizes)
        evaluation = form.evaluate(self._z[: form.size] + length * direction)
        if not evaluation.is_usable():
            return np.full_like(direction, np.nan)
        change = evaluation.lagrangian_gradient(point.multipliers) - point.gradient
        return form.scaled_gradient(change) / length

    def _lanczos(
        self, times: Callable[[Vector], Vector], count: int
    ) -> tuple[Vector, float] | None:
        """The factors keep each vector on the active set, and favour low curvature."""
        sizes, size = self._sizes, self._sizes.size
        free, padding = ~self._held[:size], np.zeros(self._form.count)
        first = np.arange(1, size + 1) ** 2 * GOLDEN_RATIO % 1 - 0.4

        def solved(right: Vector) -> Vector:
            move = self._system.solver.solve(np.append(right / sizes * free, padding))[:size]
            return move * free / sizes

        found = least_ritz_pair(lambda v: times(v * sizes) * sizes, first, count, None, solved)
        if found is None or not found.values[0] < -FLAT * largest(found.values):
            return None
        reach = largest(found.vector)
        return found.vector * sizes / reach, found.values[0] / reach / reach

    def _on_active_constraints(self, z: Vector) -> Evaluation | None:
        form, size = self._form, self._form.size
        evaluation = form.evaluate(z)
        for _ in range(CORRECTIONS):
            z = form.stacked(evaluation.x, evaluation.values)
            drift = (self._z - z)[size:] * self._held[size:]
            if not (evaluation.is_finite and largest(drift) > ROUNDED * largest(z)):
                break
            move = self._system.solver.solve(np.append(np.zeros(size), drift))[:size]
            if not all_finite(move):
                return None
            evaluation = form.evaluate(z[:size] + move * ~self._held[:size])
        return evaluation if evaluation.is_usable() else None
