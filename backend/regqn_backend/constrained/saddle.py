"""Looks for negative curvature along the active limits, and for a lower point in its direction."""

from collections.abc import Callable

import numpy as np

from regqn_backend.constrained.active_set import WEAK
from regqn_backend.constrained.kkt import HUGE
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.sampling import Sample
from regqn_backend.evaluation.box import GOLDEN_RATIO
from regqn_backend.linear.vectors import all_finite, largest, norm, orthonormal_to
from regqn_backend.problem import Mask, Vector
from regqn_backend.run.iterate import Stride

FLAT = 1e-5  # of the largest curvature: a negative one that differences could not have faked
DIRECTIONS, PROBED_DIRECTIONS = 20, 6  # Lanczos's method finds an extreme eigenvalue early
PROBE = 1e-5
LENGTHS = (1.0, 0.25, 0.05, 0.01, 1e-3)  # in the variables' sizes
CORRECTIONS = 3  # that bring a trial back to the active rows
GAIN = 0.1  # of the fall that the curvature promises


class SaddleSearch:
    def __init__(self, parts: NewtonParts, point: Candidate) -> None:
        self._model, self._judge, self._system = parts.model, parts.judge, parts.system
        self._point = point
        self._limits, self._scales = limits, scales = parts.limits, parts.scales
        forces = np.concatenate([point.gradient, point.multipliers]) * scales.both
        z = np.concatenate([point.x, point.sample.values])
        touching = np.minimum(z - limits.lower, limits.upper - z) <= PROBE * scales.both
        self._held: Mask = ~limits.movable | touching & (np.abs(forces) > WEAK * scales.objective)

    def lower_point(self) -> Candidate | None:
        if (found := self._negative_curvature()) is None:
            return None
        direction, curvature = found
        point, scales = self._point, self._scales
        for length in LENGTHS:
            for way in length, -length:
                if (sample := self._on_active_rows(point.x + way * direction)) is None:
                    continue
                trial = self._judge.assess(
                    sample, point.multipliers, Stride(norm(sample.x - point.x), 0.0)
                )
                share = min(
                    norm((sample.x - point.x) / scales.variables)
                    / norm(direction / scales.variables),
                    length,
                )
                rounding = 100 * scales.rounding(point.sample, point.multipliers)
                if (
                    trial.excess_over(point, scales)
                    < GAIN * curvature * share * share / 2 - rounding
                ):
                    return trial
        return None

    def _negative_curvature(self) -> tuple[Vector, float] | None:
        """A direction whose largest entry is one size, and the Lagrangian's curvature along it."""
        system, point, scales, size = self._system, self._point, self._scales, self._limits.size
        stiffness, softness = HUGE * self._held[:size], HUGE * ~self._held[size:]
        if not system.hessians.can_measure:
            system.load(point.sample, None, scales)
            stiffness += scales.curvatures[:size]
            found = system.factor(stiffness, softness)
            return self._lanczos(self._probe, PROBED_DIRECTIONS) if found else None
        system.restart()
        hessian = system.load(point.sample, point.multipliers, scales)
        sizes = scales.variables
        flat = FLAT * max(largest(hessian.terms(sizes) * sizes) / scales.objective, FLAT)
        if not system.factor(stiffness, softness, flat) or system.shift == flat:
            return None  # the inertia proves that there is none
        return self._lanczos(hessian.times, DIRECTIONS)

    def _probe(self, direction: Vector) -> Vector:
        point, length = self._point, PROBE / largest(direction / self._scales.variables)
        sample = self._model.evaluate(self._model.box.project(point.x + length * direction))
        if not sample.is_usable():
            return np.full_like(direction, np.nan)
        return (sample.lagrangian_gradient(point.multipliers) - point.gradient) / length

    def _lanczos(
        self, times: Callable[[Vector], Vector], count: int
    ) -> tuple[Vector, float] | None:
        """The factors keep each vector on the active limits, and favour low curvature."""
        size, sizes = self._limits.size, self._scales.variables
        free, padding = ~self._held[:size], np.zeros(self._held.size - size)
        force = (np.arange(1, size + 1) ** 2 * GOLDEN_RATIO % 1 - 0.4) / sizes
        basis, images = np.empty((0, size)), np.empty((0, size))
        for _ in range(count):
            move = self._system.solve(np.concatenate([force * free, padding]))[:size]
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

    def _on_active_rows(self, x: Vector) -> Sample | None:
        model, size = self._model, self._limits.size
        sample = model.evaluate(model.box.project(x))
        for _ in range(CORRECTIONS):
            drift = (self._point.sample.values - sample.values) * self._held[size:]
            if not (sample.is_finite and drift.any()):
                break
            move = self._system.solve(np.concatenate([np.zeros(size), drift]))[:size]
            if not all_finite(move):
                return None
            sample = model.evaluate(model.box.project(sample.x + move * ~self._held[:size]))
        return sample if sample.is_usable() else None
