"""The safeguarded method of multipliers: when λ is updated, and when ρ grows."""

import math
from collections.abc import Iterator
from contextlib import closing

import numpy as np

from regqn_backend.constrained.inner import InnerSolver, Iterate, StructuredSolver
from regqn_backend.constrained.model import Model, Sample
from regqn_backend.constrained.optimality import Candidate, Judge
from regqn_backend.constrained.penalty import Penalty
from regqn_backend.constrained.scaling import Scales, measure_scales
from regqn_backend.constrained.tune import T
from regqn_backend.problem import Vector
from regqn_backend.vectors import EPSILON, largest

MAX_MULTIPLIER = 1e12  # of the scaled problem (the safeguard of Andreani et al., 2008)
MAX_RESCALINGS = 50  # so that in the end the method works on one fixed problem
RECORD = T("RECORD", 0.3)  # an error this much below all earlier ones earns an update of λ
MAX_IDLE = T("IDLE", 4)  # inner solves in a row that bring no progress
ROUNDING = 100 * EPSILON


class MultiplierMethod:
    """Keeps the scales and the penalty parameter from one search to the next."""

    def __init__(self, model: Model, judge: Judge, inner: InnerSolver, scales: Scales) -> None:
        self.inner = inner
        self.scales = scales
        self.parameter = inner.first_penalty
        self.penalty: Penalty | None = None  # the latest
        self._model = model
        self._judge = judge
        self._rescalings = 0

    def search(self, start: Candidate) -> Iterator[tuple[Iterate, Candidate]]:
        """Every iterate, until neither new multipliers nor a larger ρ bring progress."""
        current, multipliers, inner = start, start.multipliers, self.inner
        eager = isinstance(inner, StructuredSolver)
        record, previous, least_error, idle = start.error(self.scales), math.inf, math.inf, 0
        while idle < MAX_IDLE:
            penalty = self.penalty = self._penalty(multipliers)
            ended = True  # the inner solver has settled or stalled
            multipliers = penalty.at(current.sample).multipliers
            with closing(inner.iterates(penalty, self.scales, current.sample)) as iterates:
                for iterate in iterates:
                    multipliers, point = iterate.multipliers, iterate.point
                    known = point.gradient if multipliers is point.multipliers else None
                    current = self._judge.assess(point.sample, multipliers, known)
                    yield iterate, current
                    if iterate.settled:
                        break
                    if eager and self._rescale(current.sample):
                        ended, multipliers = False, penalty.multipliers
                        record, previous = current.error(self.scales), math.inf
                        break
                    if eager and current.error(self.scales) < RECORD * record:
                        ended = False
                        break
            error = current.error(self.scales)
            record = min(record, error)
            if not ended:
                continue
            residuals = penalty.residuals(current.sample.values)
            residual = largest(residuals / self.scales.rows)
            if residual > max(inner.contraction * previous, ROUNDING):
                self.parameter = min(self.parameter * inner.penalty_growth, inner.max_penalty)
            idle = 0 if error < 0.9 * least_error else idle + 1
            least_error, previous = min(least_error, error), residual
            if self._rescale(current.sample):
                record = least_error = current.error(self.scales)
                previous = math.inf

    def _penalty(self, multipliers: Vector) -> Penalty:
        scales = self.scales
        limit = MAX_MULTIPLIER * scales.objective / scales.rows
        safe = np.clip(np.nan_to_num(multipliers), -limit, limit)
        return Penalty(self._model, safe, scales.weights(self.parameter))

    def _rescale(self, sample: Sample) -> bool:
        """Measures the scales again; returns whether they had drifted far enough to be replaced."""
        if self._rescalings >= MAX_RESCALINGS:
            return False
        curvature = self.inner.curvature or self.scales.objective
        scales = measure_scales(self._model, sample, curvature)
        if not scales.differ_from(self.scales):
            return False
        self.scales, self._rescalings = scales, self._rescalings + 1
        return True
