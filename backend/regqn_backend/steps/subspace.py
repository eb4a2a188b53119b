"""Broyden's class in the span of the gradients, and its limited forms (Buhmann and Siegel)."""

import math

import numpy as np

from regqn_backend.curvature.gradient_basis import Span
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import TINY, dot, norm
from regqn_backend.loop import Proposal, Setup, Step
from regqn_backend.problem import Vector
from regqn_backend.status import Status
from regqn_backend.steps.geometric_mean import GeometricMean

BLOCK_ROWS = 16
# If ‖Q t‖ and ‖t‖ differ by more than this fraction, Q is no longer orthonormal.
MAX_DISTORTION = 0.1


class SubspaceStep(Step):
    """Algorithm 3, or 5 if `scaled`. Its parameter is the step length.

    An iteration makes two passes over one vector a step: Q t₃ and Qᵀg₊.
    """

    def __init__(self, setup: Setup, scaled: bool = False) -> None:
        self.span = self._make_span(setup)
        self.steps = 0  # since the last restart
        self._options = setup.options
        self._size = setup.size
        self._mean = GeometricMean() if scaled else None
        self._scale = math.nan  # τ: what H is outside the span
        self._direction = np.empty(setup.size)
        self._step = np.empty(setup.size)
        self.gradient: Vector  # t₁ = Qᵀg
        self._descent: Vector  # −t₃ = Qᵀd

    def _make_span(self, setup: Setup) -> Span:
        """G, R and Ĥ take ℓn + 2ℓ² numbers."""
        size, numbers = setup.size, setup.options.memory_limit * 2**20 / 8
        capacity = (math.sqrt(size * size + 8 * numbers) - size) / 4
        return Span(size, int(max(min(capacity, size), 1)), BLOCK_ROWS)

    def prepare(self, point: Point) -> None:
        self._point = point
        self._gradient_norm = norm(point.gradient)
        self._length = self._slope = 0.0
        if not TINY < self._gradient_norm < 1 / TINY:
            return
        if not (self.span.rank and self._find_direction()):
            self._restart()
            self._find_direction()

    def _restart(self) -> None:
        """Step 0. The very first trial has unit length."""
        length = self._gradient_norm
        self.steps = 0
        self.gradient = np.array([length])
        self.span.clear()
        self.span.widen(self._scale if self._scale > 0 else 1 / length)
        self.span.append(self._point.gradient, length, self.gradient)

    def _find_direction(self) -> bool:
        """Equation (2.32). Returns whether rounding has left it sound."""
        self._descent = -(self.span.inverse @ self.gradient)
        self.span.combine(self._descent, self._direction)
        self._length = norm(self._direction)
        self._slope = dot(self._point.gradient, self._direction)
        distortion = abs(norm(self._descent) - self._length)
        return self._slope < 0 and distortion < MAX_DISTORTION * self._length

    def compute(self, parameter: float) -> Proposal | None:
        length, slope = parameter * self._length, parameter * self._slope
        if not length > TINY:
            return None
        self._parameter = parameter
        step = self._direction
        if parameter != 1:
            step = np.multiply(step, parameter, out=self._step)
        x = self._point.x + step
        return Proposal(x, step, length, slope, -slope, self._gradient_norm * length)

    def learn(self, origin: Point, trial: Point, proposal: Proposal) -> None:
        span = self.span
        step = self.absorb(proposal, self._parameter * self._descent)
        gradient, gradient_norm = span.coordinates(trial.gradient), norm(trial.gradient)
        # The pair is scaled to a unit step, which changes no update.
        step, change = step / proposal.length, (gradient - self.gradient) / proposal.length
        curvature = dot(step, change)
        curved = TINY < curvature < 1 / TINY
        self.steps += 1
        if curved:
            self._rescale(curvature)

        inside = norm(gradient) / gradient_norm if gradient_norm > TINY else 1.0
        outside = 1 - inside * inside
        is_new = outside > self._options.span_tol**2 and span.rank < self._size  # not (2.31)
        if is_new:
            height = gradient_norm * math.sqrt(outside)  # (2.34)
            gradient, step = np.append(gradient, height), np.append(step, 0.0)
            change = np.append(change, height / proposal.length)
            span.widen(self._scale if self._scale > 0 else span.inverse[0, 0])
        if curved:
            # δ = −αĤt₁ gives δᵀĤ⁻¹δ, except on a first step, after which Ĥ was rescaled.
            expected = -self._parameter * proposal.slope / proposal.length / proposal.length
            span.update(step, change, self._options.psi, curvature if self.steps == 1 else expected)
        self.gradient = gradient
        if is_new:
            self.include(trial.gradient, gradient_norm)
        elif self.should_restart():
            span.clear()

    def _rescale(self, curvature: float) -> None:
        if self.steps == 1:  # (3.2)
            self._scale = self.span.inverse[0, 0] = 1 / curvature
        if self._mean:  # (2.48)
            self._scale = 1 / self._mean.add(curvature)

    def absorb(self, proposal: Proposal, step: Vector) -> Vector:
        """Step 2a. Returns the step's coordinates after it."""
        return step

    def include(self, gradient: Vector, length: float) -> None:
        """Stores a gradient that leaves the span."""
        if self.span.rank == self.span.capacity:
            limit = self._options.memory_limit
            detail = f"Its {self.span.rank} stored gradients fill the limit of {limit:g} MiB."
            raise StopSolve(Status.MEMORY_LIMIT, detail)
        self.span.append(gradient, length, self.gradient)

    def should_restart(self) -> bool:
        """Asked when a gradient lies in the span."""
        return False


class LimitedSubspaceStep(SubspaceStep):
    """Algorithm 6: the span of the latest gradients.

    The paper rotates the basis before it updates Ĥ. The update commutes with the rotation.
    """

    def _make_span(self, setup: Setup) -> Span:
        capacity = max(min(setup.options.memory, setup.size), 1)
        return Span(setup.size, capacity, capacity)

    def include(self, gradient: Vector, length: float) -> None:
        self.gradient = self.span.prepend(gradient, length, self.gradient)


class ConjugateStep(LimitedSubspaceStep):
    """Algorithm 7, 8 if it `restarts`, or 9 if `scaled`: each gradient gives way to its step."""

    def __init__(self, setup: Setup, scaled: bool = False, restarts: bool = False) -> None:
        super().__init__(setup, scaled)
        self._restart_after = setup.options.memory if restarts else math.inf
        self._holds_gradient = False

    def absorb(self, proposal: Proposal, step: Vector) -> Vector:
        if not self._holds_gradient:
            return step
        self._holds_gradient = False
        rotation = self.span.replace_first(proposal.step, proposal.length, step)
        self.gradient = rotation @ self.gradient
        return rotation @ step

    def include(self, gradient: Vector, length: float) -> None:
        super().include(gradient, length)
        self._holds_gradient = True

    def should_restart(self) -> bool:
        return self.steps >= self._restart_after
