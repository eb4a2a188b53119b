"""Newton's method for as many equations as variables.

It factors J itself, whose condition number the KKT matrix would square, and it needs no Hessian.
"""

from collections.abc import Callable, Iterator

import numpy as np

from regqn_backend.constrained.context import Context
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.standard_form.model import Model, Sample
from regqn_backend.evaluation.box import Box
from regqn_backend.linear.routines import lapack
from regqn_backend.linear.symmetric import ALWAYS_AFFORDABLE, ALWAYS_DENSE
from regqn_backend.linear.vectors import EPSILON, TINY, all_finite, largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Stride

MAX_STEPS = 100  # more than a double root needs
SHORTEST = 1e-5  # a step that must be cut further shows a fold or a singularity on the way
MAX_SHORT_STEPS, SHORT = 25, 0.1  # and so do this many that are this short
CRAWL = 5  # short steps, after which whole ones get a try
MAX_LEAPS, LEAP_GAIN = 8, 0.5  # they count only if they leave less than this of the misfit
ARMIJO = 1e-4  # the usual share of the promised fall
# A whole step may raise the misfit, to a multiple of the first, if the next is this much shorter.
WILDEST, CONTRACTION = 2.0, 0.25
LEAST_PIVOT = 1e-14  # of the equilibrated J; a smaller one is what rounding leaves of a 0
ROUNDED_STEP = 1e3 * EPSILON
KEEP = 0.01  # of its distance from a bound, which a variable that would cross it keeps
LARGEST_TERMS = 100.0  # an equation with larger ones is scaled down, as in section 3.8
CROSSING = 1e-9  # of that distance: less is rounding, for a root that lies on the bound


class SquareFactors:
    """LU factors of J on the free variables, with rows and columns equilibrated."""

    def __init__(self, context: Context, sample: Sample) -> None:
        model, sizes = context.model, context.scales.sizes(sample.x)
        self.sample, self._targets = sample, model.lower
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
        self._solve: Callable[[Vector, bool], Vector] | None = None  # if J has full rank
        if order <= ALWAYS_DENSE or entries.size > order * order / 10:
            matrix = np.zeros((order, order), order="F")
            matrix[rows, columns] = entries
            factors, pivots, singular = lapack.dgetrf(matrix, True)
            if not singular and np.abs(factors.diagonal()).min() > LEAST_PIVOT:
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
            if largest(lu.solve(np.sin(np.arange(1.0, order + 1) ** 2))) * LEAST_PIVOT < 1:
                self._solve = lambda right, turned: lu.solve(right, "T" if turned else "N")

    @property
    def has_full_rank(self) -> bool:
        """Then a root is isolated, and so a minimum of any objective."""
        return self._solve is not None

    def step(self, sample: Sample) -> Vector | None:
        """The d with J d = −(that sample's residuals), or None if J is singular."""
        if self._solve is None:
            return None
        step, residuals = np.zeros(self._free.size), sample.values - self._targets
        step[self._free] = -self._columns * self._solve(self._rows * residuals, False)
        return step if all_finite(step) else None

    def multipliers(self) -> Vector:
        gradient = self.sample.objective.gradient
        if self._solve is None or not gradient.any():
            return np.zeros(self._rows.size)
        return -self._rows * self._solve(self._columns * gradient[self._free], True)


def is_square(model: Model) -> bool:
    """By count. Newton's method gives up at once if the rank disagrees."""
    return not model.degrees_of_freedom and bool((model.lower == model.upper).all())


def newton_steps(context: Context, start: Sample, is_natural: bool = False) -> Iterator[Candidate]:
    """Ends where the steps fail to contract, be it at the root or far from one.

    A step must lower the misfit, or if `is_natural` the length of the next (Deuflhard's test).
    """
    if not _is_affordable(context.model, start):
        return
    wildest = None if is_natural else WILDEST * _misfit(context, start)
    current, length, short_steps = SquareFactors(context, start), 1.0, 0
    for _ in range(MAX_STEPS):
        if (found := _damped_step(context, current, min(1.0, 4 * length), wildest)) is None:
            return
        origin, current, length = current, SquareFactors(context, found[0]), found[1]
        yield _report(context, origin, current, length)
        short_steps += length <= SHORT
        if short_steps == MAX_SHORT_STEPS:
            return
        if length <= SHORT and short_steps % CRAWL == 0 and (beyond := _leap(context, current)):
            yield _report(context, current, beyond, 1.0)
            current, length = beyond, 1.0


def _report(
    context: Context, origin: SquareFactors, reached: SquareFactors, length: float
) -> Candidate:
    sample = reached.sample
    stride = Stride(norm(sample.x - origin.sample.x), 0.0, length)
    candidate = context.judge.assess(sample, reached.multipliers(), stride)
    candidate.is_on_bounds, candidate.is_convex = True, reached.has_full_rank
    return candidate


def _leap(context: Context, current: SquareFactors) -> SquareFactors | None:
    """Whole steps across a ridge of the misfit, which a start of the wrong size lies behind."""
    model, wanted = context.model, LEAP_GAIN * _misfit(context, current.sample)
    for _ in range(MAX_LEAPS):
        x = current.sample.x
        if (step := current.step(current.sample)) is None:
            break
        if not (trial := model.evaluate(_within(model.box, x, x + step))).is_usable():
            break
        current = SquareFactors(context, trial)
        if _misfit(context, trial) < wanted:
            return current
    return None


def _damped_step(
    context: Context, factors: SquareFactors, length: float, wildest: float | None
) -> tuple[Sample, float] | None:
    """Without a `wildest` misfit, the misfit does not count."""
    model, origin = context.model, factors.sample
    sizes, misfit = context.scales.sizes(origin.x), _misfit(context, origin)
    if (step := factors.step(origin)) is None:
        return None

    def contracts(trial: Sample) -> bool:
        """The next step by the same factors measures the residual in x, and so in any units."""
        left, allowed = factors.step(trial), 1 - CONTRACTION * length
        return left is not None and norm(left / sizes) < allowed * norm(step / sizes)

    def improves(trial: Sample) -> bool:
        if wildest is None:
            return contracts(trial)
        if (reached := _misfit(context, trial)) < (1 - ARMIJO * length) * misfit:
            return True
        return length == 1 and reached <= wildest and contracts(trial)

    while length >= SHORTEST:
        trial = model.evaluate(_within(model.box, origin.x, origin.x + length * step))
        if improves(trial) and trial.is_usable():
            return trial, length
        length = length / 2 if largest(step / sizes) > ROUNDED_STEP else 0.0
    return None


def _misfit(context: Context, sample: Sample) -> float:
    """The constraints' own units count, unless they are far from their sizes or the user's."""
    model, sizes = context.model, context.scales.rows
    units = np.maximum(sizes / LARGEST_TERMS, np.minimum(sizes, 1.0))
    if model.scaling is not None:
        units = np.where(np.isnan(model.scaling.rows[model.rows]), units, sizes)
    return norm(sample.violations / units)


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
