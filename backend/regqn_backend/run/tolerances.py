"""The absolute tolerances of a run, in the user's units."""

import math
from dataclasses import dataclass

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.linear.vectors import largest
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Iterate

LEAST_FACTOR, LARGE_MULTIPLIER = 1e-8, 100.0  # Ipopt's nlp_scaling_min_value and s_max


@dataclass(frozen=True)
class IpoptScaling:
    """The factors by which Ipopt would multiply the objective and the constraints."""

    objective: float
    constraints: Vector

    @classmethod
    def at(cls, start: Iterate, options: Options) -> "IpoptScaling":
        if options.nlp_scaling_method == "none":
            return cls(1.0, np.ones(start.constraints.violations.size if start.constraints else 0))
        # Ipopt measures the objective's slope before it applies obj_scaling_factor.
        slope = largest(start.objective.gradient) / abs(options.obj_scaling_factor)
        slopes = np.append(slope, start.constraints.steepest() if start.constraints else ())
        steepest = options.nlp_scaling_max_gradient
        factors = np.maximum(steepest / np.maximum(slopes, steepest), LEAST_FACTOR)
        return cls(factors.item(0), factors[1:])

    def dual_unit(self, point: Iterate, box: Box) -> float:
        """What an error of 1 in Ipopt's measure of stationarity is in the user's units.

        Its s_d grows with the mean multiplier, and serves for its s_c too.
        """
        total = np.abs(point.gradient - box.free_gradient(point.x, point.gradient)).sum()
        count = np.isfinite(box.lower).sum() + np.isfinite(box.upper).sum() + self.constraints.size
        if point.constraints:
            total += np.abs(point.constraints.multipliers / self.constraints).sum()
        return max(1 / self.objective, float(total / max(count, 1)) / LARGE_MULTIPLIER)


class Tolerances:
    """A `firm` tolerance is one that the user gave. Nothing loosens or tightens it."""

    def __init__(self, options: Options, box: Box, start: Iterate) -> None:
        self.tol_is_firm = "tol" in options.given
        self.violation_is_firm = "constr_viol_tol" in options.given
        self.nearness = max(
            options.tol, options.constr_viol_tol
        )  # of an active constraint to its bound
        self._options = options
        self._box = box
        scaled = options.tol_is_scaled and self.tol_is_firm
        is_needed = scaled or options.has_acceptable_level
        self.scaling = IpoptScaling.at(start, options) if is_needed else None
        self._scaling = self.scaling if scaled else None  # that which applies to `tol`

    def optimality(self, point: Iterate) -> float:
        if self._scaling is None:
            return self._options.tol
        return self._options.tol * self._scaling.dual_unit(point, self._box)

    def complementarity(self, point: Iterate) -> tuple[str, float]:
        """The limit on a multiplier times its gap, and the option that sets it."""
        scaled = self.optimality(point) if self._scaling else math.inf
        given = self._options.compl_inf_tol
        return ("tol", scaled) if scaled < given else ("compl_inf_tol", given)

    def scaled_violations(self) -> Vector | None:
        """The limit that `tol` puts on the constraints, which it does only as Ipopt means it."""
        return self._options.tol / self._scaling.constraints if self._scaling else None
