"""Newton's step with soft rows, regularized until it lowers the augmented Lagrangian

    w f + λᵀr + Σ rᵢ²/(2 softnessᵢ) + barrier,    where r = g(x) − s.

Unlike a step that must meet the linearized rows, it exists and descends at any point.
"""

from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.interior import (
    BarrierNewton,
    Direction,
    Interior,
    Limits,
    longest_step,
)
from regqn_backend.constrained.kkt import KktSystem
from regqn_backend.constrained.scaling import Scales
from regqn_backend.linear.vectors import EPSILON, dot, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Stride

KEEP = 0.01  # of each gap and each dual, in one step
# Shares of the slope. On a quadratic, Newton's step gains half.
ARMIJO, POOR, GOOD = 1e-4, 0.15, 0.35
FIRST_DAMPING, LEAST_DAMPING = 1e-4, 1e-8  # the least is where a poor step starts raising it from
RELIEF, TIGHTENING, MOST_TIGHTENING = 5.0, 2.0, 1e3  # factors on the damping
ROOMY, CRAMPED = 0.6, 0.2  # a step that the limits cut far down was too long to begin with
MAX_CUTS = 30
MAX_BENDS = 3
ROUNDING_BAND = 10.0  # times the expected error of the merit


class Merit(NamedTuple):
    softness: Vector
    centre: Vector  # λ
    barrier: float


class SoftStep(NamedTuple):
    point: Interior  # with the multipliers of the linearized rows
    stride: Stride
    promised: float  # the fall that the merit's slope promised along the whole direction


class SoftNewton:
    """Keeps Levenberg and Marquardt's damping from step to step. w is that of the system."""

    def __init__(self, limits: Limits, system: KktSystem) -> None:
        self._limits = limits
        self._system = system
        self._weight = system.hessians.weight
        self._damping = FIRST_DAMPING

    def step(self, origin: Interior, merit: Merit, scales: Scales, error: float) -> SoftStep | None:
        """The damping fades with the scaled `error`, which keeps the convergence quadratic."""
        limits, sample = self._limits, origin.sample
        self._system.load(sample, origin.multipliers, scales)
        newton = BarrierNewton(limits, self._system, origin)
        if not newton.factor(self._damping * min(error, 1.0), merit.softness):
            return None
        # Solving for the change from λ keeps the right side small near a solution.
        gradient = merit.barrier * limits.barrier_gradient(origin.gaps)
        gradient += np.concatenate(
            [sample.lagrangian_gradient(merit.centre, bool(self._weight)), -merit.centre]
        )
        direction = newton.direction(gradient, origin.residuals, merit.barrier)
        forces = origin.residuals / merit.softness
        promised = -dot(
            gradient + np.concatenate([sample.transpose_product(forces), -forces]), direction.z
        )
        before = self._value(origin, merit)
        band = ROUNDING_BAND * scales.rounding(sample, origin.multipliers) * self._weight
        length = longest = longest_step(origin.gaps, direction.gaps, KEEP)
        for cuts in range(MAX_CUTS if promised > EPSILON * dot(forces, origin.residuals) else 0):
            trial = limits.trial(origin, direction, length)
            fall = before + band - self._value(trial, merit)
            if not cuts and fall < GOOD * length * promised:
                wanted = before - GOOD * length * promised
                trial = self._bent(
                    newton, origin, trial, direction, length, gradient, merit, wanted
                )
                fall = before + band - self._value(trial, merit)
            if fall >= ARMIJO * length * promised and trial.sample.is_usable():
                self._adapt(0.0 if cuts else fall / (length * promised), length / longest, longest)
                dual_length = limits.follow(trial, direction, 0.0, KEEP, merit.barrier)
                trial.multipliers = merit.centre + direction.multipliers
                stride = Stride(norm(trial.sample.x - sample.x), merit.barrier, length, dual_length)
                return SoftStep(trial, stride, promised)
            length /= 2
        return None

    def _value(self, point: Interior, merit: Merit) -> float:
        value = dot(merit.centre + point.residuals / merit.softness / 2, point.residuals)
        value += merit.barrier * self._limits.barrier_value(point.gaps)
        return value + point.sample.objective.value if self._weight else value

    def _bent(
        self,
        newton: BarrierNewton,
        origin: Interior,
        trial: Interior,
        direction: Direction,
        length: float,
        gradient: Vector,
        merit: Merit,
        wanted: float,
    ) -> Interior:
        """Second-order corrections, without which stiff rows allow only short steps."""
        residuals, taken = length * origin.residuals, direction
        linear = origin.residuals + length * (merit.softness * taken.multipliers - origin.residuals)
        value = self._value(trial, merit)
        for _ in range(MAX_BENDS if trial.sample.is_finite else 0):
            residuals = residuals + trial.residuals - linear
            taken = newton.direction(length * gradient, residuals, merit.barrier)
            share = longest_step(origin.gaps, taken.gaps, KEEP)
            other = self._limits.trial(origin, taken, share)
            if not (reached := self._value(other, merit)) < value:
                break
            trial, value = other, reached
            if value <= wanted or share < 1:
                break
            linear = (1 - length) * origin.residuals + merit.softness * taken.multipliers
        return trial

    def _adapt(self, quality: float, share: float, longest: float) -> None:
        """`share` is that of the `longest` step within the limits, which has been taken."""
        if quality > GOOD and longest > ROOMY:
            self._damping /= RELIEF
        elif quality < POOR or longest < CRAMPED:
            factor = min(TIGHTENING / share, MOST_TIGHTENING)
            self._damping = max(self._damping, LEAST_DAMPING) * factor
