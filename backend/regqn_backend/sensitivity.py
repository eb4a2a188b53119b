"""How a solution moves with the problem's data, from the KKT system at that solution.

The theory is Fiacco's (Math. Program. 10, 1976, theorem 2.1). A variable's bounds count as one
more constraint, after the others, so that A = [J; I]. On the rows of A with a multiplier y,

    [H   Aᵀ] [dx]     [d∇L       ]
    [A  −D ] [dy] = − [dc − dbound]

D is 0 on a bound. A degenerate solution lies beside its bounds, and there D = distance / |y|, as
in sIPOPT (Pirnay, López-Negrete and Biegler, Math. Program. Comput. 4, 2012).
"""

import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from regqn_backend.curvature.measured import HessianMeter
from regqn_backend.errors import InputError
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.extrapolation import FIRST_STEP, extrapolate
from regqn_backend.linear.pivoted import PivotedFactors
from regqn_backend.linear.sparse import Sparse
from regqn_backend.problem import Indices, Mask, Matrix, Problem, SparseMatrix, Vector
from regqn_backend.result import Solution

NEGLIGIBLE = 1e-8  # of its terms, for a distance from a bound or a multiplier
VANISHING = 0.75  # Newton's step halves both if neither has a positive limit (Tapia's indicators)
ROUNDING = 1e-14
INCONSISTENT = 1e-5  # a relative residual
REFINEMENTS = 6
UNDEFINED = 1e200  # stands for NaN, of which one would void a whole measurement

_factors = threading.local()  # FERAL's must be used and freed by the thread that made them
_keys = itertools.count()


@dataclass(frozen=True)
class Change:
    """To first order. All but `x` and `objective` are by row of A."""

    x: Vector
    objective: float
    multipliers: Vector
    above_lower: Vector  # of the distances from the bounds
    below_upper: Vector


