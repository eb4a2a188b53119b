"""A diagonal metric learnt from the pairs."""

import numpy as np

from regqn_backend.auto.metrics import Diagonal
from regqn_backend.problem import Vector
from regqn_backend.vectors import add_multiple, dot, scale

RETENTION = 0.7  # the weight that the past keeps at each new pair
PRIOR = 1e-4  # the weight of D = I, which decides where a variable has not moved


class DiagonalEstimate:
    """Dᵢ = √(Σ yᵢ² / Σ sᵢ²) over recent pairs: the diagonal that minimizes Σ sᵀDs + yᵀD⁻¹y.

    Each s and y enters with unit length in the current metric, so D learns the Hessian's shape
    and leaves its size to γ. That and the prior keep D and D⁻¹ below a multiple of n.
    """

    def __init__(self, size: int) -> None:
        self.metric = Diagonal(np.ones(size))
        prior = PRIOR / max(size, 1)
        self._top_up = np.array((1 - RETENTION) * prior)
        self._sums = np.full(2 * size, prior)
        self._changes, self._steps = self._sums[:size], self._sums[size:]

    def resume(self, entries: Vector) -> None:
        """Starts from a guess, with the weight of one pair."""
        self.metric.entries[:] = entries
        self._changes += entries / entries.size
        self._steps += 1 / (entries * entries.size)

    def update(self, step: Vector, change: Vector, work: Vector) -> float:
        """Returns (sᵀDs)(yᵀD⁻¹y) for the D that had not yet seen this pair."""
        entries, size = self.metric.entries, step.size
        step_norm = dot(np.square(step, work), entries)
        if not 1e-290 < step_norm < 1e290:
            return 0.0
        np.add(scale(RETENTION, self._sums), self._top_up, self._sums)
        add_multiple(work, self._steps, size, 1 / step_norm)
        change_norm = self.dual_norm(change, work)
        if 1e-290 < change_norm < 1e290:
            add_multiple(np.square(change, work), self._changes, size, 1 / change_norm)
        np.sqrt(np.divide(self._changes, self._steps, entries), entries)
        return step_norm * change_norm

    def dual_norm(self, change: Vector, work: Vector) -> float:
        """yᵀD⁻¹y"""
        return dot(np.divide(change, self.metric.entries, work), change)
