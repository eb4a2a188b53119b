"""Lowers the violation alone: Levenberg and Marquardt's method, inside the limits.

The multipliers are those of the linearized rows. They vanish where these can be met, which makes
the step Gauss and Newton's, and otherwise bring in the rows' curvature.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from regqn_backend.constrained.interior import Interior, Limits
from regqn_backend.constrained.kkt import KktSystem
from regqn_backend.constrained.sampling import Sample
from regqn_backend.constrained.scaling import Scales
from regqn_backend.constrained.soft_step import Merit, SoftNewton, SoftStep
from regqn_backend.linear.sparse import sum_by
from regqn_backend.linear.vectors import dot, largest, norm

FIRST_BARRIER = 1e-3  # times the violation, as beside Ipopt's penalty of 1000
BARRIER_CUT = 0.1
NEAREST, FURTHEST = 1e-3, 1e2  # the range of Marquardt's scale, in the variable's sizes
SETTLED = 1e-7  # of the merit: a step that promises less ends the search
WINDOW = 20  # steps over which a crawl is judged


def reduce_violation(
    limits: Limits, system: KktSystem, point: Interior, scales: Scales, crawl: float
) -> Iterator[SoftStep]:
    """Ends at a stationary point of the violation, or when some steps leave `crawl` of it."""
    barrier, zeros = FIRST_BARRIER * largest(point.residuals / scales.rows), 0 * point.residuals
    point = limits.point(point.sample, point.slacks, zeros, barrier / point.gaps)
    newton, norms = SoftNewton(limits, system), deque[float](maxlen=WINDOW)
    while error := largest(point.residuals / scales.rows):
        # With a fixed softness the merit would fade as the violation's square, beside the barrier.
        merit = Merit(error * scales.rows**2, zeros, min(barrier, FIRST_BARRIER * error))
        barrier, squares = merit.barrier, dot(point.residuals / merit.softness, point.residuals) / 2
        promised = 0.0
        if step := newton.step(point, merit, _marquardt_scales(point.sample, scales), error):
            yield step
            point, promised = step.point, step.promised
            norms.append(norm(point.residuals / scales.rows))
        crawls = len(norms) == WINDOW and norms[-1] > crawl * norms[0]
        if crawls or not max(promised, barrier * limits.count) > SETTLED * squares:
            return
        if promised <= barrier * limits.count:
            barrier *= BARRIER_CUT


def _marquardt_scales(sample: Sample, scales: Scales) -> Scales:
    """A variable that the rows hardly feel may move further."""
    jacobian, sizes = sample.jacobian, scales.sizes(sample.x)
    entries = jacobian.values / scales.rows.take(jacobian.pattern.rows)
    norms = np.sqrt(sum_by(jacobian.pattern.columns, entries * entries, sizes.size))
    reach = np.clip(1 / norms, NEAREST * sizes, FURTHEST * sizes)
    return Scales(scales.units, reach, scales.rows, 1.0, scales.slopes)
