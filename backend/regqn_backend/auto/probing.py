"""Decides when measuring the Hessian is worth its cost."""

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from regqn_backend.auto.guessed_gauge import GuessedGauge
from regqn_backend.auto.known_gauge import KnownGauge
from regqn_backend.curvature.bands import Band
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot
from regqn_backend.loop import Setup
from regqn_backend.problem import Mask, Vector

# Progress is slow if so many iterations leave this share of the gradient. At a faster rate the
# run ends in a few dozen iterations anyway.
WINDOW, SLOW = 6, 0.1


class Measured(Protocol):
    def factor(self, free: Mask | None) -> Band | None:
        """The free variables' block as a metric."""


class Gauge(Protocol):
    """One way to the Hessian. Its costs are in iterations."""

    first_wait: int
    factor_cost: float

    def wait(self, point: Point, sizes: Callable[[], Vector], iterations: int) -> float:
        """How many iterations pay for a measurement. Infinite if it cannot make one yet."""

    def measure(self, point: Point, sizes: Callable[[], Vector]) -> Measured | None: ...

    def doubt(self) -> None:
        """The last measurement did not help."""


class Probing:
    """Measures only while progress is slow, and spends a bounded share of the work on it.

    A measurement that does not help doubles the wait for the next. Costs are counted, never
    timed, so runs repeat exactly.
    """

    def __init__(self, setup: Setup) -> None:
        known = KnownGauge(setup.hessian, setup.size, setup.units) if setup.hessian else None
        may_probe = setup.options.probes or (setup.hessian and setup.hessian.told.product)
        guessed = GuessedGauge(setup, known) if may_probe else None
        # The first that can measure is used.
        self._gauges: list[Gauge] = [gauge for gauge in (known, guessed) if gauge]
        self._records: deque[float] = deque([math.inf], maxlen=WINDOW + 1)
        self._start_size = 0.0
        self._reluctance = 1.0
        self._iterations = self._measured_at = 0
        self._due: float = min((gauge.first_wait for gauge in self._gauges), default=math.inf)
        self._hessian: Measured | None = None
        self._factored_face: Mask | None = None
        self._factor_age = 0
        self._gauge: Gauge

    def begin(self, start: Vector, diagonal: Vector) -> None:
        self._start_size = _typical_size(start, diagonal)

    def is_due(self, gradient_norm: float) -> bool:
        """Call it once an iteration."""
        records = self._records
        records.append(min(gradient_norm, records[-1]))
        self._iterations += 1
        return self._iterations >= self._due and records[-1] > SLOW * records[0]

    def measure(self, point: Point, diagonal: Vector) -> bool:
        """Returns whether it has measured, which its cost may not allow yet."""
        # A variable near 0 takes its size from the others, here or at the start.
        size = max(_typical_size(point.x, diagonal), self._start_size) or 1.0

        def sizes() -> Vector:  # on demand, as memory peaks during a measurement
            return size / np.sqrt(diagonal)

        wait = self._choose_gauge(point, sizes)
        self._due = min(self._measured_at + wait, 2 * self._iterations)
        if self._iterations < self._measured_at + wait:
            return False
        self._measured_at, self._due = self._iterations, self._iterations + wait
        self._records = deque([math.inf], maxlen=WINDOW + 1)
        self._hessian = None  # frees it before the next is measured
        self._hessian = self._gauge.measure(point, sizes)
        return True

    def _choose_gauge(self, point: Point, sizes: Callable[[], Vector]) -> float:
        for gauge in self._gauges:
            if self._iterations < gauge.first_wait:
                continue
            if (wait := gauge.wait(point, sizes, self._iterations)) < math.inf:
                self._gauge = gauge
                return self._reluctance * wait
        return math.inf

    def report(self, adopted: bool) -> None:
        if adopted:
            self._reluctance = max(1.0, self._reluctance / 2)
            return
        self._reluctance *= 2
        self._due += self._due - self._measured_at
        self._gauge.doubt()

    def should_refactor(self, free: Mask) -> bool:
        """For other free variables, once the iterations since have paid for it."""
        if self._hessian is None:
            return False
        self._factor_age += 1
        return self._factor_age > self._gauge.factor_cost and (free != self._factored_face).any()

    def factor(self, free: Mask | None) -> Band | None:
        self._factored_face, self._factor_age = free, 0
        hessian = self._hessian
        if free is None:
            self._hessian = None  # without bounds it is never factored again
        return hessian.factor(free) if hessian else None


def _typical_size(x: Vector, diagonal: Vector) -> float:
    """The root mean square of x in the diagonal metric."""
    return math.sqrt(dot(x, x * diagonal) / x.size)
