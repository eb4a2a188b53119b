"""The one linear system of every constrained step, regularized until its inertia is right:

    [ H + Σ + μM        Jᵀ       ] [ dx ]
    [     J       −(softness + δ) ] [ dy ]

Σ holds barrier terms, or is huge for a variable that must not move. The softness is huge for a row
that does not count. So the pattern, and with it the analysis, is the same whatever is active.
"""

import numpy as np

from regqn_backend.constrained.hessians import Hessians
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import Scales
from regqn_backend.curvature.hessian import Hessian
from regqn_backend.evaluation.box import GOLDEN_RATIO
from regqn_backend.linear.sparse import Pattern
from regqn_backend.linear.symmetric import DenseFactors, Factors, analyse
from regqn_backend.linear.vectors import all_finite, largest, norm
from regqn_backend.problem import Vector

HUGE = np.float64(1e100)
_NO_ENTRIES = np.empty(0, np.intp)

# μ and δ are those of the scaled problem. The schedule of μ is Wächter and Biegler's.
LEAST_SHIFT = 1e-11  # spares a linear variable a pivot of 0
FIRST_SHIFT, MOST_SHIFT = 1e-4, 1e30
FIRST_GROWTH, GROWTH, DECAY = 100.0, 8.0, 1 / 3
FIRST_DELTA, LEAST_DELTA, MOST_DELTA = 1e-11, 1e-24, 1e-5
DELTA_FACTOR = 1e3
UNMET = 0.1  # δ is in the way if it leaves more than this share of the rows' residual
NEGLIGIBLE = 1e-13  # a scaled residual that is little more than rounding
WILD_CHANGE = 1e9  # of a scaled multiplier: the linearized rows contradict each other
TAME_CHANGE = 1e3
FAR_OFF = 0.01  # a relative residual that would spoil even a guess


class TooLarge(Exception):
    """The factors would dwarf the model."""


