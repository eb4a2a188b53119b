"""The direction of least curvature of a sparse Hessian, unless its inertia rules one out."""

import numpy as np

from regqn_backend.curvature.bands import pivot_sizes
from regqn_backend.curvature.measured import symmetric_times
from regqn_backend.curvature.sparse_metric import Analysis, SparseMetric
from regqn_backend.evaluation.box import GOLDEN_RATIO
from regqn_backend.linear.sparse import Sparse
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.problem import Vector

GROWTH = 4.0  # of the shift, which so ends within this factor of the lowest eigenvalue
MAX_SOLVES = 30  # each then favours that eigenvalue over 0 by 4/3 or more
FEW_SOLVES = 3  # enough under the least shift, which favours it far more


def leftmost_direction(
    analysis: Analysis, upper: Sparse, sizes: Vector, least: float
) -> Vector | None:
    """None if every curvature exceeds `least`, as a share of the terms in its rows.

    Variables of size 0 stay. This overwrites the analysis's factors.
    """
    free = sizes > 0
    direction = sizes * (np.arange(1, sizes.size + 1) ** 2 * GOLDEN_RATIO % 1 - 0.4)  # uneven
    terms = symmetric_times(upper.magnitudes(), sizes)
    _, weights = pivot_sizes(np.where(free, terms / sizes, 0.0))
    if not weights.all():
        return direction if least > 0 else None  # the Hessian vanishes
    links = analysis.links(upper.values, free)
    main = np.where(free, analysis.main_diagonal(upper.values), weights)
    if SparseMetric(analysis, links, main - least * weights).factor():
        return None
    shift = abs(least)
    while not (shifted := SparseMetric(analysis, links, main + shift * weights)).factor():
        if shift > 1:  # Gershgorin's bound, so the entries have overflowed
            return direction
        shift *= GROWTH
    for solves in range(1, 1 + (MAX_SOLVES if shift > abs(least) else FEW_SOLVES)):
        direction *= weights
        shifted.solve(direction)
        direction /= largest(direction)
        if solves >= FEW_SOLVES and dot(direction, symmetric_times(upper, direction)) < 0:
            break
    return direction
