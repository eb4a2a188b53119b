"""The second attempt: the barrier inside an augmented Lagrangian, as in Ma, Judd, Orban and
Saunders's NCL. It is slower than the filter, but needs no rows that can be linearized."""

import math
from collections.abc import Iterator

import numpy as np

from regqn_backend.constrained.central_path import CENTRED, CentralPath
from regqn_backend.constrained.interior import Interior
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.soft_step import Merit, SoftNewton
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.run.stagnation import Stagnation

HARDENING, LEAST_SOFTNESS = 30.0, 1e-14  # the softness is 1/ρ of the scaled problem
CONTRACTION = 0.1  # of the violation from one update of λ to the next, or the rows harden
SETTLED = 0.1  # what a step still promises, beside what new multipliers do
MAX_SHIFT = 1e-2  # scaled: the safeguard on how far λ may move a row's limit
MAX_IDLE = 5  # updates in a row that bring no progress
ROUNDING = 1e-14  # of a scaled residual


def soft_steps(
    parts: NewtonParts, point: Interior, caution: float, softness: float
) -> Iterator[Candidate]:
    path, newton = CentralPath(parts, point, caution), SoftNewton(parts.limits, parts.system)
    centre, stagnation = point.multipliers, Stagnation()
    error, violation, least_error, idle = 1.0, math.inf, math.inf, 0
    while idle < MAX_IDLE:
        scales = parts.scales
        merit = Merit(softness * scales.rows**2 / scales.objective, centre, path.barrier)
        if step := newton.step(point, merit, scales, error):
            yield path.report(point := step.point, step.stride)
        residuals, change = path.residuals(point), point.multipliers - centre
        inner_error = max(residuals.dual, path.spread(point))
        error = max(inner_error, residuals.violation)
        if stagnation.has_set_in(point.sample.objective.value, error):
            return
        mismatch = largest((point.residuals - merit.softness * change) / scales.rows)
        solved = max(inner_error, mismatch) <= max(residuals.violation, CENTRED * path.level)
        if step and not solved and step.promised > SETTLED * dot(merit.softness * change, change):
            continue

        most = MAX_SHIFT / softness * scales.objective / scales.rows
        centre = np.clip(point.multipliers, -most, most)
        if residuals.violation > max(CONTRACTION * violation, path.level, ROUNDING):
            softness = max(softness / HARDENING, LEAST_SOFTNESS)
        violation = residuals.violation
        if path.is_centred(point, residuals) or not (step or path.is_at_end):
            yield from path.advance(point, residuals)
        idle = 0 if max(error, path.level) < 0.9 * least_error else idle + 1
        least_error = min(least_error, max(error, path.level))
        if path.follow_scales(point, math.inf):
            least_error = math.inf
