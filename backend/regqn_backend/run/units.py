"""Shows a method the problem in other units, where the user's are too uneven for it to learn."""

import numpy as np

from regqn_backend.auto.opening import guess_units
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import largest, norm
from regqn_backend.loop import Move, Proposal
from regqn_backend.problem import Vector
from regqn_backend.warm_start import WarmStart

UNEVEN = 1e5  # the ratio of units that `auto`'s diagonal can span, given its prior


class Rescaled:
    """The `Oracle` of x / units. The units are powers of two, so that bounds are met exactly."""

    def __init__(self, oracle: Oracle, box: Box, units: Vector) -> None:
        self._oracle = oracle
        self.units = np.ldexp(1.0, np.frexp(units)[1])
        self._outer_box = box
        self.box = Box(units.size, box.lower / self.units, box.upper / self.units)

    def evaluate(self, x: Vector) -> Point:
        return self.convert(self._oracle.evaluate(self._outer_box.project(x * self.units)))

    def convert(self, point: Point) -> Point:
        return _Converted(point, self.units)

    def convert_pairs(self, pairs: WarmStart) -> WarmStart:
        steps, changes = pairs.steps / self.units, pairs.changes * self.units
        return WarmStart(steps, changes, pairs.oldest)

    def restore(self, move: Move) -> Move:
        """The move in the user's units. Its slope and its decrease have none."""
        point, proposal, parameter = move
        assert isinstance(point, _Converted)
        step = proposal.step * self.units
        restored = Proposal(
            point.source.x, step, norm(step), proposal.slope, proposal.predicted, proposal.steepest
        )
        return Move(point.source, restored, parameter)

    def restore_pairs(self, pairs: WarmStart) -> WarmStart:
        units = self.units
        steps, changes = pairs.steps * units, pairs.changes / units
        return WarmStart(steps, changes, pairs.oldest, 1 / units[None])


class _Converted(Point):
    __slots__ = ("source",)

    def __init__(self, source: Point, units: Vector) -> None:
        super().__init__(source.x / units, source.value, lambda: source.gradient * units)
        self.source = source


def units_of_start(start: Point, box: Box) -> Vector | None:
    """The units that the start suggests, if they are very uneven."""
    return _if_uneven(guess_units(start.x, box.free_gradient(start.x, start.gradient)))


def units_of_terms(terms: Vector, sizes: Vector) -> Vector | None:
    """The units that level the curvatures terms / sizes, if they are very uneven."""
    units = np.sqrt(sizes / terms)
    known = (units > 0) & np.isfinite(units)
    if not known.any():
        return None
    return _if_uneven(np.where(known, units * largest(sizes[known] / units[known]), sizes))


def _if_uneven(units: Vector | None) -> Vector | None:
    return units if units is not None and units.max() > UNEVEN * units.min() else None
