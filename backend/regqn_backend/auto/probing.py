"""Decides when measuring the Hessian is worth its evaluations."""

import math
from collections import deque

import numpy as np

from regqn_backend.auto.pattern import Pattern, full_pattern, infer_pattern
from regqn_backend.auto.probes import Prober
from regqn_backend.curvature.bands import Band, BandedHessian
from regqn_backend.evaluation.box import GOLDEN_RATIO
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot
from regqn_backend.loop import Setup
from regqn_backend.problem import Mask, Vector

FIRST = 20  # iterations before the first probe
WINDOW, SLOW = 6, 0.1  # progress is slow if so many iterations leave this share of the gradient
PATIENCE = 3.0  # iterations between two measurements, for each evaluation that one costs
LEAST_COST = 4.0  # a measurement also discards the pairs
SMALL = 8  # up to this size, finding the pattern costs more than it can save


class Probing:
    """Measures only while progress is slow, and spends a bounded share of the work on it.

    A measurement that is not adopted doubles the wait for the next, and samples another column
    in case the pattern was incomplete. Costs are counted, never timed, so runs repeat exactly.
    """

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._records: deque[float] = deque([math.inf], maxlen=WINDOW + 1)
        self._columns: dict[int, list[int]] = {}
        self._samples = 0
        self._start_size = 0.0
        self._pattern: Pattern | None = full_pattern(setup.size) if setup.size <= SMALL else None
        self._patience = PATIENCE
        self._waited = 0
        self._wait = FIRST if setup.options.probes else math.inf
        self._hessian: BandedHessian | None = None
        self._factor_cost = 0.0
        self._factored_face: Mask | None = None
        self._factor_age = 0

    def begin(self, start: Vector, diagonal: Vector) -> None:
        self._start_size = _typical_size(start, diagonal)

    def is_due(self, gradient_norm: float) -> bool:
        """Call it once an iteration."""
        records = self._records
        records.append(min(gradient_norm, records[-1]))
        self._waited += 1
        return self._waited >= self._wait and records[-1] > SLOW * records[0]

    def measure(self, point: Point, diagonal: Vector, free: Mask | None) -> Band | None:
        """The Hessian as a metric, unless its cost calls for a longer wait."""
        # A variable near 0 takes its size from the others, here or at the start.
        size = max(_typical_size(point.x, diagonal), self._start_size)
        prober = Prober(self._setup.oracle, self._setup.box, point, size / np.sqrt(diagonal))
        pattern = self._pattern = self._pattern or self._sample(prober)
        cost = pattern.probes + pattern.factor_cost if pattern.fits else math.inf
        self._wait = self._patience * max(cost, LEAST_COST)
        if self._waited < self._wait:
            return None
        self._waited = 0
        self._records = deque([math.inf], maxlen=WINDOW + 1)
        self._hessian = None  # frees it before the next is measured
        self._hessian, self._factor_cost = prober.hessian(pattern), pattern.factor_cost
        del prober  # this is when memory peaks
        band = self._factor(free)
        if free is None:
            self._hessian = None  # without bounds it is never factored again
        if band is None:
            self.report(adopted=False)
        return band

    def report(self, adopted: bool) -> None:
        if adopted:
            self._patience = max(PATIENCE, self._patience / 2)
            return
        self._patience *= 2
        self._wait *= 2
        if self._pattern and not self._pattern.is_full:
            self._pattern = None

    def refactor(self, free: Mask) -> Band | None:
        """The metric for other free variables, once the iterations since have paid for it."""
        self._factor_age += 1
        if self._factor_age <= self._factor_cost or (free == self._factored_face).all():
            return None
        return self._factor(free)

    def _factor(self, free: Mask | None) -> Band | None:
        self._factored_face, self._factor_age = free, 0
        return self._hessian.factor(free) if self._hessian else None

    def _sample(self, prober: Prober) -> Pattern:
        box = self._setup.box
        movable = np.flatnonzero(box.lower < box.upper)
        for _ in range(1 if self._samples else 2):
            self._samples += 1
            column = int(movable[int(self._samples * GOLDEN_RATIO % 1 * movable.size)])
            self._columns[column] = prober.column(column)
        return infer_pattern(self._setup.size, self._columns)


def _typical_size(x: Vector, diagonal: Vector) -> float:
    """The root mean square of x in the diagonal metric."""
    return math.sqrt(dot(x, x * diagonal) / x.size)
