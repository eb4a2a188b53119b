"""Chooses, at each step, the metric that has best predicted the recent pairs."""

import math

import numpy as np

from regqn_backend.curvature.bands import Band, WideBand
from regqn_backend.curvature.diagonal import MARGIN, Advantage, DiagonalEstimate
from regqn_backend.curvature.metrics import Identity, Metric
from regqn_backend.kernels.quasi_newton import diagonal_norms
from regqn_backend.linear.vectors import LONG, dot
from regqn_backend.problem import Matrix, Vector

HEAD_START = 2 * MARGIN  # of a metric from outside, which outlasts three neutral pairs


class MetricSelection:
    def __init__(self, size: int) -> None:
        self.diagonal = DiagonalEstimate(size)
        self._identity = Identity()
        self._pairs_seen = 0
        self.restart()

    def restart(self) -> None:
        self.metric: Metric = self._identity
        self.band: Band | None = None
        self._diagonal_advantage = Advantage()
        self._band_advantage = Advantage()

    def adopt_diagonal(self, entries: Vector) -> None:
        self.diagonal.resume(entries)
        self.metric, self._diagonal_advantage = self.diagonal.metric, Advantage(HEAD_START)

    def adopt_band(self, band: Band) -> None:
        self.metric = self.band = band

    def restore(self, factor: Matrix) -> None:
        """Takes over the metric of an earlier solve."""
        if len(factor) == 1:
            entries = np.square(factor[0])
            self.adopt_diagonal(entries / np.exp(np.log(entries).mean()))
        else:
            self.trust(WideBand(np.asfortranarray(factor)))

    def trust(self, band: Band) -> None:
        """Adopts an earlier solve's metric, which no pair has tested yet."""
        self.adopt_band(band)
        self._band_advantage = Advantage(HEAD_START)

    def drop_band(self) -> None:
        self.band = None
        self.metric = self.diagonal.metric if self._diagonal_advantage.is_clear else self._identity

    def offer(self, band: Band, step: Vector, change: Vector) -> bool:
        """Adopts a measured metric if it fits this pair better than the others have lately."""
        plain = dot(step, step) * dot(change, change)
        advantage = Advantage()
        advantage.observe(plain, math.prod(band.squared_norms(step, change)), share=1.0)
        if advantage.value <= max(self._diagonal_advantage.value, 0.0):
            return False
        self.adopt_band(band)
        self._band_advantage = advantage
        return True

    def observe(self, step: Vector, change: Vector) -> float:
        """Takes in a pair, and returns yᵀM⁻¹y for the metric now chosen."""
        squared_length, plain_norm = dot(step, step), dot(change, change)
        if not plain_norm:
            return 0.0
        plain, plain_ratio = squared_length * plain_norm, squared_length / plain_norm
        self._pairs_seen += 1
        # On long vectors the diagonal takes a quarter of an iteration, so it skips every other.
        if step.size < LONG or self._pairs_seen % 2:
            self._diagonal_advantage.observe(plain, self.diagonal.update(step, change, plain_ratio))
        if self.band:
            step_norm, change_norm = self.band.squared_norms(step, change)
            self._band_advantage.observe(plain, step_norm * change_norm)
            if self._band_advantage.value > max(self._diagonal_advantage.value, 0.0):
                return change_norm
            self.band = None
        if self._diagonal_advantage.is_clear:
            self.metric = self.diagonal.metric
            return diagonal_norms(self.diagonal.metric.entries, step, change)[1]
        self.metric = self._identity
        return plain_norm

    def dual_norm(self, change: Vector) -> float:
        """yᵀM⁻¹y"""
        solution = change.copy()
        self.metric.solve(solution)
        return dot(change, solution)
