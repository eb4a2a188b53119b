"""Newton's method for as many equations as variables, damped as Deuflhard's is.

It factors J itself, whose condition number the KKT matrix would square, and it needs no Hessian.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import lapack

from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.linear.symmetric import ALWAYS_AFFORDABLE, ALWAYS_DENSE
from regqn_backend.linear.vectors import EPSILON, TINY, all_finite, largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Stride

MAX_STEPS = 60  # more than a double root needs
SHORTEST = 1e-3  # a step that must be cut further shows a fold or a singularity on the way
MAX_SHORT_STEPS, SHORT = 8, 0.1  # and so do this many that are this short
WILDEST = 2.0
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
    model, judge, scales = parts.model, parts.judge, parts.scales
    sample, box, length, short_steps = start, model.box, 1.0, 0
    if not _is_affordable(model, start):
        return
    factors = SquareFactors(model, sample, scales.sizes(sample.x))
    for _ in range(MAX_STEPS):
        sizes = scales.sizes(sample.x)
        if (step := factors.step(sample.values - model.lower)) is None:
            return
        distance, length = norm(step / sizes), min(1.0, 4 * length)
        while True:
            x = sample.x + length * step
            if box.bounded:
                inside = box.project(x.copy())
                crosses = np.abs(x - inside) > CROSSING * np.abs(sample.x - inside)
                x = np.where(crosses, inside + KEEP * (sample.x - inside), inside)
            trial = model.evaluate(x)
            # The next step by the same factors measures the residual in x, and so in any units.
            tame = trial.is_finite and scales.violation(trial) <= WILDEST * scales.violation(start)
            left = factors.step(trial.values - model.lower) if tame else None
            if (
                left is not None
                and norm(left / sizes) < (1 - length / 4) * distance
                and trial.is_usable()
            ):
                break
            length /= 2
            if length < SHORTEST or largest(step / sizes) < 1e3 * EPSILON:
                return
        stride = Stride(norm(x - sample.x), 0.0, length)
        sample, gradient = trial, trial.objective.gradient
        factors = SquareFactors(model, sample, scales.sizes(x))
        candidate = judge.assess(sample, factors.multipliers(gradient), stride)
        candidate.is_on_limits = True
        yield candidate
        short_steps += length <= SHORT
        if short_steps == MAX_SHORT_STEPS:
            return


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
