"""Newton's equations for the barrier problem (section 2.2), with the inertia correction (3.1)."""

from collections.abc import Callable

import numpy as np

from regqn_backend.constrained.interior_point.iterate import Bounds, Direction, PrimalDual, Program
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.linear.sparse import sum_by
from regqn_backend.linear.vectors import all_finite
from regqn_backend.problem import Vector

# δ_w and its factors κ_w, then δ_c and κ_c, as in Algorithm IC
FIRST_PRIMAL, LEAST_PRIMAL, MOST_PRIMAL = 1e-4, 1e-20, 1e40
FIRST_GROWTH, GROWTH, DECAY = 100.0, 8.0, 1 / 3
DUAL, DUAL_EXPONENT = 1e-8, 0.25
DEGENERATE = 3  # iterations in a row that need δ_c, after which every one starts with it
STALE = 1e5  # beyond this multiple of the last δ_w, that says nothing about the next


class NewtonSystem:
    """`primal` and `dual` are the regularizations δ_w and δ_c of the latest factors."""

    def __init__(self, program: Program, bounds: Bounds, system: KktSystem) -> None:
        self._program, self._bounds, self._system = program, bounds, system
        self.primal = self.dual = 0.0
        self._last_primal = 0.0
        self._singular_iterations = 0

    @property
    def shows_convexity(self) -> bool:
        """Whether the true Hessian, with Σ, has been positive definite along the constraints."""
        return not self.primal and self._system.hessian.upper is not None

    def factor(self, iterate: PrimalDual, barrier: float) -> bool:
        """False if no regularization gives the right inertia."""
        program, point = self._program, iterate.point
        self._system.load(point.sample, program.hessian(point, iterate.multipliers))
        self._iterate = iterate
        self._ratios = iterate.duals / iterate.gaps
        self._sigma = self._bounds.gather(self._ratios)
        if (curvature := program.added_curvature(barrier)) is not None:
            self._sigma += curvature
        self._needed_dual = DUAL * min(barrier, 1.0) ** DUAL_EXPONENT
        self._singular_iterations = self._singular_iterations + 1 if self.dual else 0
        self.primal = 0.0
        self.dual = self._needed_dual if self._singular_iterations >= DEGENERATE else 0.0
        self._refactor()
        return self._correct_inertia()

    def _correct_inertia(self) -> bool:
        """Algorithm IC, from the present factors on."""
        solver, count = self._system.solver, self._program.count
        while (negatives := solver.negatives()) != count:
            # Too few negative eigenvalues are rounding's doing, in a matrix that is singular.
            is_singular = negatives is None or negatives < count
            if not solver.is_pivoted and (is_singular or not solver.is_inertia_verified()):
                solver.increase_quality()
                continue
            if is_singular and not self.dual:
                self.dual = self._needed_dual
            elif negatives is not None and is_singular and solver.increase_quality():
                continue
            elif not self._raise_primal():
                return False
            self._refactor()
        self._last_primal = self.primal or self._last_primal
        return True

    def _raise_primal(self) -> bool:
        last = self._last_primal
        if not self.primal:
            self.primal = max(LEAST_PRIMAL, DECAY * last) if last else FIRST_PRIMAL
        else:
            self.primal *= GROWTH if self.primal <= STALE * last else FIRST_GROWTH
        return self.primal <= MOST_PRIMAL

    def _refactor(self) -> None:
        program, size = self._program, self._program.size
        diagonal = self._sigma
        if self.primal:
            diagonal = diagonal + self.primal * program.metric(self._iterate.point.z)
        self._slack_inverses = 1 / diagonal[size:]
        lower_right = -self.dual - sum_by(
            program.slack_constraints, self._slack_inverses, program.count
        )
        self._system.factor(np.concatenate([diagonal[:size], lower_right]))

    def _solve_with_care(self, build: Callable[[], Vector]) -> Vector:
        """After a failed residual test: better pivots, and then regularization (section 3.10)."""
        solver = self._system.solver
        solution = solver.solve(build())
        may_regularize = True
        while not solver.is_reliable:
            if not solver.increase_quality():
                if not may_regularize:
                    break
                may_regularize = False
                if self.dual:
                    self._raise_primal()
                self.dual = self._needed_dual
                self._refactor()
            if not self._correct_inertia():
                return np.full_like(solution, np.nan)
            solution = solver.solve(build())
        return solution

    def direction(
        self,
        targets: Vector | float,
        damping: float,
        residuals: Vector | None = None,
        is_rough: bool = False,
    ) -> Direction | None:
        """Toward gaps × duals = `targets`, with the damping of barrier parameter `damping`.

        `residuals` replace c(z) in a second-order correction. A rough direction is not refined.
        """
        program, bounds, iterate = self._program, self._bounds, self._iterate
        size, rows, signs = program.size, program.slack_constraints, program.slack_signs
        centred = targets / iterate.gaps
        downhill = -iterate.gradient
        if bounds.count:
            downhill += bounds.gather(bounds.signs * (centred - damping * bounds.damping))
        wanted = -(iterate.point.residuals if residuals is None else residuals)

        def right_side() -> Vector:
            if not rows.size:
                return np.concatenate([downhill, wanted])
            eliminated = sum_by(rows, signs * downhill[size:] * self._slack_inverses, wanted.size)
            return np.concatenate([downhill[:size], wanted - eliminated])

        if is_rough:
            solution = self._system.solver.solve_roughly(right_side())
        else:
            solution = self._solve_with_care(right_side)
        if not all_finite(solution):
            return None
        z, multipliers = solution[:size], solution[size:]
        if rows.size:
            slacks = (downhill[size:] - signs * multipliers.take(rows)) * self._slack_inverses
            z = np.concatenate([z, slacks])
        gaps = bounds.signs * z.take(bounds.owners)
        return Direction(z, multipliers, gaps, centred - iterate.duals - self._ratios * gaps)
