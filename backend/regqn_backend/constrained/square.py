"""Newton's method for as many equations as variables.

It factors J itself, whose condition number the KKT matrix would square, and it needs no Hessian.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.evaluation.box import Box
from regqn_backend.linear.symmetric import ALWAYS_AFFORDABLE, ALWAYS_DENSE
from regqn_backend.linear.vectors import EPSILON, TINY, all_finite, largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Stride

MAX_STEPS = 100  # more than a double root needs
SHORTEST = 1e-5  # a step that must be cut further shows a fold or a singularity on the way
MAX_SHORT_STEPS, SHORT = 25, 0.1  # and so do this many that are this short
ARMIJO = 1e-4
# A whole step may raise the misfit, to a multiple of the first, if the next is this much shorter.
WILDEST, CONTRACTION = 2.0, 0.75
ROUNDED_STEP = 1e3 * EPSILON
KEEP = 0.01  # of its distance from a bound, which a variable that would cross it keeps
CROSSING = 1e-9  # of that distance: less is rounding, for a root that lies on the bound


def is_square(model: Model) -> bool:
    if model.degrees_of_freedom or not model.has_jacobian:
        return False
    return bool((model.lower == model.upper).all())


class SquareFactors:
    """LU factors of J on the free variables, with rows and columns equilibrated."""

    def __init__(self, model: Model, sample: Sample, sizes: Vector) -> None:
        pattern, order = sample.jacobian.pattern, model.rows.size
        self._free = ~model.fixed
        kept = self._free[pattern.columns]
        entries = sample.jacobian.values * sizes[pattern.columns] * kept
        self._rows = 1 / np.maximum(pattern.row_maxima(np.abs(entries)), TINY)
        rows, columns = pattern.rows[kept], (self._free.cumsum() - 1)[pattern.columns[kept]]
        entries = entries[kept] * self._rows[rows]
        maxima = np.full(order, TINY)
        np.maximum.at(maxima, columns, np.abs(entries))
        entries /= maxima[columns]
        self._columns = sizes[self._free] / maxima
        self._solve: Callable[[Vector, bool], Vector] | None = None
        if order <= ALWAYS_DENSE or entries.size > order * order / 10:
            matrix = np.zeros((order, order), order="F")
            matrix[rows, columns] = entries
            factors, pivots, singular = lapack.dgetrf(matrix, True)
            if not singular:
                self._solve = lambda right, turned: lapack.dgetrs(factors, pivots, right, turned)[0]
        else:
            from scipy import sparse
            from scipy.sparse.linalg import splu

            try:
                lu = splu(
                    sparse.csc_matrix((entries, (rows, columns)), (order, order)),
                    diag_pivot_thresh=0.1,
                )
            except RuntimeError:  # singular
                return
            self._solve = lambda right, turned: lu.solve(right, "T" if turned else "N")

    def step(self, residuals: Vector) -> Vector | None:
        """The d with J d = −residuals, or None if J is singular."""
        if self._solve is None:
            return None
        step = np.zeros(self._free.size)
        step[self._free] = -self._columns * self._solve(self._rows * residuals, False)
        return step if all_finite(step) else None

    def multipliers(self, gradient: Vector) -> Vector:
        if self._solve is None or not gradient.any():
            return np.zeros(self._rows.size)
        return -self._rows * self._solve(self._columns * gradient[self._free], True)


def newton_steps(parts: NewtonParts, start: Sample) -> Iterator[Candidate]:
    """Ends where the steps fail to contract, be it at the root or far from one."""
    model, sample, length, short_steps = parts.model, start, 1.0, 0
    if not _is_affordable(model, start):
        return
    wildest = WILDEST * _misfit(parts, start)
    factors = SquareFactors(model, sample, parts.scales.sizes(sample.x))
    for _ in range(MAX_STEPS):
        if (found := _damped_step(parts, sample, factors, min(1.0, 4 * length), wildest)) is None:
            return
        origin, (sample, length) = sample, found
        factors = SquareFactors(model, sample, parts.scales.sizes(sample.x))
        multipliers = factors.multipliers(sample.objective.gradient)
        candidate = parts.judge.assess(
            sample, multipliers, Stride(norm(sample.x - origin.x), 0.0, length)
        )
        candidate.is_on_limits = True
        yield candidate
        short_steps += length <= SHORT
        if short_steps == MAX_SHORT_STEPS:
            return


def _damped_step(
    parts: NewtonParts, origin: Sample, factors: SquareFactors, length: float, wildest: float
) -> tuple[Sample, float] | None:
    model, sizes, misfit = parts.model, parts.scales.sizes(origin.x), _misfit(parts, origin)
    if (step := factors.step(origin.values - model.lower)) is None:
        return None

    def contracts(trial: Sample) -> bool:
        """The next step by the same factors measures the residual in x, and so in any units."""
        left = factors.step(trial.values - model.lower)
        return left is not None and norm(left / sizes) < CONTRACTION * norm(step / sizes)

    while length >= SHORTEST:
        trial = model.evaluate(_within(model.box, origin.x, origin.x + length * step))
        reached = _misfit(parts, trial)
        lower = reached < (1 - ARMIJO * length) * misfit
        if (
            lower or (length == 1 and reached <= wildest and contracts(trial))
        ) and trial.is_usable():
            return trial, length
        length = length / 2 if largest(step / sizes) > ROUNDED_STEP else 0.0
    return None


def _misfit(parts: NewtonParts, sample: Sample) -> float:
    return norm(sample.violations / parts.scales.rows)


def _within(box: Box, origin: Vector, x: Vector) -> Vector:
    """Only the variables that would cross a bound are held back, and they stay off it."""
    if not box.bounded:
        return x
    inside = box.project(x.copy())
    crosses = np.abs(x - inside) > CROSSING * np.abs(origin - inside)
    return np.where(crosses, inside + KEEP * (origin - inside), inside)


def _is_affordable(model: Model, sample: Sample) -> bool:
    """By the KKT matrix's factors, which are no smaller."""
    pattern = sample.jacobian.pattern
    count, size = pattern.shape
    if count <= ALWAYS_AFFORDABLE:
        return True
    from regqn_backend.linear.fill import is_affordable

    return model.reuse.get(
        "square",
        (pattern,),
        lambda: is_affordable(pattern.columns, pattern.rows + size, size + count),
    )
