"""The nearest point within bounds and a few dense linear constraints.

The dual function is concave and piecewise quadratic in the constraints' multipliers. Newton's
method with an exact line search maximizes it in a few steps (Cominetti, Mascarenhas and Silva,
Math. Program. Comput. 6, 2014, for one constraint; Hager and Zhang, SIAM J. Optim. 26, 2016).
"""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from regqn_backend.kernels.projection import clipped, clipped_change
from regqn_backend.linear.routines import lapack
from regqn_backend.linear.vectors import dot
from regqn_backend.problem import Mask, Matrix, Vector

ACCURACY = 1e-13  # of a constraint's terms: a long sum is no more accurate
DEPENDENT = 1e-12  # added to a unit diagonal, for constraints that depend on each other
MAX_STEPS, MAX_STEPS_PER_ROW = 30, 3  # a step may do no more than release one constraint
FULL_STEP = -0.1, 0.25  # of the dual's first slope: the range in which Newton's step is taken
FLAT = 1e-10  # of that slope


class Limits(NamedTuple):
    lower: Vector
    upper: Vector


class Projection(NamedTuple):
    point: Vector  # clip(target − multipliers @ rows / weights)
    multipliers: Vector  # positive at an upper limit


class Rows:
    """A dense matrix of a few constraints."""

    def __init__(self, matrix: Matrix) -> None:
        self.matrix = matrix
        self._magnitudes = matrix if (matrix >= 0).all() else np.abs(matrix)

    def terms(self, vector: Vector) -> Vector:
        return self._magnitudes @ np.abs(vector)

    def project(
        self,
        target: Vector,
        bounds: Limits,
        limits: Limits,
        tolerance: Vector,
        weights: Vector | None = None,
        guess: Vector | None = None,
    ) -> Projection | None:
        """In the norm of diag(weights). None if it finds no point that meets the limits.

        A constraint may be off by `tolerance`, and by the rounding of its terms.
        """
        matrix, (low, high) = self.matrix, limits
        multipliers, shifted = np.zeros(len(matrix)), target
        if guess is not None:
            multipliers = np.where(np.isfinite(np.where(guess > 0, high, low)), guess, 0.0)
            shifted = target - _over(multipliers.dot(matrix), weights)
        is_inequality = low < high
        for _ in range(MAX_STEPS + MAX_STEPS_PER_ROW * len(matrix)):
            point = clipped(shifted, *bounds)
            values = matrix @ point
            nearest = np.minimum(np.maximum(values, low), high)
            residuals = values - np.where(
                multipliers > 0, high, np.where(multipliers < 0, low, nearest)
            )
            excess = np.abs(residuals) - tolerance
            if (excess <= 0).all() or (excess <= ACCURACY * self.terms(point)).all():
                return Projection(point, multipliers)
            if not np.isfinite(residuals).all():
                return None
            is_idle = is_inequality & (multipliers == 0)
            step = self._newton_step(point == shifted, weights, residuals, is_idle)
            # An inequality's multiplier stops at 0.
            crossing = is_inequality & (multipliers * step < 0)
            lengths = np.where(crossing, -multipliers / np.where(crossing, step, 1.0), math.inf)
            line = _DualLine(shifted, step.dot(matrix), weights, bounds, dot(step, residuals))
            if (length := line.maximum(lengths.min())) is None:
                return None
            multipliers = np.where(lengths <= length, 0.0, multipliers + length * step)
            shifted = shifted - length * line.move
        return None

    def _newton_step(
        self, inside: Mask, weights: Vector | None, residuals: Vector, is_idle: Mask
    ) -> Vector:
        matrix = self.matrix
        gram = (matrix * _over(inside, weights)) @ matrix.T
        diagonal = gram.diagonal()
        if not diagonal.all():  # then only the line search can tell the length
            whole = _over(np.square(matrix), weights).sum(axis=1)
            diagonal = np.where(diagonal > 0, diagonal, np.where(whole > 0, whole, 1.0))
        scales = diagonal**-0.5
        working = ~is_idle | (residuals != 0)
        while True:
            kept = scales * working
            system = gram * kept * kept[:, None]
            np.fill_diagonal(system, 1 + DEPENDENT)
            step = kept * lapack.dgesv(system, kept * residuals)[2]
            wrong_way = is_idle & (step * residuals < 0)
            if not wrong_way.any():
                return step
            working &= ~wrong_way


class _DualLine:
    """The dual function's slope along a step of the multipliers. It falls, piecewise linearly."""

    def __init__(
        self,
        shifted: Vector,
        normal: Vector,
        weights: Vector | None,
        bounds: Limits,
        first_slope: float,
    ) -> None:
        self.move = _over(normal, weights)
        self._shifted, self._normal = shifted, normal
        self._bounds, self._first_slope = bounds, first_slope

    def _slope(self, length: float) -> float:
        """As a share of the first."""
        change = clipped_change(self._shifted, self.move, length, *self._bounds, self._normal)
        return 1 + change / self._first_slope

    def maximum(self, longest: float) -> float | None:
        """None if the dual function rises for ever, which shows that no point is feasible."""
        if not 0 < self._first_slope < math.inf:
            return None
        length = min(longest, 1.0)
        slope = self._slope(length)
        if slope >= FULL_STEP[0] and (slope <= FULL_STEP[1] or length == longest):
            return length
        first, last = (0.0, length) if slope < 0 else (length, longest)
        kinks = np.concatenate([(self._shifted - side) / self.move for side in self._bounds])
        kinks = np.sort(kinks[(kinks > first) & (kinks < last)])
        end = last if last < math.inf else 2 * kinks.max(initial=first)
        knots = np.concatenate([[first], kinks, [end]])
        # The slope is linear between two knots, and beyond the last kink.
        place = bisect_left(knots, True, 1, knots.size - 1, key=lambda t: self._slope(t) <= FLAT)
        left, right = knots[place - 1 : place + 1].tolist()
        before, after = self._slope(left), self._slope(right)
        if abs(after) <= FLAT:
            return right
        if before - after > FLAT * abs(before):
            return min(left + (right - left) * before / (before - after), last)
        return last if last < math.inf else None


def _over(array: Vector | Mask, weights: Vector | None) -> Vector:
    return array if weights is None else array / weights  # type: ignore[return-value]