class Sensitivity:
    """The KKT system at a solution. `weight` is -1 if the run maximized the problem's objective.

    A perturbation is one vector of the changes, at a fixed x and y, in f, ∇L, and the distances of
    the rows of A above their lower bounds and below their upper ones. Perturbations add up.
    """

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, solution: Solution, weight: float = 1.0) -> None:
        self._problem, self._weight, self._x = problem, weight, solution.x
        x, self.constraints = solution.x, solution.constraint_multipliers.size
        y = weight * np.concatenate([solution.constraint_multipliers, solution.bound_multipliers])
        self._y = y
        self.rows = rows = sparse.vstack([jacobian(problem, x), sparse.eye_array(x.size)], "csr")
        self._base = self._evaluate(problem)
        _, gradient, values, lower, upper = self._split(self._base)
        if not np.isfinite(gradient).all():
            name = problem.names.variable(int(np.argmin(np.isfinite(gradient))))
            raise InputError(f"The model has no finite derivative by '{name}' at the solution.")
        self._distances = values - lower, upper - values
        self._at_upper = np.where(y != 0, y > 0, upper - values < values - lower)
        self._is_inequality = lower < upper
        distance = np.where(self._at_upper, upper - values, values - lower)
        hessian, errors = self._hessian()
        self._evaluate(problem)  # a grey box keeps the last point that it was given

        sizes = np.maximum(np.abs(x), 1e-4 * np.abs(problem.start))
        self._row_terms = abs(rows) @ sizes
        terms = np.abs(solution.gradient) + abs(rows).T @ np.abs(y) + abs(hessian) @ sizes
        self._terms = np.concatenate([np.abs(self._base[:1]), terms, self._row_terms])
        is_on_bound = ~self._is_inequality | (distance <= NEGLIGIBLE * self._row_terms)
        self._kept = kept = np.flatnonzero(~self._is_inequality | (y != 0) & (distance < np.inf))
        softness = np.where(is_on_bound, 0.0, distance / np.abs(y))[kept]
        self._system = _System(hessian, errors, rows[kept], softness)
        self._on_own_bound = np.intersect1d(kept, np.flatnonzero(is_on_bound))
        self._on_own_bound = self._on_own_bound[self._on_own_bound >= self.constraints]

        # Newton's step tells what is not 0 only because the solution is inexact.
        side = np.where(self._at_upper, 1.0, -1.0)
        residual = gradient + y[self.constraints :]
        dx, dy, _ = self._solve(-residual, np.where(is_on_bound, 0.0, side * distance))
        closes = is_on_bound | (distance - side * (rows @ dx) < VANISHING * distance)
        share = np.abs(y) * (abs(rows) @ np.where(terms > 0, 1 / terms, 0.0))
        fades = (share <= NEGLIGIBLE) | (side * (y + dy) < VANISHING * np.abs(y))
        self.is_weakly_active: Mask = self._is_inequality & closes & fades
        self.is_active: Mask = closes & np.isin(np.arange(y.size), kept)

        self.is_minimum = self._system.is_minimum
        self.is_undetermined: Mask = self._system.is_undetermined[: x.size]
        self.is_dependent = np.zeros(y.size, bool)
        self.is_dependent[kept] = self._system.is_undetermined[x.size :]

    def degrees_of_freedom(self) -> int:
        """The directions that the active constraints leave free and the objective determines."""
        return self._system.signature() + int(np.count_nonzero(~self.is_active[self._kept]))

    @np.errstate(all="ignore")
    def perturbation(self, at: Callable[[float], Problem], value: float) -> tuple[Vector, bool]:
        """For a unit change of a parameter from this value, and whether it is accurate."""
        first = FIRST_STEP * max(abs(value), 1.0)

        def quotients(share: float) -> Vector:
            moved = value + share * first
            now = self._evaluate(at(moved))
            return np.where(now == self._base, 0.0, (now - self._base) / (moved - value))

        slopes, errors, has_converged = extrapolate(quotients, self._problem.is_symbolic)
        self._evaluate(self._problem)
        count = self._terms.size
        allowed = np.maximum(1e-3 * np.abs(slopes[:count]), NEGLIGIBLE * self._terms / FIRST_STEP)
        is_rough = ~has_converged[:count] & (errors[:count] > allowed)
        objective, gradient, values, lower, upper = self._split(slopes)
        perturbation = np.concatenate([objective, gradient, values - lower, upper - values])
        return perturbation, not is_rough.any()

    def shift(self, amounts: Vector) -> Vector:
        """The perturbation that raises both bounds of each constraint by its amount."""
        amounts = np.append(amounts, np.zeros(self._x.size))
        return np.concatenate([np.zeros(1 + self._x.size), -amounts, amounts])

    def change(self, perturbation: Vector) -> Change | None:
        """None if the linearized optimality conditions have no solution."""
        objective, gradient, above, below = self._split(perturbation, blocks=2)
        shifts = np.where(self._at_upper, below, -above)
        dx, dy, is_solved = self._solve(-gradient, shifts)
        if not is_solved:
            return None
        moves = self.rows @ dx
        # By the envelope theorem, the objective's change needs no dx.
        total = objective.item() - self._y[self._kept] @ shifts[self._kept]
        return Change(dx, self._weight * total, self._weight * dy, above + moves, below - moves)

    def crossed(self, change: Change) -> Mask:
        """The rows of A that pass a bound, or whose multiplier changes its sign."""
        passes = np.zeros(self._y.size, bool)
        moves = change.above_lower, change.below_upper
        for distance, move, is_upper in zip(self._distances, moves, (False, True), strict=True):
            margin = NEGLIGIBLE * (self._row_terms + abs(self.rows) @ np.abs(change.x))
            is_held = self.is_active & (self._at_upper == is_upper)
            passes |= ~is_held & (np.maximum(distance, 0) + move < -margin)
        turns = self._y * (self._y + self._weight * change.multipliers) < 0
        return passes | (turns & self.is_active & self._is_inequality)

    def inverse_reduced_hessian(self, variables: Indices) -> tuple[Matrix, Mask]:
        """Their block of the KKT matrix's inverse, and which of them the active rows fix."""
        block, no_shifts = np.empty((variables.size, variables.size)), np.zeros(self._y.size)
        for row, variable in zip(block, variables, strict=True):
            unit = np.zeros(self._x.size)
            unit[variable] = 1
            row[:] = self._solve(unit, no_shifts)[0][variables]
        is_fixed = np.abs(block.diagonal()) <= ROUNDING * self._system.scales[variables] ** 2
        block[is_fixed] = block[:, is_fixed] = 0
        return self._weight * (block + block.T) / 2, is_fixed

    def _solve(self, top: Vector, shifts: Vector) -> tuple[Vector, Vector, bool]:
        answer, is_solved = self._system.solve(np.concatenate([top, shifts[self._kept]]))
        dx, dy = answer[: top.size], np.zeros(shifts.size)
        dx[self._on_own_bound - self.constraints] = shifts[self._on_own_bound]  # without rounding
        dy[self._kept] = answer[top.size :]
        return dx, dy, is_solved

    def _split(self, vector: Vector, blocks: int = 3) -> list[Vector]:
        return np.split(vector, np.cumsum([1, self._x.size, *[self._y.size] * (blocks - 1)]))

    def _evaluate(self, problem: Problem) -> Vector:
        """f, ∇L without the bounds' multipliers, and the rows of A with their two bounds."""
        x, rows = self._x, problem.constraints
        box = Box(x.size, problem.lower, problem.upper)
        value, gradient = self._lagrangian(problem, x)
        if rows is None:
            return np.concatenate([[value], gradient, x, box.lower, box.upper])
        sides = rows.lower, box.lower, rows.upper, box.upper
        return np.concatenate([[value], gradient, rows.values(x.copy()), x, *sides])

    def _lagrangian(self, problem: Problem, x: Vector) -> tuple[float, Vector]:
        """The weighted objective, and the gradient of the Lagrangian."""
        assert problem.objective.value_and_gradient is not None
        value, gradient = problem.objective.value_and_gradient(x.copy())
        gradient, y = self._weight * gradient, self._y[: self.constraints]
        if (rows := problem.constraints) is not None and y.any():
            product = rows.transpose_product
            gradient += product(x.copy(), y.copy()) if product else jacobian(problem, x).T @ y
        return self._weight * value, gradient

    def _hessian(self) -> tuple[SparseMatrix, SparseMatrix]:
        """The upper triangle's differences, mirrored, and their errors."""
        problem, x, known = self._problem, self._x, self._problem.second_order
        box, sizes = Box(x.size, problem.lower, problem.upper), np.maximum(np.abs(x), 1.0)
        above, below = box.upper - x, x - box.lower
        # Equal bounds may move with a parameter, so such a variable needs its column too.
        room = np.where(box.lower < box.upper, np.maximum(above, below) / 2, np.inf)
        lengths, signs = FIRST_STEP * sizes, np.where(above >= below, 1.0, -1.0)

        def moves(share: float) -> Vector:
            wanted = share * np.minimum(lengths, room)
            return signs * np.where(wanted <= room, wanted, 0.0)

        def gradients(points: Matrix) -> Matrix:
            if known is not None and known.gradients is not None:
                batch = known.gradients(points, self._weight, self._y[: self.constraints])
            else:
                batch = np.array([self._lagrangian(problem, point)[1] for point in points])
            return np.where(np.abs(batch) < UNDEFINED, batch, UNDEFINED)

        def by_colours(meter: HessianMeter, share: float) -> Vector:
            measured = meter.measure(gradients, x, moves(share))
            assert measured is not None
            return np.where(np.abs(measured.values) < UNDEFINED**0.75, measured.values, np.nan)

        def by_column(column: int, share: float) -> Vector:
            point = x.copy()
            point[column] += moves(share)[column]
            change = self._lagrangian(problem, point)[1] - self._base[1 : 1 + x.size]
            return (change / (point[column] - x[column]))[: column + 1]

        if known and known.pattern and (coloured := known.pattern(x.size + 1)):
            rows, columns = coloured.rows, coloured.columns
            quotients = partial(by_colours, HessianMeter(coloured))
            values, errors, _ = extrapolate(quotients, problem.is_symbolic)
        else:
            parts = [np.empty((4, 0))]
            for column in range(x.size):
                values, errors, _ = extrapolate(partial(by_column, column), problem.is_symbolic)
                at = values.nonzero()[0]
                parts.append(np.array([at, np.full(at.size, column), values[at], errors[at]]))
            entries = np.hstack(parts)
            (rows, columns), (values, errors) = entries[:2].astype(np.intp), entries[2:]
        if (is_undefined := np.isnan(values)).any():
            name = problem.names.variable(int(columns[is_undefined][0]))
            raise InputError(f"The model has no second derivative by '{name}' at the solution.")
        values[np.abs(values) <= errors] = 0  # noise, which the scaling would magnify
        halves = np.where(rows == columns, 0.5, 1.0) * [values, errors]
        upper, of_errors = (sparse.csr_array((v, (rows, columns)), (x.size,) * 2) for v in halves)
        return upper + upper.T, of_errors + of_errors.T


