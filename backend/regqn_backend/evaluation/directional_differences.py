"""A function along a line inside the box, and its slope by differences with an error estimate."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.problem import Vector

# Steps are powers of two, so that x + step is exact. These balance rounding against truncation
# for a function of unit scale that is computed to full precision.
FORWARD_STEP = 2.0**-26
CENTRAL_STEP = 2.0**-17
WIDEST_STEP = 2.0**-3
MAX_RETREATS = 10  # from values that are not finite
MAX_RUNGS = 20


class Slope(NamedTuple):
    value: float
    truncation: float
    rounding: float
    step: float
    order: int

    @property
    def error(self) -> float:
        return self.truncation + self.rounding


class Line:
    """φ(t) for −behind ≤ t ≤ ahead. A value that is not finite shortens its side of the line.

    The values may be vectors, except in `best_slope`.
    """

    def __init__(
        self, at: Callable[[float], Any], value: Any, behind: float, ahead: float, origin: float
    ) -> None:
        self.unit = _power_of_two(max(1.0, abs(origin)))
        self.resolution = math.ulp(origin)
        self.value = value
        self._at = at
        self._rises: dict[float, Any] = {}
        self._room = {-1: behind, 1: ahead}

    @classmethod
    def on_axis(
        cls, function: Callable[[Vector], Any], x: Vector, value: Any, index: int, box: Box
    ) -> "Line":
        origin, lower, upper = x.item(index), box.lower.item(index), box.upper.item(index)

        def at(offset: float) -> Any:
            probe = x.copy()
            probe[index] = min(max(origin + offset, lower), upper)
            return function(probe)

        return cls(at, value, origin - lower, upper - origin, origin)

    @classmethod
    def along(
        cls, function: Callable[[Vector], Any], x: Vector, value: Any, direction: Vector, box: Box
    ) -> "Line":
        """x + direction must lie in the box."""
        moving = direction != 0
        room = np.where(direction > 0, x - box.lower, box.upper - x)[moving]
        behind = float(np.min(room / np.abs(direction[moving]), initial=1.0))
        return cls(lambda t: function(box.project(x + t * direction)), value, behind, 1.0, 0.0)

    def rise(self, offset: float) -> Any:
        """φ(offset) − φ(0), evaluated once."""
        if offset not in self._rises:
            self._rises[offset] = self._at(offset) - self.value
        return self._rises[offset]

    def sample(self, step: float, count: int, central: bool) -> tuple[float, list[Any]] | None:
        """The rises at `count` nodes, with the signed step that fits. None if there is no room."""
        for _ in range(MAX_RETREATS):
            behind, ahead = self._room[-1], self._room[1]
            side = 1 if ahead >= min(behind, count * step) else -1
            if self._room[side] < count * self.resolution:
                return None
            if count * step > self._room[side]:
                step = _power_of_two(self._room[side] / count)
            nodes = _nodes(count, central and count // 2 * step <= min(behind, ahead))
            rises = []
            for node in nodes:
                offset = node * side * step
                rise = self.rise(offset)
                if not (math.isfinite(rise) if type(rise) is float else np.isfinite(rise).all()):
                    self._room[1 if offset > 0 else -1] = abs(offset) / 16
                    break
                rises.append((node, rise))
            else:
                return side * step, rises
        return None

    def slope(self, step: float, order: int) -> Any:
        """φ′(0) by a formula of order 1, 2 or 4. NaN if no nearby value is finite."""
        sampled = self.sample(step, order, central=order > 1)
        if sampled is None:
            return self.value * (math.nan if self._rises else 0.0)
        return _combine(*sampled)

    def best_slope(self, step: float, noise: float, absolute: float, relative: float) -> Slope:
        """Widens or narrows the step until the error meets either target, or is least."""

        def suffices(slope: Slope) -> bool:
            return not slope.error > max(absolute, relative * abs(slope.value))

        best = self._assess(step, 2, noise)
        if suffices(best):
            return best
        rung = self._assess(step, 4, noise)
        widest = WIDEST_STEP * self.unit
        # Noise alone can fake this much truncation, as its level is only an estimate.
        widening = rung.truncation <= 30 * rung.rounding
        for _ in range(MAX_RUNGS):
            if suffices(rung):
                return rung
            best = min(best, rung, key=lambda slope: slope.error)
            if widening:
                if rung.error > 4 * best.error or rung.step < step or step >= widest:
                    break
            elif rung.truncation <= rung.rounding or rung.step < 4 * self.resolution:
                break
            step = rung.step * (4 if widening else 0.25)
            rung = self._assess(step, 4, noise)
            if not (widening or rung.value):
                break  # so narrow that the values no longer change
        return best

    def _assess(self, step: float, order: int, noise: float) -> Slope:
        """The formula two orders higher measures the truncation."""
        sampled = self.sample(step, order + 2, central=True)
        if sampled is None:
            return Slope(self.slope(step, 1), 0.0, noise / step, step, order)
        step, rises = sampled
        value = _combine(step, rises[:order])
        weights = _weights(tuple(node for node, _ in rises[:order]))
        rounding = 3 * noise * math.hypot(sum(weights), *weights) / abs(step)
        return Slope(value, abs(_combine(step, rises) - value), rounding, abs(step), order)


def _power_of_two(length: float) -> float:
    """The largest that does not exceed the length."""
    return math.ldexp(0.5, math.frexp(length)[1])


@cache
def _nodes(count: int, central: bool) -> tuple[int, ...]:
    """In units of the step. The first few are the nodes of a lower order."""
    if central:
        return tuple(sign * node for node in range(1, count // 2 + 1) for sign in (1, -1))
    return tuple(range(1, count + 1))


@cache
def _weights(nodes: tuple[int, ...]) -> tuple[float, ...]:
    """The derivatives at 0 of the Lagrange polynomials on 0 and the nodes."""
    return tuple(
        math.prod(other / (other - node) for other in nodes if other != node) / node
        for node in nodes
    )


def _combine(step: float, rises: list[Any]) -> Any:
    if len(rises) == 1:
        return rises[0][1] / step
    nodes, values = zip(*rises, strict=True)
    return sum(w * value for w, value in zip(_weights(nodes), values, strict=True)) / step
