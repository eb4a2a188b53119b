"""A point with multipliers, in the form that the stopping test and the user's result need."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.model import LagrangianOracle, Model, Sample
from regqn_backend.constrained.standard_form.sizes import Scales, constraint_slopes
from regqn_backend.errors import StopSolve
from regqn_backend.linear.vectors import EPSILON, all_finite, dot, largest
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Vector
from regqn_backend.result import Solution
from regqn_backend.run.gradient_terms import GradientTerms
from regqn_backend.run.iterate import ConstraintState, Iterate, LastStep
from regqn_backend.run.stopping import STRICT

CREDIBLE_TERMS, CREDIBLE_GROWTH = 2e9, 1e6  # their rounding is 5e-5, or 2e-8 of the first terms
CREDIBLE_FORCES = 1e8  # times the objective's gradient, of which their rounding is then 2e-6
ROUNDED_SIZE = 1e-8  # times the relative tolerance, this is a few units of rounding
NO_SIZE = 1e-12  # the regularization alone moves a variable this far
ROUNDED_GAP = (
    1e-13  # of a constraint's scale: so near its bound, it is active whatever the tolerances
)


@dataclass(slots=True, kw_only=True)
class Candidate(Iterate):
    sample: Sample
    multipliers: Vector  # exactly 0 for a constraint that is not active at a feasible point
    estimates: Vector  # the multipliers as the method has them
    gaps: Vector  # from the bound that a constraint's multiplier acts on, or 0
    projected: Vector  # the gradient, cut to the room that the bounds leave
    sides: Callable[[], Vector] | None = None  # the method's guess at the active set
    is_on_bounds: bool = False  # what that guess holds active lies on its bound
    is_convex: bool = False  # the step that led here has shown that it is no saddle

    def error_in(self, scales: Scales) -> float:
        """All three conditions in one number without units."""
        rows = np.maximum(self.gaps, self.sample.violations) / scales.constraints
        return max(largest(self.projected * scales.variables) / scales.objective, largest(rows))

    def excess_over(self, other: "Candidate", scales: Scales) -> float:
        """How much higher an exact penalty function is here than there."""
        prices = 2 * np.maximum(np.abs(self.multipliers), np.abs(other.multipliers))
        prices += scales.objective / scales.constraints
        ours, theirs = self.sample, other.sample
        change = ours.objective.value - theirs.objective.value
        return change + dot(prices, ours.violations - theirs.violations)


class Judge:
    def __init__(self, model: Model, options: Options, hessians: Hessians, start: Sample) -> None:
        self._start = start
        self._model = model
        self._options = options
        self._hessians = hessians
        self._nearness = max(
            options.tol, options.constr_viol_tol
        )  # of an active constraint to its bound
        self._inequalities = model.lower < model.upper
        self._has_inequalities = bool(self._inequalities.any())
        self._no_gaps = np.zeros(model.general.size)
        self._bound_sizes = np.minimum(np.abs(model.lower), np.abs(model.upper))
        nearness = self._nearness + ROUNDED_GAP * self._bound_sizes
        self._idle_gaps = np.where(self._inequalities, nearness, np.inf)
        self._lagrangian = LagrangianOracle(model, self._no_gaps)
        self._probes = GradientTerms(self._lagrangian, model.box)

    def assess(
        self,
        sample: Sample,
        estimates: Vector,
        last_step: LastStep | None = None,
        gradient: Vector | None = None,
    ) -> Candidate:
        """`gradient` is the Lagrangian's at these estimates, if it is known."""
        model, multipliers, gaps = self._model, estimates, self._no_gaps
        violation = largest(sample.violations)
        if violation <= self._nearness and not model.box.optimality(
            sample.x, sample.objective.gradient
        ):
            multipliers, gradient = self._no_gaps, sample.objective.gradient
        elif self._has_inequalities:
            values = sample.values
            gaps = np.where(estimates > 0, model.upper - values, values - model.lower)
            is_feasible = violation <= self._nearness + ROUNDED_GAP * largest(values)
            idle = gaps > self._idle_gaps if is_feasible else gaps == np.inf
            if np.count_nonzero(idle) and np.count_nonzero(estimates[idle]):
                multipliers, gradient = estimates * ~idle, None
            gaps[(multipliers * self._inequalities == 0) | (gaps < 0)] = 0
        return self._candidate(sample, multipliers, estimates, gaps, gradient, violation, last_step)

    def _candidate(
        self,
        sample: Sample,
        multipliers: Vector,
        estimates: Vector,
        gaps: Vector,
        gradient: Vector | None,
        violation: float,
        last_step: LastStep | None,
    ) -> Candidate:
        model = self._model
        if gradient is None:
            gradient = sample.lagrangian_gradient(multipliers)
        projected = model.box.projected_gradient(sample.x, gradient)
        rows = ConstraintState(
            sample.violations,
            gaps,
            multipliers,
            partial(self._constraint_terms, sample),
            partial(constraint_slopes, model, sample),
            partial(self._hidden_gradient, sample, multipliers),
        )
        return Candidate(
            sample.objective,
            gradient,
            largest(projected) if all_finite(gradient) else math.inf,
            partial(self._gradient_terms, sample, multipliers),
            last_step,
            violation,
            rows,
            model.is_differenced,
            sample=sample,
            multipliers=multipliers,
            estimates=estimates,
            gaps=gaps,
            projected=projected,
        )

    def as_interior(self, point: Candidate) -> Candidate:
        """The same point with all the multipliers that the interior-point method has."""
        model, sample, estimates = self._model, point.sample, point.estimates
        gaps = np.where(estimates > 0, model.upper - sample.values, sample.values - model.lower)
        multipliers = np.where(gaps < np.inf, estimates, 0.0)
        gaps[(multipliers * self._inequalities == 0) | (gaps < 0)] = 0
        interior = self._candidate(
            sample, multipliers, estimates, gaps, None, point.violation, None
        )
        interior.is_interior, interior.is_convex = True, point.is_convex
        return interior

    def assess_bare(self, sample: Sample, last_step: LastStep | None = None) -> Candidate:
        """For a point that comes with no multipliers."""
        return self.assess(sample, self._no_gaps, last_step, sample.objective.gradient)

    def _constraint_terms(self, sample: Sample, sizes: Vector) -> Vector:
        """Far enough out, rounding would excuse any violation. So the start limits the terms."""
        terms = self._terms_at(sample, sizes)
        if self._model.has_jacobian and (sample.violations > STRICT.relative * terms).any():
            # A run that has never left 0 has no larger terms, and its first guess of a size was 1.
            is_at_zero = not self._start.x.any() and largest(sizes) < NO_SIZE
            least = ROUNDED_SIZE if is_at_zero else _least_sizes(sample, terms)
            terms = self._terms_at(sample, np.maximum(sizes, least))
        if largest(terms) <= CREDIBLE_TERMS:
            return terms
        start = self._start
        at_start = self._terms_at(start, np.maximum(np.abs(start.x), 1.0)) + start.violations
        return np.minimum(terms, np.maximum(CREDIBLE_TERMS, CREDIBLE_GROWTH * at_start))

    def _terms_at(self, sample: Sample, sizes: Vector) -> Vector:
        if self._model.has_jacobian:
            return sample.jacobian.magnitudes().times(sizes) + self._bound_sizes
        with suppress(StopSolve):  # a run that a limit has ended is judged too
            return constraint_slopes(self._model, sample, sizes) + self._bound_sizes
        return self._bound_sizes

    def _gradient_terms(
        self, sample: Sample, multipliers: Vector, sizes: Vector, enough: Vector
    ) -> Vector:
        own, forces = np.abs(sample.objective.gradient), self._forces(sample, multipliers)
        # Multipliers that have diverged would excuse any gradient as their rounding.
        credible, claimed = CREDIBLE_FORCES * dot(own, sizes), dot(forces, sizes)
        if claimed > credible:
            multipliers, forces = credible / claimed * multipliers, credible / claimed * forces
        terms = own + forces
        if (terms >= enough).all():
            return terms
        if (known := self._hessians.measured_near(sample.x, sizes)) is not None:
            hessian, its_multipliers = known
            if dot(self._forces(sample, its_multipliers), sizes) <= 2 * dot(terms, sizes):
                return terms + hessian.terms(sizes)
        self._lagrangian.multipliers = multipliers
        return terms + self._probes.estimate(
            self._lagrangian.at(sample), None, sizes, enough - terms
        )

    def _hidden_gradient(self, sample: Sample, multipliers: Vector) -> Vector | float:
        """Huge multipliers can round the gradient to exactly 0, far from a solution."""
        forces = self._forces(sample, multipliers)
        if largest(forces) <= CREDIBLE_FORCES * largest(sample.objective.gradient):
            return 0.0
        return EPSILON * forces

    def _forces(self, sample: Sample, multipliers: Vector) -> Vector:
        """The sizes of the terms of Jᵀy."""
        if self._model.multiplies_by_matrix:
            return sample.jacobian.magnitudes().transpose_times(np.abs(multipliers))
        return np.abs(sample.transpose_product(multipliers * np.resize([1, -1], multipliers.size)))

    def solution(self, candidate: Candidate) -> Solution:
        sample, box, gradient = candidate.sample, self._model.box, candidate.gradient
        forces = box.multipliers(sample.x, gradient, self._options.tol)
        if candidate.is_interior:
            is_held = (np.abs(gradient) > self._options.tol) & (
                box.gaps(sample.x, gradient) < np.inf
            )
            forces = np.where(is_held, -gradient, forces)
        return Solution(
            sample.x.copy(),
            sample.objective.value,
            sample.objective.gradient.copy(),
            forces,
            candidate.optimality,
            candidate.violation,
            sample.all_values.copy(),
            candidate.multipliers + 0.0,
        )


def _least_sizes(sample: Sample, terms: Vector) -> Vector:
    """The size that rounding in its constraints' larger terms leaves each variable, even at 0."""
    pattern, slopes = sample.jacobian.pattern, np.abs(sample.jacobian.values)
    matching = np.zeros(sample.x.size)
    np.maximum.at(matching, pattern.columns, np.where(slopes > 0, terms[pattern.rows] / slopes, 0))
    return ROUNDED_SIZE * np.minimum(matching, 1.0)


def bare_solution(sample: Sample) -> Solution:
    """For a start from which no run could begin."""
    objective, x = sample.objective, sample.x
    return Solution(
        x.copy(),
        objective.value,
        objective.gradient.copy() if objective.has_gradient else np.full_like(x, math.nan),
        np.zeros_like(x),
        math.nan,
        constraint_values=sample.all_values.copy(),
        constraint_multipliers=np.zeros(sample.values.size),
    )