def jacobian(problem: Problem, x: Vector) -> SparseMatrix:
    """Of the constraints, from whichever derivative they have."""
    rows = problem.constraints
    if rows is None or not (count := rows.lower.size):
        return sparse.csr_array((0, x.size))
    if rows.jacobian is not None:
        found = rows.jacobian(x.copy())
        if isinstance(found, Sparse):
            found = found.values, (found.pattern.rows, found.pattern.columns)
        return sparse.csr_array(found, (count, x.size), copy=True)
    if (simple := rows.simple) is not None and simple.rows.size == count:
        used = simple.slopes != 0
        places = simple.rows[used], simple.columns[used]
        return sparse.csr_array((simple.slopes[used], places), (count, x.size))
    assert rows.transpose_product is not None
    products = (rows.transpose_product(x.copy(), np.eye(1, count, k)[0]) for k in range(count))
    return sparse.vstack([sparse.csr_array(product[None]) for product in products], "csr")


class _System:
    """The equilibrated KKT matrix. If it is singular, solutions are those of least norm."""

    def __init__(
        self, hessian: SparseMatrix, errors: SparseMatrix, rows: SparseMatrix, softness: Vector
    ) -> None:
        self._key = str(next(_keys))
        variables, size = hessian.shape[0], hessian.shape[0] + softness.size
        matrix = sparse.block_array(
            [[hessian, rows.T], [rows, sparse.diags_array(-softness)]], format="csr"
        )
        matrix.eliminate_zeros()
        self.scales = _equilibration(matrix)
        self._matrix = (matrix * self.scales * self.scales[:, None]).tocsr()
        self._signs = np.where(np.arange(size) < variables, 1.0, -1.0)
        self._regularization, self.is_minimum = 0.0, True
        self.is_undetermined = np.zeros(size, bool)
        if not size:
            return

        # Inverse iteration finds the eigenvalue nearest 0. It counts as 0 if the errors of the
        # entries can move it that far, which unlike its size does not depend on the scaling.
        probe = start = np.random.default_rng(0).standard_normal(size)
        for _ in range(3):
            last, probe = probe, self._factored().solve(probe)
            probe /= np.linalg.norm(probe)
        left, right = np.nan_to_num(np.abs([last, probe])) * self.scales
        noise = ROUNDING * left @ (abs(matrix) @ right)
        noise += 4 * left[:variables] @ (errors @ right[:variables])
        if self._factored().negatives() is None or not abs(last @ (self._matrix @ probe)) > noise:
            self._regularization = min(max(100 * noise, 1e-11), 1e-4)
            del vars(_factors)[self._key]
            for _ in range(2 * REFINEMENTS):  # only the part in the null space is left
                start = start - self._factored().solve(self._matrix @ start)
            self.is_undetermined = np.abs(start) > 1e-4 * max(np.abs(start).max(), 1e-2)
        self.is_minimum = self._factored().negatives() == softness.size

    def __del__(self) -> None:
        vars(_factors).pop(self._key, None)

    def solve(self, right: Vector) -> tuple[Vector, bool]:
        residual = right = right * self.scales
        answer, length = np.zeros(right.size), np.linalg.norm(right)
        for _ in range(REFINEMENTS):
            if not np.linalg.norm(residual) > np.finfo(float).eps * length:
                break
            step = self._factored().solve(residual)
            if self._regularization:  # which has magnified the part in the null space
                step = self._factored().solve(self._matrix @ step)
            answer += step
            residual = right - self._matrix @ answer
        rounding = 0.0 if self._regularization else ROUNDING * np.linalg.norm(answer)
        is_solved = np.linalg.norm(residual) <= INCONSISTENT * length + rounding
        return answer * self.scales, bool(is_solved)

    def signature(self) -> int:
        """The positive eigenvalues less the negative ones."""
        if not self._regularization:
            return int(self._signs.sum())
        shift = np.full(self._signs.size, self._regularization)
        return shift.size - sum(self._factor(each).negatives() or 0 for each in (shift, -shift))

    def _factored(self) -> PivotedFactors:
        if self._key not in (held := vars(_factors)):
            held[self._key] = self._factor(self._regularization * self._signs)
        return held[self._key]

    def _factor(self, diagonal: Vector) -> PivotedFactors:
        upper = sparse.triu(self._matrix, format="coo")
        rows, columns = upper.row.astype(np.intp), upper.col.astype(np.intp)
        factors = PivotedFactors(rows, columns, diagonal.size)
        factors.factor(upper.data, diagonal)
        return factors


def _equilibration(matrix: SparseMatrix) -> Vector:
    """Curtis and Reid's scales, which undo any change of units, and then Ruiz's."""
    if not matrix.nnz:
        return np.ones(matrix.shape[0])
    pattern, logarithms = (matrix != 0).astype(float), abs(matrix)
    logarithms.data = np.log(logarithms.data)
    counts = np.maximum(pattern.sum(axis=1), 1)
    normal, inverse_counts = pattern + sparse.diags_array(counts), sparse.diags_array(1 / counts)
    scales = np.exp(cg(normal, -logarithms.sum(axis=1), maxiter=20, M=inverse_counts)[0])
    for _ in range(8):
        largest = scales * (abs(matrix) * scales).max(axis=1).toarray().ravel()
        scales /= np.sqrt(np.where(largest > 0, largest, 1.0))
    return scales
