"""Measures the Hessian for `auto`, when progress is slow and the policy allows it."""

import math
from collections import deque
from collections.abc import Callable
from typing import Protocol

import numpy as np

from regqn_backend.auto.sources import GuessedSource, KnownSource
from regqn_backend.curvature.bands import Band
from regqn_backend.curvature.policy import MeasuringPolicy
from regqn_backend.curvature.probes import BandGuess
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot
from regqn_backend.loop import Setup
from regqn_backend.problem import Mask, SecondOrder, Vector

# Progress is slow if so many iterations leave this share of the gradient. At a faster rate the
# run ends in a few dozen iterations anyway.
WINDOW, SLOW = 6, 0.1
BLACK_BOX = SecondOrder()


class Measured(Protocol):
    def factor(self, free: Mask | None) -> Band | None:
        """The free variables' block as a metric."""


class Source(Protocol):
    """One way to the Hessian. Its costs are in iterations."""

    first_wait: int
    factor_cost: float

    def wait(
        self, point: Point, sizes: Callable[[], Vector], iterations: int, remaining: float
    ) -> float:
        """How many iterations pay for a measurement. Infinite if it cannot make one yet."""

    def measure(self, point: Point, sizes: Callable[[], Vector]) -> Measured | None: ...

    def doubt(self) -> None:
        """The last measurement did not help."""


class Probing:
    """Measures only while progress is slow, and spends a bounded share of the work on it.

    A measurement that does not help doubles the wait for the next.
    """

    def __init__(self, setup: Setup) -> None:
        policy = MeasuringPolicy(setup.hessian.told if setup.hessian else BLACK_BOX, setup.size)
        guess = BandGuess(setup.box)
        known = KnownSource(setup.hessian, policy, guess, setup.units) if setup.hessian else None
        may_probe = setup.options.probes or (setup.hessian and setup.hessian.told.product)
        guessed = GuessedSource(setup, policy, guess) if may_probe else None
        # The first that can measure is used.
        self._sources: list[Source] = [source for source in (known, guessed) if source]
        self._records: deque[float] = deque([math.inf], maxlen=WINDOW + 1)
        self._milestones: list[tuple[int, float]] = []  # the record at each power of two
        self._tolerance = setup.options.tol
        self._start_size = 0.0
        self._reluctance = 1.0
        self._iterations = self._measured_at = 0
        self._due: float = min((source.first_wait for source in self._sources), default=math.inf)
        self._hessian: Measured | None = None
        self._factored_face: Mask | None = None
        self._factor_age = 0
        self._source: Source

    def begin(self, start: Vector, diagonal: Vector) -> None:
        self._start_size = _typical_size(start, diagonal)

    def is_due(self, gradient_norm: float) -> bool:
        """Call it once an iteration."""
        records = self._records
        records.append(min(gradient_norm, records[-1]))
        self._iterations = count = self._iterations + 1
        if not count & (count - 1):
            self._milestones.append((count, records[-1]))
        return self._iterations >= self._due and records[-1] > SLOW * records[0]

    def measure(self, point: Point, diagonal: Vector) -> bool:
        """Returns whether it has measured, which its cost may not allow yet."""
        # A variable near 0 takes its size from the others, here or at the start.
        size = max(_typical_size(point.x, diagonal), self._start_size) or 1.0

        def sizes() -> Vector:  # on demand, as memory peaks during a measurement
            return size / np.sqrt(diagonal)

        wait = self._choose_source(point, sizes)
        self._due = min(self._measured_at + wait, 2 * self._iterations)
        if self._iterations < self._measured_at + wait:
            return False
        self._measured_at, self._due = self._iterations, self._iterations + wait
        self._records = deque([math.inf], maxlen=WINDOW + 1)
        self._hessian = None  # frees it before the next is measured
        self._hessian = self._source.measure(point, sizes)
        return True

    def _choose_source(self, point: Point, sizes: Callable[[], Vector]) -> float:
        for source in self._sources:
            if self._iterations < source.first_wait:
                continue
            if (wait := source.wait(point, sizes, self._iterations, self._remaining())) < math.inf:
                self._source = source
                return self._reluctance * wait
        return math.inf

    def _remaining(self) -> float:
        """The iterations that are left, at the rate of the last half of the run or more."""
        earlier, record = self._milestones[-2:][0]
        latest, target = self._records[-1], self._tolerance * min(1.0, self._milestones[0][1])
        gained, needed = np.log([record, latest]) - np.log([latest, target])
        return (self._iterations - earlier) * needed / gained if gained > 0 else math.inf

    def report(self, adopted: bool) -> None:
        if adopted:
            self._reluctance = max(1.0, self._reluctance / 2)
            return
        self._reluctance *= 2
        self._due += self._due - self._measured_at
        self._source.doubt()

    def should_refactor(self, free: Mask) -> bool:
        """For other free variables, once the iterations since have paid for it."""
        if self._hessian is None:
            return False
        self._factor_age += 1
        return self._factor_age > self._source.factor_cost and (free != self._factored_face).any()

    def factor(self, free: Mask | None) -> Band | None:
        self._factored_face, self._factor_age = free, 0
        hessian = self._hessian
        if free is None:
            self._hessian = None  # without bounds it is never factored again
        return hessian.factor(free) if hessian else None


def _typical_size(x: Vector, diagonal: Vector) -> float:
    """The root mean square of x in the diagonal metric."""
    return math.sqrt(dot(x, x * diagonal) / x.size)
