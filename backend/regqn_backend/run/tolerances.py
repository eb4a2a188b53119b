"""The absolute tolerances of a run, in the user's units."""

import math

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.linear.vectors import absolute_sum, largest
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Scaling, Vector
from regqn_backend.run.iterate import Iterate

LEAST_FACTOR, LARGE_MULTIPLIER = 1e-8, 100.0  # Ipopt's nlp_scaling_min_value and s_max


def ipopts_scaling(start: Iterate, options: Options, given: Scaling | None) -> Scaling:
    """The factors by which Ipopt would scale the problem."""
    ones = np.ones(start.x.size), np.ones(start.constraints.gaps.size if start.constraints else 0)
    if options.nlp_scaling_method == "none":
        return Scaling(*ones, 1.0)
    if options.nlp_scaling_method == "user-scaling" and given is not None:
        variables, constraints, objective = (
            np.nan_to_num(np.abs(factors), nan=1.0)
            for factors in (given.variables, given.constraints, given.objective)
        )
        if not math.isnan(given.objective):  # Ipopt applies obj_scaling_factor on top of it
            objective *= abs(options.obj_scaling_factor)
        return Scaling(variables, constraints if start.constraints else ones[1], float(objective))
    # Ipopt measures the objective's slope before it applies obj_scaling_factor.
    slope = largest(start.objective.gradient) / abs(options.obj_scaling_factor)
    slopes = np.append(slope, start.constraints.steepest() if start.constraints else ())
    steepest = options.nlp_scaling_max_gradient
    factors = np.maximum(steepest / np.maximum(slopes, steepest), LEAST_FACTOR)
    return Scaling(ones[0], factors[1:], factors.item(0))


def dual_unit(scaling: Scaling, point: Iterate, box: Box) -> float:
    """What an error of 1 in Ipopt's measure of complementarity is in the user's units.

    Its s_d grows with the mean multiplier, and serves for its s_c too. For an entry of the
    gradient, multiply this by the variable's factor.
    """
    of_bounds = point.gradient - box.free_gradient(point.x, point.gradient)
    total = absolute_sum(of_bounds / scaling.variables)
    if point.constraints:
        total += absolute_sum(point.constraints.multipliers / scaling.constraints)
    count = np.count_nonzero(box.lower > -np.inf) + np.count_nonzero(box.upper < np.inf)
    mean = total / max(int(count) + scaling.constraints.size, 1)
    return max(1 / scaling.objective, mean / LARGE_MULTIPLIER)


class Tolerances:
    """A `firm` tolerance is one that the user gave. Nothing loosens or tightens it."""

    def __init__(self, options: Options, box: Box, start: Iterate, given: Scaling | None) -> None:
        self.tol_is_firm = "tol" in options.given
        self.violation_is_firm = "constr_viol_tol" in options.given
        # How near an active constraint is to its bound
        self.nearness = max(options.tol, options.constr_viol_tol)
        self._options = options
        self._box = box
        scaled = options.tol_is_scaled and self.tol_is_firm
        is_needed = scaled or options.has_acceptable_level
        self.scaling = ipopts_scaling(start, options, given) if is_needed else None
        self._scaling = self.scaling if scaled else None  # that which applies to `tol`
        self._largest_factor = largest(self._scaling.variables) if self._scaling else 1.0

    def may_hold(self, point: Iterate) -> bool:
        """Whether the optimality is within the loosest entry of `gradient`."""
        if self._scaling is None:
            return point.optimality <= self._options.tol
        unit = self._largest_factor * dual_unit(self._scaling, point, self._box)
        return point.optimality <= self._options.tol * unit

    def gradient(self, point: Iterate) -> Vector | float:
        """The limit on each entry of the Lagrangian's gradient."""
        if self._scaling is None:
            return self._options.tol
        return self.scaled_product(point) * self._scaling.variables

    def distance(self) -> Vector | float:
        """How near a variable is to a bound that holds it."""
        tol = self._options.tol
        return tol if self._scaling is None else tol / np.maximum(self._scaling.variables, 1.0)

    def scaled_product(self, point: Iterate) -> float:
        """The limit that `tol` puts on a multiplier times its gap, as Ipopt means it."""
        if self._scaling is None:
            return math.inf
        return self._options.tol * dual_unit(self._scaling, point, self._box)

    def complementarity(self, point: Iterate) -> tuple[str, float]:
        """The limit on a multiplier times its gap, and the option that sets it."""
        scaled, given = self.scaled_product(point), self._options.compl_inf_tol
        return ("tol", scaled) if scaled < given else ("compl_inf_tol", given)

    def scaled_violations(self) -> Vector | None:
        """The limit that `tol` puts on the constraints, which it does only as Ipopt means it."""
        return self._options.tol / self._scaling.constraints if self._scaling else None
