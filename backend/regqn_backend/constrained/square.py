"""Newton's method for as many equations as variables.

It factors J itself, whose condition number the KKT matrix would square, and it needs no Hessian.
"""

from collections.abc import Callable, Iterator
from enum import Enum, auto

import numpy as np

from regqn_backend.constrained.context import Context
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.standard_form.model import Model, Sample
from regqn_backend.evaluation.box import Box
from regqn_backend.linear.routines import lapack
from regqn_backend.linear.symmetric import ALWAYS_AFFORDABLE, ALWAYS_DENSE
from regqn_backend.linear.vectors import TINY, all_finite, largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import LastStep
from regqn_backend.run.stopping import STRICT

SHORTEST = 1e-5  # a step that must be cut further shows a fold or a singularity on the way
MAX_SHORT_STEPS, SHORT = 5, 0.1  # after this many that are this short, whole steps take over
NEGLIGIBLE_STEP, MAX_NEGLIGIBLE_STEPS = 1e-9, 4  # in sizes; rounding can fail a test of such a step
ARMIJO = 1e-4  # the usual share of the promised fall
# A whole step may raise the residual, to a multiple of the first, if the next is this much shorter.
MOST_RISE, CONTRACTION = 2.0, 0.25
LEAST_PIVOT = 1e-14  # of the equilibrated J; a smaller one is what rounding leaves of a 0
LEAST_SHARE = 0.01  # of its distance from a bound, which a variable that would cross it keeps
MAX_HELD = 100  # variables on their bounds, each of which costs a solve
DIVERGED = 1e20  # times the first residual
LARGEST_TERMS = 100.0  # an equation with larger ones is scaled down, as in section 3.8
CROSSING = 1e-9  # of that distance: less is rounding, for a root that lies on the bound


class Damping(Enum):
    """What a step must shorten. Each solves flowsheets on which the others fail."""

    RESIDUAL = auto()
    NEXT_STEP = auto()  # Deuflhard's natural monotonicity test, which no units alter
    NOTHING = auto()  # whole steps cross the ridges that a start of the wrong size lies behind


class SquareFactors:
    """LU factors of J on the free variables, with rows and columns equilibrated."""

    def __init__(self, context: Context, sample: Sample) -> None:
        model, sizes = context.model, context.scales.sizes(sample.x)
        self.sample, self._targets = sample, model.lower
        pattern, order = sample.jacobian.pattern, model.general.size
        self._free = ~model.fixed
        kept = self._free[pattern.columns]
        entries = sample.jacobian.values * sizes[pattern.columns] * kept
        self._rows = 1 / np.maximum(sample.jacobian.row_maxima(sizes * self._free), TINY)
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

    def step_within(self, box: Box, step: Vector, tolerance: float) -> Vector:
        """For a root just outside the bounds: the step inside them with the least residual."""
        reached = self.sample.x + step
        excess = (box.project(reached.copy()) - reached)[self._free]
        held = np.flatnonzero(excess)
        if self._solve is None or not 0 < held.size <= MAX_HELD:
            return step
        units = np.zeros((held.size, excess.size))
        units[np.arange(held.size), held] = self._columns[held]
        inverse_rows = np.array([self._rows * self._solve(unit, True) for unit in units])
        terms = self.sample.jacobian.magnitudes().times(np.abs(self.sample.x))
        allowed = np.minimum(tolerance, STRICT.relative * terms)
        residuals = allowed * np.linalg.lstsq(inverse_rows * allowed, excess[held], rcond=None)[0]
        step = step.copy()
        step[self._free] += self._columns * self._solve(self._rows * residuals, False)
        return box.fit(self.sample.x, step)

    def multipliers(self) -> Vector:
        gradient = self.sample.objective.gradient
        if self._solve is None or not gradient.any():
            return np.zeros(self._rows.size)
        return -self._rows * self._solve(self._columns * gradient[self._free], True)


def is_square(model: Model) -> bool:
    """By count. Newton's method gives up at once if the rank disagrees."""
    return not model.degrees_of_freedom and bool((model.lower == model.upper).all())


def solve_square(context: Context, start: Sample) -> list[Candidate]:
    """The iterates of the first damping that reaches a root, if any does."""
    tries = (newton_steps(context, start, damping) for damping in Damping)
    return next(filter(None, map(context.if_successful, tries)), [])


def newton_steps(context: Context, start: Sample, damping: Damping) -> Iterator[Candidate]:
    """Ends where the steps fail to contract, be it at the root or far from one."""
    if not _is_affordable(context.model, start):
        return
    ceiling = MOST_RISE * _residual_norm(context, start)
    current, length, short_steps, negligible_steps = SquareFactors(context, start), 1.0, 0, 0
    while negligible_steps < MAX_NEGLIGIBLE_STEPS:
        origin = current.sample
        if (step := current.step(origin)) is None:
            return
        reach = largest(step / context.scales.sizes(origin.x))
        is_negligible = bool(negligible_steps) or reach <= NEGLIGIBLE_STEP
        if is_negligible:
            step = current.step_within(context.model.box, step, context.options.constr_viol_tol)
        if is_negligible or short_steps == MAX_SHORT_STEPS:
            damping, length = Damping.NOTHING, 1.0
        if (
            found := _damped(context, current, step, min(1.0, 4 * length), damping, ceiling)
        ) is None:
            return
        sample, length = found
        current, last_step = (
            SquareFactors(context, sample),
            LastStep(norm(sample.x - origin.x), 0.0, length),
        )
        candidate = context.judge.assess(sample, current.multipliers(), last_step)
        candidate.is_on_bounds, candidate.is_convex = True, current.has_full_rank
        yield candidate
        short_steps += length <= SHORT
        negligible_steps += is_negligible


def _damped(
    context: Context,
    factors: SquareFactors,
    step: Vector,
    length: float,
    damping: Damping,
    ceiling: float,
) -> tuple[Sample, float] | None:
    model, origin = context.model, factors.sample
    sizes, residual = context.scales.sizes(origin.x), _residual_norm(context, origin)

    def contracts(trial: Sample) -> bool:
        left, allowed = factors.step(trial), 1 - CONTRACTION * length
        return left is not None and norm(left / sizes) < allowed * norm(step / sizes)

    def improves(trial: Sample) -> bool:
        if damping is Damping.NEXT_STEP:
            return contracts(trial)
        reached = _residual_norm(context, trial)
        if damping is Damping.NOTHING:
            return reached <= DIVERGED * ceiling
        if reached < (1 - ARMIJO * length) * residual:
            return True
        return length == 1 and reached <= ceiling and contracts(trial)

    while length >= SHORTEST:
        trial = model.evaluate(_within(model.box, origin.x, origin.x + length * step))
        if improves(trial) and trial.is_usable():
            return trial, length
        length /= 2
    return None


def _residual_norm(context: Context, sample: Sample) -> float:
    """The constraints' own units count, unless they are far from their sizes or the user's."""
    model, sizes = context.model, context.scales.constraints
    units = np.maximum(sizes / LARGEST_TERMS, np.minimum(sizes, 1.0))
    if model.scaling is not None:
        units = np.where(np.isnan(model.scaling.constraints[model.general]), units, sizes)
    return norm(sample.violations / units)


def _within(box: Box, origin: Vector, x: Vector) -> Vector:
    """Only the variables that would cross a bound are held back, and they stay off it."""
    if not box.bounded:
        return x
    inside = box.project(x.copy())
    crosses = np.abs(x - inside) > CROSSING * np.abs(origin - inside)
    return np.where(crosses, inside + LEAST_SHARE * (origin - inside), inside)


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
