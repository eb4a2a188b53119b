"""Newton's equations for the barrier problem (section 2.2), with the inertia correction (3.1)."""

from regqn_backend.constrained.interior_point.problem import BarrierProblem, Direction, PrimalDual
from regqn_backend.kernels.barrier import condensed_diagonal, newton_direction, newton_right_side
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

    def __init__(self, problem: BarrierProblem) -> None:
        self._problem, self._system = problem, problem.form.system
        self.is_exact = False  # the Hessian in them is measured or given
        self.primal = self.dual = 0.0
        self._last_primal = 0.0
        self._singular_iterations = 0

    @property
    def shows_convexity(self) -> bool:
        """Whether the true Hessian, with Σ, has been positive definite along the constraints."""
        return not self.primal and self.is_exact

    def factor(self, iterate: PrimalDual, barrier: float) -> bool:
        """The loaded matrix. False if no regularization gives the right inertia."""
        self._iterate, self.is_exact = iterate, self._system.is_exact
        self._curvature = self._problem.added_curvature(barrier)
        self._needed_dual = DUAL * min(barrier, 1.0) ** DUAL_EXPONENT
        self._singular_iterations = self._singular_iterations + 1 if self.dual else 0
        self.primal = 0.0
        self.dual = self._needed_dual if self._singular_iterations >= DEGENERATE else 0.0
        self._refactor()
        return self._correct_inertia()

    def _correct_inertia(self) -> bool:
        """Algorithm IC, from the present factors on."""
        solver, count = self._system.solver, self._problem.count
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
        problem, point, added = self._problem, self._iterate.point, self._curvature
        if self.primal:
            added = added + self.primal * problem.metric(point.z)
        diagonal, self._slack_inverses = condensed_diagonal(
            added,
            self.dual,
            problem.bounds.owners,
            point.gaps,
            self._iterate.duals,
            problem.slack_constraints,
            problem.count,
        )
        self._system.factor(diagonal)

    def direction(
        self,
        barrier: float,
        corrections: Vector | None = None,
        residuals: Vector | None = None,
        is_rough: bool = False,
    ) -> Direction | None:
        """Toward gaps × duals = `barrier` − `corrections`.

        `residuals` replace c(z) in a second-order correction. A rough direction is not refined.
        After a failed residual test come better pivots, and then regularization (section 3.10).
        """
        problem, bounds, iterate = self._problem, self._problem.bounds, self._iterate
        corrections = bounds.zeros if corrections is None else corrections
        residuals = iterate.point.residuals if residuals is None else residuals
        targets = barrier, corrections, bounds.owners, bounds.signs, iterate.point.gaps
        solver, may_regularize = self._system.solver, True
        while True:
            slacks = problem.slack_constraints, problem.slack_signs, self._slack_inverses
            right, slack_right = newton_right_side(
                iterate.gradient, residuals, *targets, bounds.damping, *slacks
            )
            solution = solver.solve_roughly(right) if is_rough else solver.solve(right)
            if is_rough or solver.is_reliable:
                break
            if not solver.increase_quality():
                if not may_regularize:
                    break
                may_regularize = False
                if self.dual:
                    self._raise_primal()
                self.dual = self._needed_dual
                self._refactor()
            if not self._correct_inertia():
                return None
        if not all_finite(solution):
            return None
        return Direction(
            *newton_direction(solution, problem.size, slack_right, *targets, iterate.duals, *slacks)
        )
