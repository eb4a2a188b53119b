"""Measures a black box's Hessian on a band that a few of its columns suggest."""

import math
from collections.abc import Callable

import numpy as np

from regqn_backend.auto.known_gauge import KnownGauge
from regqn_backend.auto.pattern import Pattern, full_pattern, infer_pattern
from regqn_backend.auto.probes import Prober
from regqn_backend.curvature.bands import BandedHessian
from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.evaluation.box import GOLDEN_RATIO
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Setup
from regqn_backend.problem import Vector

FIRST = 20  # iterations before the first probe; a run that ends sooner could not repay it
PATIENCE = 3.0  # iterations between measurements for each probe, so probes take a quarter at most
LEAST_COST = 4.0  # a measurement also discards the pairs
NARROW = 8  # a wider band is mostly fill, which sparse factors in a good order would avoid
SMALL = 8  # up to this size, finding the pattern costs more than it can save


class GuessedGauge:
    """A measurement that is not adopted samples another column, as the pattern may lack some."""

    first_wait = FIRST

    def __init__(self, setup: Setup, known: KnownGauge | None) -> None:
        self._setup, self._known = setup, known
        self._columns: dict[int, list[int]] = {}
        self._samples = 0
        self._pattern: Pattern | None = full_pattern(setup.size) if setup.size <= SMALL else None
        self.factor_cost = 0.0

    def wait(self, point: Point, sizes: Callable[[], Vector], iterations: int) -> float:
        pattern = self._pattern = self._pattern or self._sample(self._prober(point, sizes))
        cost = pattern.probes + pattern.factor_cost if pattern.fits else math.inf
        wait = PATIENCE * max(cost, LEAST_COST)
        if self._known and pattern.width > NARROW:
            return max(wait, self._known.first_wait)
        return wait

    def measure(self, point: Point, sizes: Callable[[], Vector]) -> BandedHessian | None:
        assert self._pattern is not None
        self.factor_cost = self._pattern.factor_cost
        return self._prober(point, sizes).hessian(self._pattern)

    def doubt(self) -> None:
        if self._pattern and not self._pattern.is_full:
            self._pattern = None

    def _prober(self, point: Point, sizes: Callable[[], Vector]) -> Prober:
        oracle, hessian = self._setup.oracle, self._setup.hessian
        if hessian is not None and hessian.told.product is not None:
            oracle = _Products(hessian, point.x, self._setup.units)
            point = Point(point.x, 0.0, np.zeros_like(point.x))
        return Prober(oracle, self._setup.box, point, sizes())

    def _sample(self, prober: Prober) -> Pattern:
        box = self._setup.box
        movable = np.flatnonzero(box.lower < box.upper)
        for _ in range(1 if self._samples else 2):
            self._samples += 1
            column = int(movable[int(self._samples * GOLDEN_RATIO % 1 * movable.size)])
            self._columns[column] = prober.column(column)
        return infer_pattern(self._setup.size, self._columns)


class _Products:
    """The `Oracle` whose gradient is the Hessian at a centre times the way from there."""

    def __init__(self, hessian: ObjectiveHessian, centre: Vector, units: Vector | None) -> None:
        self._hessian, self._centre = hessian, centre
        self._units = 1.0 if units is None else units

    def evaluate(self, x: Vector) -> Point:
        centre, units = self._centre, self._units
        return Point(x, 0.0, units * self._hessian.product(units * centre, units * (x - centre)))
