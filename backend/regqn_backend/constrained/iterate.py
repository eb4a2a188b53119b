"""A point with multipliers, in the form that the stopping test and the user's result need."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.model import Evaluation, LagrangianOracle, Model
from regqn_backend.constrained.standard_form.sizes import Scales, constraint_slopes
from regqn_backend.kernels.bounds import active_multipliers, projected_gradient
from regqn_backend.kernels.vectors import all_within
from regqn_backend.linear.vectors import EPSILON, dot, largest
from regqn_backend.problem import Vector
from regqn_backend.result import Solution
from regqn_backend.run.gradient_terms import GradientTerms
from regqn_backend.run.iterate import ConstraintState, Iterate, LastStep
from regqn_backend.run.stopping import DESIRED

CREDIBLE_TERMS, CREDIBLE_GROWTH = 2e9, 1e6  # their rounding is 5e-5, or 2e-8 of the first terms
CREDIBLE_PRODUCT = 1e8  # times the objective's gradient, of which their rounding is then 2e-6
ROUNDED_SIZE = 1e-8  # times the relative tolerance, this is a few units of rounding
NO_SIZE = 1e-12  # the regularization alone moves a variable this far
ROUNDED_GAP = 1e-13  # of a bound: a constraint this near it is active whatever the tolerances


@dataclass(slots=True, kw_only=True)
class ConstrainedIterate(Iterate):
    evaluation: Evaluation
    multipliers: Vector  # exactly 0 for a constraint that is not active at a feasible point
    estimates: Vector  # the multipliers as the method has them
    gaps: Vector  # from the bound that a constraint's multiplier acts on, or 0
    projected: Vector  # the gradient, cut to the room that the bounds leave
    sides: Callable[[], Vector] | None = None  # the method's guess at the active set
    scaled_error: float = math.inf  # E_0 of the interior-point method, if that has led here
    barrier: float | None = None  # that of an earlier run, which this start resumes
    is_on_bounds: bool = False  # what that guess holds active lies on its bound
    convex_at: Vector | None = None  # where the step to here has seen a Hessian that is no saddle's

    def kkt_error(self, scales: Scales) -> float:
        """All three conditions in one number without units."""
        rows = np.maximum(self.gaps, self.evaluation.violations) / scales.constraints
        return max(largest(self.projected * scales.variables) / scales.objective, largest(rows))

    def excess_over(self, other: "ConstrainedIterate", scales: Scales) -> float:
        """How much higher an exact penalty function is here than there."""
        prices = 2 * np.maximum(np.abs(self.multipliers), np.abs(other.multipliers))
        prices += scales.objective / scales.constraints
        ours, theirs = self.evaluation, other.evaluation
        change = ours.objective.value - theirs.objective.value
        return change + dot(prices, ours.violations - theirs.violations)


class KktConditions:
    """Makes iterates of evaluations and multipliers, in the user's units."""

    def __init__(self, model: Model, hessians: Hessians, start: Evaluation) -> None:
        self.model, self.hessians, self._start = model, hessians, start
        # How near an active constraint is to its bound
        self._nearness = max(model.options.tol, model.options.constr_viol_tol)
        self._zeros = np.zeros(model.layout.count)
        self._bound_sizes = np.minimum(np.abs(model.lower), np.abs(model.upper))
        self._idle_gaps = self._nearness + ROUNDED_GAP * self._bound_sizes
        self._no_idle_gaps = self._zeros + np.inf
        self._lagrangian = LagrangianOracle(model, self._zeros)
        self._probes = GradientTerms(self._lagrangian, model.box)

    def iterate(
        self,
        evaluation: Evaluation,
        estimates: Vector | None = None,
        last_step: LastStep | None = None,
        gradient: Vector | None = None,
        is_interior: bool = False,
    ) -> ConstrainedIterate:
        """`gradient` is the Lagrangian's at these estimates of the multipliers, if it is known.

        At a feasible point, constraints that are not active lose theirs, unless it `is_interior`.
        """
        model, x, box = self.model, evaluation.x, self.model.box
        multipliers, gaps, slopes = estimates, self._zeros, evaluation.objective.gradient
        if multipliers is None or (
            evaluation.violation <= self._nearness
            and not projected_gradient(x, slopes, box.lower, box.upper)[1]
        ):
            multipliers, gradient = self._zeros, slopes
        elif model.layout.slack_constraints.size:
            values = evaluation.values
            is_feasible = evaluation.violation <= self._nearness + ROUNDED_GAP * largest(values)
            idle_gaps = self._idle_gaps if is_feasible and not is_interior else self._no_idle_gaps
            kept, gaps, has_dropped = active_multipliers(
                multipliers, values, model.lower, model.upper, idle_gaps
            )
            if has_dropped:
                multipliers, gradient = kept, None
        if gradient is None:
            gradient = evaluation.transpose_product(multipliers) + slopes
        projected, optimality = projected_gradient(x, gradient, box.lower, box.upper)
        rows = ConstraintState(
            evaluation.violations,
            gaps,
            multipliers,
            partial(self._constraint_terms, evaluation),
            partial(constraint_slopes, model, evaluation),
            partial(_hidden_gradient, evaluation, multipliers),
        )
        return ConstrainedIterate(
            evaluation.objective,
            gradient,
            optimality,
            partial(self._gradient_terms, evaluation, multipliers),
            last_step,
            evaluation.violation,
            rows,
            model.is_differenced,
            is_interior=is_interior,
            evaluation=evaluation,
            multipliers=multipliers,
            estimates=multipliers if estimates is None else estimates,
            gaps=gaps,
            projected=projected,
        )

    def _constraint_terms(self, evaluation: Evaluation, sizes: Vector) -> Vector:
        """Far enough out, rounding would excuse any violation. So the start limits the terms."""
        terms = self._terms_at(evaluation, sizes)
        if self.model.has_jacobian and not all_within(
            evaluation.violations, DESIRED.relative * terms
        ):
            # A run that has never left 0 has no larger terms, and its first guess of a size was 1.
            is_at_zero = not self._start.x.any() and largest(sizes) < NO_SIZE
            least = ROUNDED_SIZE if is_at_zero else _least_sizes(evaluation, terms)
            terms = self._terms_at(evaluation, np.maximum(sizes, least))
        if largest(terms) <= CREDIBLE_TERMS:
            return terms
        start = self._start
        at_start = self._terms_at(start, np.maximum(np.abs(start.x), 1.0)) + start.violations
        return np.minimum(terms, np.maximum(CREDIBLE_TERMS, CREDIBLE_GROWTH * at_start))

    def _terms_at(self, evaluation: Evaluation, sizes: Vector) -> Vector:
        if self.model.has_jacobian:
            return evaluation.jacobian.row_terms(sizes) + self._bound_sizes
        return constraint_slopes(self.model, evaluation, sizes) + self._bound_sizes

    def _gradient_terms(
        self, evaluation: Evaluation, multipliers: Vector, sizes: Vector, enough: Vector
    ) -> Vector:
        own, of_product = (
            np.abs(evaluation.objective.gradient),
            evaluation.product_terms(multipliers),
        )
        # Multipliers that have diverged would excuse any gradient as their rounding.
        credible, claimed = CREDIBLE_PRODUCT * dot(own, sizes), dot(of_product, sizes)
        if claimed > credible:
            multipliers, of_product = (
                credible / claimed * multipliers,
                credible / claimed * of_product,
            )
        terms = own + of_product
        if all_within(enough, terms):
            return terms
        if (known := self.hessians.measured_near(evaluation.x, sizes)) is not None:
            hessian, its_multipliers = known
            if dot(evaluation.product_terms(its_multipliers), sizes) <= 2 * dot(terms, sizes):
                return terms + hessian.terms(sizes)
        self._lagrangian.multipliers = multipliers
        return terms + self._probes.estimate(
            self._lagrangian.at(evaluation), None, sizes, enough - terms
        )

    def solution(self, point: ConstrainedIterate) -> Solution:
        evaluation, box, gradient = point.evaluation, self.model.box, point.gradient
        of_bounds = box.multipliers(evaluation.x, gradient, self.model.options.tol)
        if point.is_interior:
            is_held = (np.abs(gradient) > self.model.options.tol) & (
                box.gaps(evaluation.x, gradient) < np.inf
            )
            of_bounds = np.where(is_held, -gradient, of_bounds)
        return Solution(
            evaluation.x.copy(),
            evaluation.objective.value,
            evaluation.objective.gradient.copy(),
            of_bounds,
            point.optimality,
            point.violation,
            evaluation.all_values.copy(),
            point.multipliers + 0.0,
        )


