"""The regularized step with the penalty's known curvature: (B + ρJᵀJ + μI)d = −∇φ on a face."""

import math
from dataclasses import replace

import numpy as np

from regqn_backend.constrained.curvature import Curvature, Hessian
from regqn_backend.constrained.interior import InteriorPoint
from regqn_backend.constrained.kkt import Factorizer, System
from regqn_backend.constrained.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.quadratic import ActiveSet, Answer, Quadratic, Sides
from regqn_backend.constrained.reach import Reach
from regqn_backend.constrained.scaling import Scales, variable_sizes
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import TINY, dot, norm
from regqn_backend.loop import Proposal, Step
from regqn_backend.problem import Vector

ATTEMPTS = 12  # of the active set, before the interior-point method takes over
CLEANUPS = 4  # of the active set after that, and for a correction
MAX_CORRECTIONS = 6
TOLERATED_HARM = 0.1  # the share of the predicted decrease that the rows' bending may cost


class StructuredStep(Step):
    """B models the Lagrangian alone, so it outlives each penalty function: see `aim`."""

    def __init__(self, curvature: Curvature, factorizer: Factorizer, box: Box) -> None:
        self.multipliers: Vector  # those that the last proposal expects at its end
        self.stiffness = 0.0  # the model's curvature along the last proposal, in the units of μ
        self.unsettled = 0.0  # what the last proposal's model could not know, in the units of φ
        self._curvature = curvature
        self._factorizer = factorizer
        self._reach = Reach(box)
        self._box = box  # the reach from the current point
        self._sides: Sides | None = None
        self._penalty: Penalty
        self._scales: Scales
        self._point: PenaltyPoint
        self._sizes: Vector
        self._residuals: Vector
        self._hessian: Hessian
        self._system: System | None = None

    def aim(self, penalty: Penalty, scales: Scales) -> None:
        self._penalty, self._scales = penalty, scales

    def prepare(self, point: Point) -> None:
        assert isinstance(point, PenaltyPoint)
        self._point, self._box = point, self._reach.box(point.x)
        self._residuals = self._penalty.residuals(point.sample.values)
        self._sizes = variable_sizes(point.x)
        self._hessian = self._curvature.hessian(self._scales.objective / self._sizes**2)
        self._system = self._factorizer.system(point.sample.jacobian, self._hessian)
        if self._sides is None:
            box = self._penalty.model.box
            held = ~box.free(point.x, point.gradient) * np.where(point.x == box.upper, 1, -1)
            self._sides = np.concatenate([held, np.sign(point.multipliers)]).astype(np.int8)

    def compute(self, parameter: float) -> Proposal | None:
        if self._system is None or self._sides is None:
            return None
        check_time = self._penalty.model.evaluator.check_time
        check_time()
        quadratic, active_set = self._quadratic(self._system, parameter), ActiveSet()
        answer = active_set.solve(quadratic, self._sides, ATTEMPTS)
        if answer is None and (answer := InteriorPoint(quadratic).solve(check_time)):
            answer = active_set.solve(quadratic, answer.sides, CLEANUPS) or answer
        if answer is None:
            return None
        self._sides, self.multipliers = answer.sides, answer.multipliers

        point, penalty = self._point, self._penalty
        x = self._destination(answer)
        step = x - point.x
        linear = point.sample.values + self._system.jacobian @ step
        bend = dot(step, self._hessian.times(step))
        rise = penalty.rise(self._residuals, penalty.residuals(linear))
        predicted = -(dot(quadratic.gradient, step) + bend / 2 + rise)
        if not math.isfinite(predicted):
            return None
        if not step.any():  # x is optimal for the model, and only the multipliers move
            self.unsettled = 0.0
            return Proposal(x, step, 0.0, 0.0, 0.0, 0.0)
        length = max(norm(step / self._sizes), TINY)
        self.stiffness = abs(predicted) / length / length
        x, harm = self._corrected(quadratic, active_set, x, TOLERATED_HARM * abs(predicted))
        self.unsettled = bend + dot(step * quadratic.shift, step) + harm
        step = x - point.x
        return Proposal(x, step, norm(step), dot(point.gradient, step), predicted, 0.0)

    def _quadratic(self, system: System, mu: float) -> Quadratic:
        point, penalty, scales = self._point, self._penalty, self._scales
        model, values = penalty.model, point.sample.values
        gradient = point.sample.objective.gradient
        return Quadratic(
            system,
            np.maximum(mu / self._sizes**2, system.least_shift(penalty.weights)),
            gradient if penalty.with_objective else np.zeros_like(gradient),
            penalty.weights,
            np.concatenate([self._box.lower - point.x, model.lower - values - penalty.shifts]),
            np.concatenate([self._box.upper - point.x, model.upper - values - penalty.shifts]),
            np.concatenate([self._sizes, scales.rows]),
        )

    def _destination(self, answer: Answer) -> Vector:
        """A held variable lands on its bound exactly."""
        box, sides = self._box, answer.sides[: answer.step.size]
        x = box.project(self._point.x + answer.step)
        return np.where(sides > 0, box.upper, np.where(sides < 0, box.lower, x))

    def _corrected(
        self, quadratic: Quadratic, active_set: ActiveSet, x: Vector, tolerated: float
    ) -> tuple[Vector, float]:
        """Second-order corrections, which bend the step along the rows with the same factors.

        Without them a large ρ allows only short steps. Returns the point and the harm left.
        """
        assert self._sides is not None
        penalty, sample, size = self._penalty, self._point.sample, x.size
        offsets = np.zeros(quadratic.lower.size)  # the rows' bending that the step allows for
        best, least, sides = x, math.inf, self._sides
        first, reach = x, norm((x - sample.x) / self._sizes)
        for corrections in range(MAX_CORRECTIONS + 1):
            linear = sample.values + quadratic.system.jacobian @ (x - sample.x)
            values = penalty.model.values(x)
            misses = penalty.residuals(values) - penalty.residuals(linear + offsets[size:])
            harm = dot(penalty.weights * misses, misses) / 2
            improved = harm < least / 2
            if harm < least:
                best, least = x, harm
            if not improved or harm <= tolerated or corrections == MAX_CORRECTIONS:
                break
            offsets[size:] = values - linear
            bent = replace(
                quadratic, lower=quadratic.lower - offsets, upper=quadratic.upper - offsets
            )
            if (answer := active_set.solve(bent, sides, CLEANUPS)) is None:
                break
            x, sides = self._destination(answer), answer.sides
            if norm((x - first) / self._sizes) > reach:
                break
        return best, least

    def reject(self, trial: Point, proposal: Proposal) -> None:
        if not math.isfinite(trial.value) or (trial.has_gradient and not trial.is_usable()):
            self._reach.shun(self._point.x, trial.x)
            self._box = self._reach.box(self._point.x)

    def learn(self, origin: Point, trial: Point, proposal: Proposal) -> None:
        """Both gradients are at the same multipliers, so the pair holds nothing of ρJᵀJ."""
        assert isinstance(origin, PenaltyPoint)
        assert isinstance(trial, PenaltyPoint)
        if proposal.length:
            box = self._penalty.model.box
            arguments = self.multipliers, self._penalty.with_objective
            change = trial.sample.lagrangian_gradient(*arguments)
            change -= origin.sample.lagrangian_gradient(*arguments)
            # A variable that rests on a bound tells nothing about the face.
            change[(proposal.step == 0) & ((trial.x == box.lower) | (trial.x == box.upper))] = 0
            self._curvature.learn(proposal.step, change, self._hessian, variable_sizes(trial.x))
