"""How far a point and its multipliers are from the optimality conditions, in the user's units."""

import math
from dataclasses import dataclass

import numpy as np

from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import Scales
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Vector
from regqn_backend.result import Solution


@dataclass(frozen=True)
class Candidate:
    """A primal-dual point. Whether it is a success depends on nothing else."""

    sample: Sample
    multipliers: Vector
    gradient: Vector  # of the Lagrangian
    optimality: float
    violation: float
    gaps: Vector  # each row's violation or, if it has a multiplier, its distance from that limit

    def error(self, scales: Scales) -> float:
        """All three conditions in one number without units."""
        return max(self.optimality / scales.objective, largest(self.gaps / scales.rows))

    def excess_over(self, other: "Candidate", scales: Scales) -> float:
        """How much higher an exact penalty function is here than there."""
        prices = 2 * np.maximum(np.abs(self.multipliers), np.abs(other.multipliers))
        prices += scales.objective / scales.rows
        ours, theirs = self.sample, other.sample
        change = ours.objective.value - theirs.objective.value
        return change + dot(prices, ours.violations - theirs.violations)


class Judge:
    def __init__(self, model: Model, options: Options) -> None:
        self._model = model
        self._options = options
        self._nearness = max(options.tol, options.constr_viol_tol)  # of an active row to its limit

    def assess(
        self, sample: Sample, multipliers: Vector, gradient: Vector | None = None
    ) -> Candidate:
        """At a feasible point, a row that is not active loses its multiplier."""
        model, violation = self._model, largest(sample.violations)
        slack = np.where(multipliers > 0, model.upper - sample.values, sample.values - model.lower)
        if violation <= self._options.constr_viol_tol:
            idle = slack > self._nearness
            if not model.box.optimality(sample.x, sample.objective.gradient):
                idle[:] = True
            if multipliers[idle].any():
                multipliers, gradient = np.where(idle, 0.0, multipliers), None
        if gradient is None:
            gradient = sample.lagrangian_gradient(multipliers)
        gaps = np.where(multipliers == 0, sample.violations, np.maximum(slack, sample.violations))
        optimality = model.box.optimality(sample.x, gradient)
        if not np.isfinite(gradient).all():
            optimality = math.inf
        return Candidate(sample, multipliers, gradient, optimality, violation, gaps)

    def assess_bare(self, sample: Sample) -> Candidate:
        """For a point that comes with no multipliers."""
        return self.assess(sample, np.zeros(sample.values.size), sample.objective.gradient)

    def is_feasible(self, candidate: Candidate) -> bool:
        return candidate.violation <= self._options.constr_viol_tol

    def passes(self, candidate: Candidate, uncertainty: float = 0.0) -> bool:
        """Complementarity needs no test: `assess` has imposed it on a feasible point."""
        optimal = candidate.optimality + uncertainty <= self._options.tol
        return optimal and self.is_feasible(candidate)

    def passes_row_guard(self, candidate: Candidate, scales: Scales) -> bool:
        """A row of tiny scale meets the default tolerance anywhere, so it must also hold in x."""
        given = "constr_viol_tol" in self._options.given
        return given or largest(candidate.gaps / scales.rows) <= self._nearness

    def bare_solution(self, sample: Sample) -> Solution:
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

    def solution(self, candidate: Candidate) -> Solution:
        sample, box = candidate.sample, self._model.box
        return Solution(
            sample.x.copy(),
            sample.objective.value,
            sample.objective.gradient.copy(),
            box.multipliers(sample.x, candidate.gradient, self._options.tol),
            candidate.optimality,
            candidate.violation,
            sample.all_values.copy(),
            candidate.multipliers + 0.0,
        )
