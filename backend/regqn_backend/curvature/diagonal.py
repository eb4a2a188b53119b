"""A diagonal metric learnt from the pairs."""

import math

import numpy as np

from regqn_backend.curvature.metrics import Diagonal
from regqn_backend.linear.vectors import add_multiple, dot, scale
from regqn_backend.problem import Vector

# The k-th pair has weight min(WEIGHT, SETTLING / k): a metric that keeps moving spoils conjugacy.
WEIGHT, SETTLING = 0.3, 6.0
PRIOR = 3e-5  # the weight of D = I, which decides where a variable has not moved
MAX_RECENTRING = 10.0


class DiagonalEstimate:
    """Dᵢ = √(Σ yᵢ² / Σ sᵢ²) over recent pairs: the diagonal that minimizes Σ sᵀDs + yᵀD⁻¹y.

    Each s and y enters with about unit length in the current metric, so D learns the Hessian's
    shape and leaves its size to γ. That and the prior keep D and D⁻¹ below a multiple of n.
    """

    def __init__(self, size: int) -> None:
        self.metric = Diagonal(np.ones(size))
        self._pairs_seen = 0
        self._prior = PRIOR / max(size, 1)
        self._sums = np.full(2 * size, self._prior)
        self._changes, self._steps = self._sums[:size], self._sums[size:]

    def resume(self, entries: Vector) -> None:
        """Starts from a guess, with the weight of one pair."""
        self.metric.entries[:] = entries
        self._changes += entries * (WEIGHT / entries.size)
        self._steps += (WEIGHT / entries.size) / entries

    def update(self, step: Vector, change: Vector, plain_ratio: float) -> float:
        """Returns (sᵀDs)(yᵀD⁻¹y) for the D that had not seen this pair. The ratio is sᵀs/yᵀy."""
        entries, size = self.metric.entries, step.size
        work = change / entries
        change_norm = dot(work, change)
        step_norm = dot(np.square(step, work), entries)
        if not (1e-290 < step_norm < 1e290 and 1e-290 < change_norm < 1e290):
            return 0.0
        self._pairs_seen += 1
        weight = min(WEIGHT, SETTLING / self._pairs_seen)
        # D's size is arbitrary, but left to drift it would run into the prior.
        centring = math.sqrt(plain_ratio * (change_norm / step_norm))
        centring = (
            min(centring, MAX_RECENTRING) if centring > 1 / MAX_RECENTRING else 1 / MAX_RECENTRING
        )
        np.add(scale(1 - weight, self._sums), weight * self._prior, self._sums)
        add_multiple(work, self._steps, size, weight / centring / step_norm)
        add_multiple(np.square(change, work), self._changes, size, weight * centring / change_norm)
        np.sqrt(np.divide(self._changes, self._steps, entries), entries)
        return step_norm * change_norm
