"""A diagonal fitted to the pairs, and the metric that `auto` makes of it."""

import math

import numpy as np

from regqn_backend.curvature.metrics import BLOCK, Diagonal
from regqn_backend.kernels.quasi_newton import diagonal_norms, fitted_diagonal
from regqn_backend.problem import Vector

# The k-th pair has weight min(WEIGHT, SETTLING / k): a metric that keeps moving spoils conjugacy.
WEIGHT, SETTLING = 0.3, 6.0
PRIOR = 3e-5  # the weight of D = I, which decides where a variable has not moved
NEWEST_SHARE = 0.2  # of a running average of advantages, so that no single pair decides
MARGIN = 0.3  # the advantage needed to leave the plain matrix: a noisy metric spoils conjugacy
MAX_RECENTRING = 10.0  # one odd pair must not outweigh the sums


class Advantage:
    """The one test of whether a matrix has predicted the recent pairs better than the plain one.

    The misfit of M to a pair is log[(sᵀMs)(yᵀM⁻¹y)/(sᵀy)²], which is 0 if y ∥ Ms. The advantage
    is the running average of the plain matrix's misfit less its own.
    """

    __slots__ = ("is_clear", "value")

    def __init__(self, value: float = 0.0) -> None:
        self.value, self.is_clear = value, value > MARGIN

    def observe(self, plain: float, own: float, share: float = NEWEST_SHARE) -> None:
        """Takes (sᵀMs)(yᵀM⁻¹y) for both, from before they have learnt from this pair."""
        is_known = 0 < plain < math.inf and 0 < own < math.inf
        self.value += share * ((math.log(plain) - math.log(own) if is_known else 0.0) - self.value)
        self.is_clear = self.value > MARGIN


class DiagonalFit:
    """Dᵢ = √(Σ yᵢ² / Σ sᵢ²) over fading pairs: the diagonal that minimizes Σ sᵀDs + yᵀD⁻¹y.

    Both sums fade toward `prior`. With none, a variable that has not moved has no finite entry.
    """

    def __init__(self, size: int, prior: float) -> None:
        self.entries = np.ones(size)
        self._prior = prior
        self.sums = np.full(2 * size, prior)  # of yᵢ², and then of sᵢ²

    def add(
        self, step: Vector, change: Vector, kept: float, step_weight: float, change_weight: float
    ) -> None:
        """The earlier pairs keep the share `kept`."""
        sums, size, prior = self.sums, step.size, self._prior
        if size <= BLOCK:
            self.sums, self.entries[:] = fitted_diagonal(
                sums, step, change, kept, prior, step_weight, change_weight
            )
            return
        halves = sums.reshape(2, size)
        for first in range(0, size, BLOCK):  # so that no temporary is as long as a vector
            part = slice(first, first + BLOCK)
            faded, self.entries[part] = fitted_diagonal(
                halves[:, part].ravel(),
                step[part],
                change[part],
                kept,
                prior,
                step_weight,
                change_weight,
            )
            halves[:, part] = faded.reshape(2, -1)


class DiagonalEstimate:
    """The fit as a metric.

    Each s and y enters with about unit length in the current metric, so D learns the Hessian's
    shape and leaves its size to γ. That and the prior keep D and D⁻¹ below a multiple of n.
    """

    def __init__(self, size: int) -> None:
        self._fit = DiagonalFit(size, PRIOR / max(size, 1))
        self.metric = Diagonal(self._fit.entries)
        self._pairs_seen = 0

    def resume(self, entries: Vector) -> None:
        """Starts from a guess, with the weight of one pair."""
        self.metric.entries[:] = entries
        self._fit.sums += np.concatenate([entries, 1 / entries]) * (WEIGHT / entries.size)

    def update(self, step: Vector, change: Vector, plain_ratio: float) -> float:
        """Returns (sᵀDs)(yᵀD⁻¹y) for the D that had not seen this pair. The ratio is sᵀs/yᵀy."""
        step_norm, change_norm = diagonal_norms(self.metric.entries, step, change)
        if not (1e-290 < step_norm < 1e290 and 1e-290 < change_norm < 1e290):
            return 0.0
        self._pairs_seen += 1
        weight = min(WEIGHT, SETTLING / self._pairs_seen)
        # D's size is arbitrary, but left to drift it would run into the prior.
        centring = math.sqrt(plain_ratio * (change_norm / step_norm))
        centring = (
            min(centring, MAX_RECENTRING) if centring > 1 / MAX_RECENTRING else 1 / MAX_RECENTRING
        )
        self._fit.add(
            step, change, 1 - weight, weight / centring / step_norm, weight * centring / change_norm
        )
        return step_norm * change_norm