def _hidden_gradient(evaluation: Evaluation, multipliers: Vector) -> Vector | float:
    """Huge multipliers can round the gradient to exactly 0, far from a solution."""
    terms = evaluation.product_terms(multipliers)
    if largest(terms) <= CREDIBLE_PRODUCT * largest(evaluation.objective.gradient):
        return 0.0
    return EPSILON * terms


def _least_sizes(evaluation: Evaluation, terms: Vector) -> Vector:
    """The size that rounding in its constraints' larger terms leaves each variable, even at 0."""
    pattern, slopes = evaluation.jacobian.pattern, np.abs(evaluation.jacobian.values)
    matching = np.zeros(evaluation.x.size)
    np.maximum.at(matching, pattern.columns, np.where(slopes > 0, terms[pattern.rows] / slopes, 0))
    return ROUNDED_SIZE * np.minimum(matching, 1.0)


def bare_solution(evaluation: Evaluation) -> Solution:
    """For a start from which no run could begin."""
    objective, x = evaluation.objective, evaluation.x
    return Solution(
        x.copy(),
        objective.value,
        objective.gradient.copy() if objective.has_gradient else np.full_like(x, math.nan),
        np.zeros_like(x),
        math.nan,
        constraint_values=evaluation.all_values.copy(),
        constraint_multipliers=np.zeros(evaluation.values.size),
    )
