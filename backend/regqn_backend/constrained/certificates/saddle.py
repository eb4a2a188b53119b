"""Looks for negative curvature along the active bounds, and for a lower point in its direction."""

from collections.abc import Callable

import numpy as np

from regqn_backend.constrained.context import Context
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.standard_form.kkt import HUGE
from regqn_backend.constrained.standard_form.model import Sample
from regqn_backend.evaluation.box import GOLDEN_RATIO
from regqn_backend.linear.vectors import all_finite, largest, norm, orthonormal_to
from regqn_backend.problem import Mask, Vector
from regqn_backend.run.iterate import LastStep

FLAT = 1e-5  # of the largest curvature: a negative one that differences could not have faked
DIRECTIONS, PROBED_DIRECTIONS = 20, 6  # Lanczos's method finds an extreme eigenvalue early
PROBE = 1e-5
WEAK = 1e-7  # a bound whose relative multiplier is below this does not hold anything
DEPENDENT = 1e-10  # δ_c, for active constraints that depend on each other
LENGTHS = (1.0, 0.25, 0.05, 0.01, 1e-3)  # in the variables' sizes
CORRECTIONS = 3  # that bring a trial back to the active constraints
GROWTH = 8.0  # of the shift, which so ends within this factor of the lowest eigenvalue
GAIN = 0.1  # of the fall that the curvature promises


class SaddleSearch:
    """Its vectors are in the standard form's variables."""

    def __init__(self, context: Context, point: Candidate) -> None:
        self._context, self._point = context, point
        self._system = context.system
        self._form = form = context.system.form
        self._sizes = form.sizes(point.sample)
        self._unit = context.scales.objective * form.objective_scale
        self._z = z = form.stacked(point.sample)
        sizes = np.append(self._sizes, context.scales.constraints * form.constraint_scales)
        forces = np.append(
            form.scaled_gradient(point.gradient), form.scaled_multipliers(point.multipliers)
        )
        touching = np.minimum(z - form.all_lower, form.all_upper - z) <= PROBE * sizes
        holding = np.abs(forces) * sizes > WEAK * self._unit
        self._held: Mask = (form.all_lower == form.all_upper) | touching & holding

    def lower_point(self) -> Candidate | None:
        if (found := self._negative_curvature()) is None:
            return None
        direction, curvature = found
        form, point, scales = self._form, self._point, self._context.scales
        origin, reach = self._z[: form.size], norm(direction / self._sizes)
        rounding = 100 * scales.rounding(point.sample, point.multipliers)
        for length in LENGTHS:
            for way in length, -length:
                if (sample := self._on_active_constraints(origin + way * direction)) is None:
                    continue
                last_step = LastStep(norm(sample.x - point.x), 0.0)
                trial = self._context.judge.assess(sample, point.multipliers, last_step)
                move = form.stacked(sample)[: form.size] - origin
                share = min(norm(move / self._sizes) / reach, length)
                promised = curvature / form.objective_scale * share * share / 2
                if trial.excess_over(point, scales) < GAIN * promised - rounding:
                    return trial
        return None

    def _negative_curvature(self) -> tuple[Vector, float] | None:
        """A direction whose largest entry is one size, and the Lagrangian's curvature along it."""
        system, point, hessians = self._system, self._point, self._context.hessians
        if not hessians.can_measure:
            system.load(point.sample, None)
            return self._lanczos(self._probe, PROBED_DIRECTIONS) if self._factor(1.0) else None
        system.load(point.sample, hessian := hessians.at(point.sample, point.multipliers))
        sizes = hessians.scales.sizes(point.x)
        steepest = largest(hessian.terms(sizes) * sizes) / self._context.scales.objective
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
        sample = form.model.evaluate(form.user_x(self._z[: form.size] + length * direction))
        if not sample.is_usable():
            return np.full_like(direction, np.nan)
        change = sample.lagrangian_gradient(point.multipliers) - point.gradient
        return form.scaled_gradient(change) / length

    def _lanczos(
        self, times: Callable[[Vector], Vector], count: int
    ) -> tuple[Vector, float] | None:
        """The factors keep each vector on the active set, and favour low curvature."""
        sizes, size = self._sizes, self._sizes.size
        free, padding = ~self._held[:size], np.zeros(self._form.count)
        force = (np.arange(1, size + 1) ** 2 * GOLDEN_RATIO % 1 - 0.4) / sizes
        basis, images = np.empty((0, size)), np.empty((0, size))
        for _ in range(count):
            move = self._system.solver.solve(np.append(force * free, padding))[:size]
            if (vector := orthonormal_to(basis, move * free / sizes, PROBE)) is None:
                break
            if not all_finite(force := times(vector * sizes)):
                break
            basis, images = np.vstack([basis, vector]), np.vstack([images, force * sizes])
        if not len(basis):
            return None
        projected = basis @ images.T
        values, vectors = np.linalg.eigh(projected + projected.T)
        if not values[0] < -FLAT * largest(values):
            return None
        direction = vectors[:, 0] @ basis
        reach = largest(direction)
        return direction * sizes / reach, values[0] / 2 / reach / reach

    def _on_active_constraints(self, z: Vector) -> Sample | None:
        form, size = self._form, self._form.size
        sample = form.model.evaluate(form.user_x(z))
        for _ in range(CORRECTIONS):
            z = form.stacked(sample)
            drift = (self._z - z)[size:] * self._held[size:]
            if not (sample.is_finite and drift.any()):
                break
            move = self._system.solver.solve(np.append(np.zeros(size), drift))[:size]
            if not all_finite(move):
                return None
            sample = form.model.evaluate(form.user_x(z[:size] + move * ~self._held[:size]))
        return sample if sample.is_usable() else None
