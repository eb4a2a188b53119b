"""Newton's method for as many equations as variables.

It factors J itself, whose condition number the KKT matrix would square, and it needs no Hessian.
"""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.evaluation.box import Box
from regqn_backend.linear.routines import lapack
from regqn_backend.linear.symmetric import ALWAYS_AFFORDABLE, ALWAYS_DENSE
from regqn_backend.linear.vectors import TINY, all_finite, largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import LastStep
from regqn_backend.run.stopping import DESIRED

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

    def __init__(self, form: StandardForm, evaluation: Evaluation) -> None:
        model, sizes = form.model, form.scales.sizes(evaluation.x)
        self.evaluation, self._targets = evaluation, model.lower
        pattern, order = evaluation.jacobian.pattern, model.general.size
        self._free = ~model.fixed
        kept = self._free[pattern.columns]
        entries = evaluation.jacobian.values * sizes[pattern.columns] * kept
        self._rows = 1 / np.maximum(evaluation.jacobian.row_maxima(sizes * self._free), TINY)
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

    def step(self, evaluation: Evaluation) -> Vector | None:
        """The d with J d = −(that evaluation's residuals), or None if J is singular."""
        if self._solve is None:
            return None
        step, residuals = np.zeros(self._free.size), evaluation.values - self._targets
        step[self._free] = -self._columns * self._solve(self._rows * residuals, False)
        return step if all_finite(step) else None

    def step_within(self, box: Box, step: Vector, tolerance: float) -> Vector:
        """For a root just outside the bounds: the step inside them with the least residual."""
        reached = self.evaluation.x + step
        excess = (box.project(reached.copy()) - reached)[self._free]
        held = np.flatnonzero(excess)
        if self._solve is None or not 0 < held.size <= MAX_HELD:
            return step
        units = np.zeros((held.size, excess.size))
        units[np.arange(held.size), held] = self._columns[held]
        inverse_rows = np.array([self._rows * self._solve(unit, True) for unit in units])
        terms = self.evaluation.jacobian.row_terms(self.evaluation.x)
        allowed = np.minimum(tolerance, DESIRED.relative * terms)
        residuals = allowed * np.linalg.lstsq(inverse_rows * allowed, excess[held], rcond=None)[0]
        step = step.copy()
        step[self._free] += self._columns * self._solve(self._rows * residuals, False)
        return box.fit(self.evaluation.x, step)

    def multipliers(self) -> Vector:
        gradient = self.evaluation.objective.gradient
        if self._solve is None or not gradient.any():
            return np.zeros(self._rows.size)
        return -self._rows * self._solve(self._columns * gradient[self._free], True)


def newton_steps(form: StandardForm, point: ConstrainedIterate, damping: Damping) -> Steps:
    """Ends where the steps fail to contract, be it at the root or far from one."""
    if not _is_affordable(form.model, start := point.evaluation):
        return Ending(Reason.DROPPED)
    ceiling = MOST_RISE * _residual_norm(form, start)
    current, length, short_steps, negligible_steps = SquareFactors(form, start), 1.0, 0, 0
    while negligible_steps < MAX_NEGLIGIBLE_STEPS:
        origin = current.evaluation
        if (step := current.step(origin)) is None:
            break
        reach = largest(step / form.scales.sizes(origin.x))
        is_negligible = bool(negligible_steps) or reach <= NEGLIGIBLE_STEP
        if is_negligible:
            step = current.step_within(form.model.box, step, form.model.options.constr_viol_tol)
        if is_negligible or short_steps == MAX_SHORT_STEPS:
            damping, length = Damping.NOTHING, 1.0
        if (found := _damped(form, current, step, min(1.0, 4 * length), damping, ceiling)) is None:
            break
        evaluation, length = found
        current, last_step = (
            SquareFactors(form, evaluation),
            LastStep(norm(evaluation.x - origin.x), 0.0, length),
        )
        point = form.conditions.iterate(evaluation, current.multipliers(), last_step)
        point.is_on_bounds, point.convex_at = True, point.x if current.has_full_rank else None
        yield point
        short_steps += length <= SHORT
        negligible_steps += is_negligible
    return Ending(Reason.DROPPED)


def _damped(
    form: StandardForm,
    factors: SquareFactors,
    step: Vector,
    length: float,
    damping: Damping,
    ceiling: float,
) -> tuple[Evaluation, float] | None:
    model, origin = form.model, factors.evaluation
    sizes, residual = form.scales.sizes(origin.x), _residual_norm(form, origin)

    def contracts(trial: Evaluation) -> bool:
        left, allowed = factors.step(trial), 1 - CONTRACTION * length
        return left is not None and norm(left / sizes) < allowed * norm(step / sizes)

    def improves(trial: Evaluation) -> bool:
        if damping is Damping.NEXT_STEP:
            return contracts(trial)
        reached = _residual_norm(form, trial)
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


def _residual_norm(form: StandardForm, evaluation: Evaluation) -> float:
    """The constraints' own units count, unless they are far from their sizes or the user's."""
    model, sizes = form.model, form.scales.constraints
    units = np.maximum(sizes / LARGEST_TERMS, np.minimum(sizes, 1.0))
    if model.scaling is not None:
        units = np.where(np.isnan(model.scaling.constraints), units, sizes)
    return norm(evaluation.violations / units)


def _within(box: Box, origin: Vector, x: Vector) -> Vector:
    """Only the variables that would cross a bound are held back, and they stay off it."""
    if not box.bounded:
        return x
    inside = box.project(x.copy())
    crosses = np.abs(x - inside) > CROSSING * np.abs(origin - inside)
    return np.where(crosses, inside + LEAST_SHARE * (origin - inside), inside)


def _is_affordable(model: Model, evaluation: Evaluation) -> bool:
    """By the KKT matrix's factors, which are no smaller."""
    pattern = evaluation.jacobian.pattern
    count, size = pattern.shape
    if count <= ALWAYS_AFFORDABLE:
        return True
    from regqn_backend.linear.fill import is_affordable

    return model.reuse.get(
        "square",
        (pattern,),
        lambda: is_affordable(pattern.columns, pattern.rows + size, size + count),
    )
