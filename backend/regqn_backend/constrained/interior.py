"""Mehrotra's predictor-corrector method on the step's subproblem.

It finds the active set in a number of factorizations that hardly depends on how many guesses were
wrong. The unknowns z are the step d and a slack s for each row, with Jd − s = y/ρ.
"""

from collections.abc import Callable

import numpy as np

from regqn_backend.constrained.kkt import Solver
from regqn_backend.constrained.quadratic import Answer, Quadratic, without_wrong_signs
from regqn_backend.linear.vectors import TINY, all_finite, dot, largest
from regqn_backend.problem import Vector

MAX_ITERATIONS = 60
TO_BOUNDARY = 0.995
REDUCTION = 1e-12  # of the complementarity and of the residuals

Direction = tuple[Vector, Vector, Vector, Vector]  # of z, y, the gaps and their duals


class InteriorPoint:
    """Each finite limit has a gap and a dual. The gaps meet their definition only in the end."""

    def __init__(self, quadratic: Quadratic) -> None:
        self._quadratic = quadratic
        lower, upper, sizes = quadratic.lower, quadratic.upper, quadratic.sizes
        self._size = size = quadratic.gradient.size
        self._movable = lower < upper
        below = np.flatnonzero(self._movable & (lower > -np.inf))
        above = np.flatnonzero(self._movable & (upper < np.inf))
        self._owners = np.concatenate([below, above])
        self._sides = np.concatenate([-np.ones(below.size), np.ones(above.size)])
        self._limits = np.concatenate([lower[below], upper[above]])

        self._z = np.clip(0.0, lower, upper)
        self._y = np.zeros(quadratic.weights.size)
        # The start is centred, at the scale that the step and the forces are likely to have.
        force = largest(quadratic.gradient * sizes[:size])
        stiffness = largest(quadratic.hessian.diagonal * sizes[:size] ** 2)
        reach = max(largest(self._z / sizes), min(force / max(stiffness, TINY), 1.0), 1e-12)
        self._gaps = np.maximum(self._room(), reach * sizes[self._owners])
        self._reach, self._force = reach, max(force, stiffness * reach)
        # Duals fall fast but rise slowly, so they start as if the violation could not be removed.
        penalty_force = self._row_force(quadratic.weights * self._z[size:])
        self._duals = reach * max(self._force, penalty_force) / self._gaps

    def _row_force(self, multipliers: Vector) -> float:
        return largest(multipliers * self._quadratic.sizes[self._size :])

    def _room(self) -> Vector:
        return self._sides * (self._limits - self._z[self._owners])

    def _gather(self, values: Vector) -> Vector:
        return np.bincount(self._owners, values, self._z.size).astype(float, copy=False)

    def solve(self, check_time: Callable[[], None]) -> Answer | None:
        """None if there is no limit to find."""
        if not self._owners.size:
            return None
        active = np.zeros(self._owners.size, bool)
        residual = 1.0
        for _ in range(MAX_ITERATIONS):
            check_time()
            direction = self._direction()
            if not all(all_finite(part) for part in direction):
                break
            length = min(1.0, TO_BOUNDARY * self._longest(direction))
            move, multiplier_move, gap_move, dual_move = direction
            # Tapia's indicator needs no scale: an active gap shrinks faster than its dual.
            active = gap_move / self._gaps < dual_move / self._duals
            self._z += length * move
            self._y += length * multiplier_move
            self._gaps += length * gap_move
            self._duals += length * dual_move
            residual *= 1 - length
            work = self._gaps.size * self._reach * max(self._force, self._row_force(self._y))
            if residual < REDUCTION and dot(self._gaps, self._duals) <= REDUCTION * work:
                break
        sides = np.sign(self._gather(self._sides * self._duals * active)).astype(np.int8)
        sides[~self._movable] = 1
        return without_wrong_signs(self._quadratic, Answer(self._z[: self._size], self._y, sides))

    def _direction(self) -> Direction:
        quadratic, size, gaps, duals = self._quadratic, self._size, self._gaps, self._duals
        barrier = self._gather(duals / gaps)
        yielding = self._movable[size:] / np.maximum(barrier[size:], TINY)
        included = np.concatenate([self._movable[:size], np.ones(yielding.size, bool)])
        solver = quadratic.system.factor(
            quadratic.shift + barrier[:size], 1 / quadratic.weights + yielding, included
        )
        predictor = self._newton(solver, yielding, np.zeros_like(gaps))
        length, (_, _, gap_move, dual_move) = min(1.0, self._longest(predictor)), predictor
        total = dot(gaps, duals)
        reached = dot(gaps + length * gap_move, duals + length * dual_move)
        target = (
            np.clip(np.divide(reached, total), 0.0, 1.0) ** 3 * total / gaps.size
            - length * gap_move * dual_move
        )
        return self._newton(solver, yielding, target)

    def _newton(self, solver: Solver, yielding: Vector, products: Vector) -> Direction:
        """Toward gaps * duals = products, with gaps, duals and slacks eliminated."""
        quadratic, size, gaps, duals = self._quadratic, self._size, self._gaps, self._duals
        jacobian, step, y = quadratic.system.jacobian, self._z[:size], self._y
        mismatch = self._room() - gaps
        gradient = quadratic.gradient + quadratic.hessian.times(step) + y @ jacobian
        pull = np.concatenate([-gradient, y])
        pull -= self._gather(self._sides * (products - duals * mismatch) / gaps)
        excess = jacobian @ step - self._z[size:] - y / quadratic.weights
        solution = solver(np.concatenate([pull[:size], yielding * pull[size:] - excess]))
        move = np.concatenate([solution[:size], yielding * (pull[size:] + solution[size:])])
        gap_move = mismatch - self._sides * move[self._owners]
        return move, solution[size:], gap_move, (products - duals * gap_move) / gaps - duals

    def _longest(self, direction: Direction) -> float:
        shrinkage = -min((direction[2] / self._gaps).min(), (direction[3] / self._duals).min())
        return 1 / shrinkage if shrinkage > 0 else np.inf