class KktSystem:
    """Remembers the regularization that the last matrix needed."""

    def __init__(self, model: Model, hessians: Hessians) -> None:
        self.hessians = hessians
        self._model = model
        self._size = size = len(model.box.lower)
        # Uneven, so that a run leaves a saddle which only a symmetry of its variables holds it on.
        self._unevenness = 1 + np.arange(size) * GOLDEN_RATIO % 1 / 4
        self._factors: Factors = DenseFactors(_NO_ENTRIES, _NO_ENTRIES, 0)  # until the first `load`
        self._regularized: tuple[Scales, float, float] | None = None  # for `_regularization`
        self._negatives: int | None = None  # of the latest factors, once they have been counted
        self.restart()

    @property
    def has_shown_convexity(self) -> bool:
        """Whether the latest factors prove the true Hessian positive definite along the rows."""
        return not self.shift and self.hessian.upper is not None and self.has_right_inertia()

    def restart(self) -> None:
        """Forgets what a stall may have spoilt."""
        self.shift = 0.0  # the μ of the latest factorization, 0 if it needed none
        self._needed = 0.0  # the latest μ that the inertia called for
        # The x and the active set that the factors belong to, if their user has said so
        self.face: tuple[Vector, Vector] | None = None
        self._is_stubborn = False  # that μ had to rise, so the next matrix will hardly do without
        self._delta = FIRST_DELTA

    def load(self, sample: Sample, multipliers: Vector | None, scales: Scales) -> Hessian:
        """Takes J from the sample, and H too unless there are no multipliers."""
        hessians, jacobian = self.hessians, sample.jacobian
        hessian = (
            hessians.zero() if multipliers is None else hessians.at(sample, multipliers, scales)
        )
        upper = hessian.upper
        patterns = upper.pattern if upper else None, jacobian.pattern
        name = "measured factors" if upper else "factors"
        factors = self._model.reuse.get(name, patterns, lambda: _analyse(*patterns))
        if factors is None:
            if upper is None:
                raise TooLarge
            hessians.stop_measuring()
            return self.load(sample, multipliers, scales)
        if factors is not self._factors:
            factors.restart()  # an earlier solve must not change this one's iterates
        self.sample, self.face = sample, None
        self._factors, self.hessian, self._scales = factors, hessian, scales
        self._entries = (
            np.concatenate([upper.values, jacobian.values]) if upper else jacobian.values
        )
        factors.load(self._entries, scales.balance, hessian.low_rank)
        return hessian

    def factor(self, stiffness: Vector, softness: Vector, least_shift: float = 0.0) -> bool:
        """Raises μ until H + Σ + μM is convex along the rows. False if no μ is enough."""
        self._diagonal = np.concatenate([stiffness + self.hessian.diagonal, -softness])
        shift, rows, self.face = least_shift, softness.size, None
        if self._is_stubborn:
            shift = max(shift, DECAY * self._needed)
        first = shift
        while shift < MOST_SHIFT:
            negatives = self.count_negatives(shift, self._delta)
            if negatives == rows:
                self.shift = shift
                self._is_stubborn = shift > max(first, DECAY * self._needed) and self._needed > 0
                if shift > least_shift:
                    self._needed = shift
                return True
            # Too few is rounding's doing, in the pivot of a row that depends on others.
            is_spoilt = negatives is None or negatives < rows
            if is_spoilt and self._stabilize():
                continue
            if is_spoilt and self._delta < MOST_DELTA:
                self._delta *= DELTA_FACTOR
            elif shift == least_shift:
                shift = max(GROWTH * shift, DECAY * self._needed or FIRST_SHIFT)
            else:
                shift *= GROWTH if self._needed else FIRST_GROWTH
        return False

    def guess(self, stiffness: Vector, softness: Vector) -> None:
        """Factors without a shift, and without a look at the inertia."""
        self._diagonal = np.concatenate([stiffness + self.hessian.diagonal, -softness])
        self.shift, self.face = 0.0, None
        self._refactor(0.0, self._delta)

    def has_right_inertia(self) -> bool:
        if self._negatives is None:
            self._negatives = self._factors.negatives()
        return self._negatives == self._diagonal.size - self._size

    def _stabilize(self) -> bool:
        signs = np.where(np.arange(self._diagonal.size) < self._size, 1, -1)
        if is_changed := self._factors.stabilize(signs):
            self._factors.load(self._entries, self._scales.balance, self.hessian.low_rank)
        return is_changed

    def count_negatives(self, shift: float, delta: float) -> int | None:
        self._refactor(shift, delta)
        self._negatives = self._factors.negatives()
        return self._negatives

    def _refactor(self, shift: float, delta: float) -> None:
        self._model.evaluator.check_time()
        scales, size = self._scales, self._size
        if self._regularized != (scales, shift, delta):
            regularization = scales.curvatures.copy()
            regularization[:size] *= LEAST_SHIFT + shift * self._unevenness
            regularization[size:] *= -delta
            self._regularized, self._regularization = (scales, shift, delta), regularization
        self._factors.refactor(self._regularization + self._diagonal)
        self._negatives = None

    def times(self, vector: Vector) -> Vector:
        """With [[H, Jᵀ], [J, 0]] as it was last factored."""
        image = self._factors.times(vector)
        if self.hessian.upper is None:
            image[: self._size] += self.hessian.diagonal * vector[: self._size]
        return image

    def solve(self, right: Vector) -> Vector:
        return self._factors.solve(right)

    def solve_roughly(self, right: Vector) -> Vector | None:
        """None if it is far off, as when a pivot of 0 has cut the factorization short."""
        solution, balance = self._factors.solve_roughly(right), self._scales.balance
        image = self._factors.times(solution) + (self._regularization + self._diagonal) * solution
        return (
            solution if norm((right - image) * balance) <= FAR_OFF * norm(right * balance) else None
        )

    def solve_first(self, right: Vector, residual: float, negligible: float = 0.0) -> Vector | None:
        """As `solve`, but it fits δ to the rows, whose scaled residual is to be removed.

        Ill-conditioned rows need a smaller δ. Rows that contradict each other need a larger one,
        or their multipliers would swamp the next Hessian.
        """
        size, rows, delta = self._size, right.size - self._size, self._delta
        solution = self._factors.solve(right)
        change = self._multiplier_change(solution)
        allowed = max(UNMET * residual, NEGLIGIBLE, negligible)
        while allowed < delta * change and change < WILD_CHANGE and delta > LEAST_DELTA:
            if self.count_negatives(self.shift, delta / DELTA_FACTOR) != rows:
                if self._stabilize():
                    continue
                self.count_negatives(self.shift, delta)
                break
            delta, solution = delta / DELTA_FACTOR, self._factors.solve(right)
            change = self._multiplier_change(solution)
        if change < WILD_CHANGE:
            self._delta = delta
        elif allowed < delta * change:
            kept, self._delta = self._delta, min(delta * change / TAME_CHANGE, 1.0)
            stiffness = self._diagonal[:size] - self.hessian.diagonal
            factored = self.factor(stiffness, -self._diagonal[size:], self.shift)
            self._delta = kept
            if not factored:
                return None
            solution = self._factors.solve(right)
        return solution if all_finite(solution) else None

    def _multiplier_change(self, solution: Vector) -> float:
        """Scaled, so that δ times it is the scaled residual that δ leaves."""
        scales, size = self._scales, self._size
        return largest(solution[size:] * scales.curvatures[size:] / scales.rows)


def _analyse(upper: Pattern | None, jacobian: Pattern) -> Factors | None:
    count, size = jacobian.shape
    rows, columns = jacobian.columns, jacobian.rows + size
    if upper is not None:
        rows, columns = np.append(upper.rows, rows), np.append(upper.columns, columns)
    return analyse(rows, columns, size + count)
