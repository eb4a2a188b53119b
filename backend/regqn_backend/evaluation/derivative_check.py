"""Compares the user's derivatives with differences, and finds the entry that is wrong."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.directional_differences import CENTRAL_STEP, Line, Slope
from regqn_backend.evaluation.noise import noise_level
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot
from regqn_backend.problem import Indices, Names, Vector
from regqn_backend.status import Status

CHECK_TOLERANCE = 1e-4
MAX_GROUPS = 1000  # beyond this many variables, several are checked with one difference
MAX_NAMED = 3
SHORTER_STEPS = 2.0 ** np.arange(-10, -70, -10)


class Mismatch(NamedTuple):
    variable: int | None  # None if no single entry stands out from the noise
    given: float
    measured: float

    def describe(self, subject: str, names: Names) -> str:
        where = "along a line" if self.variable is None else f"in {names.variable(self.variable)}"
        return (
            f"The {subject} has derivative {self.given:.6g} {where},"
            f" but differences give {self.measured:.6g}."
        )


class GradientCheck:
    """Blames a gradient only for what noise, truncation, a kink or rounding of x cannot explain.

    The error must also exceed the relative `tolerance` and the absolute `floor`.
    """

    def __init__(
        self,
        function: Callable[[Vector], float],
        point: Point,
        box: Box,
        tolerance: float = CHECK_TOLERANCE,
        floor: float = 0.0,
    ) -> None:
        self._function = function
        self._point = point
        self._box = box
        self._tolerance = tolerance
        self._floor = floor
        self._noise = noise_level(function, point.x, point.value, box)

    def everywhere(self, most_groups: int = MAX_GROUPS) -> list[Mismatch]:
        """The first few wrong entries. Each group of variables is checked along one direction."""
        direction = self._box.inward(self._point.x)
        movable, found = np.flatnonzero(direction), []
        for group in np.array_split(movable, np.clip(movable.size, 1, most_groups)):
            if group.size and (mismatch := self._search(direction, group)):
                found.append(mismatch)
                if len(found) == MAX_NAMED:
                    break
        return found

    def along(self, direction: Vector) -> Mismatch | None:
        """A wrong entry that shows in this direction. x + direction must lie in the box."""
        return self._search(direction, np.flatnonzero(direction))

    def _search(self, direction: Vector, group: Indices) -> Mismatch | None:
        """Halves the group at one difference a time, keeping the half with more of the error."""
        if (found := self._compare(direction, group)) is None:
            return None
        mismatch, step = found
        if group.size == 1:
            return mismatch
        error = mismatch.measured - mismatch.given
        while group.size > 1:
            first, second = np.array_split(group, 2)
            line, given = self._line(direction, first)
            part = line.slope(step, 2) - given
            group, error = (
                (first, part) if abs(part) >= abs(error - part) else (second, error - part)
            )
        named = self._compare(direction, group)
        return named[0] if named else mismatch

    def _line(self, direction: Vector, group: Indices) -> tuple[Line, float]:
        """The function along the group's part of the direction, and its given slope."""
        point, part = self._point, np.zeros_like(direction)
        part[group] = direction[group]
        line = Line.along(self._function, point.x, point.value, part, self._box)
        return line, dot(point.gradient, part)

    def _compare(self, direction: Vector, group: Indices) -> tuple[Mismatch, float] | None:
        """With the step of the difference that has shown it."""
        point, variable = self._point, int(group[0]) if group.size == 1 else None
        if variable is None:
            line, given = self._line(direction, group)
        else:
            line = Line.on_axis(self._function, point.x, point.value, variable, self._box)
            given = point.gradient.item(variable)
        slope = self._contradiction(line, given)
        return slope and (Mismatch(variable, given, slope.value), slope.step)

    def _contradiction(self, line: Line, given: float) -> Slope | None:
        """The measured slope, if it rules out the given one."""
        tolerance = self._tolerance
        accuracy = (tolerance * abs(given) + self._floor) / 10
        slope = line.best_slope(CENTRAL_STEP * line.unit, self._noise, accuracy, tolerance / 10)
        gap = abs(given - slope.value)
        # A one-sided slope shows how far a kink, or a small shift of x, could move the derivative.
        bend = abs(line.slope(slope.step, 1) - slope.value)
        allowed = tolerance * max(abs(given), abs(slope.value)) + 5 * slope.error + 2 * bend
        if not gap > allowed + self._floor:
            return None
        # Beside a pole, the given slope may hold only over a far shorter step.
        small_change = 1e-6 * abs(line.value) / gap
        for step in [*(slope.step * SHORTER_STEPS), min(small_change, slope.step)]:
            resolved = step >= line.resolution and step * gap > 100 * self._noise
            if resolved and abs(line.slope(float(step), 1) - given) < gap / 10:
                return None
        return slope


def wrong_gradient(mismatches: list[Mismatch], names: Names) -> StopSolve:
    details = " ".join(mismatch.describe("objective", names) for mismatch in mismatches)
    return StopSolve(Status.WRONG_GRADIENT, f"The gradient looks wrong. {details}")


def check_gradient(
    function: Callable[[Vector], float],
    point: Point,
    box: Box,
    names: Names,
    most_groups: int = MAX_GROUPS,
) -> None:
    """Stops the solve if the point's gradient is not that of the function."""
    if mismatches := GradientCheck(function, point, box).everywhere(most_groups):
        raise wrong_gradient(mismatches, names)


def check_jacobian(
    function: Callable[[Vector], Vector],
    transpose_product: Callable[[Vector], Vector],
    x: Vector,
    box: Box,
    names: Names,
    most_groups: int = MAX_GROUPS,
) -> None:
    """Stops the solve if v -> Jᵀv at x does not match the constraints' values."""
    values = function(x.copy())

    def check(rows: Indices) -> list[Mismatch]:
        weights = np.zeros(values.size)
        weights[rows] = 1 + np.sin(rows - rows[0]) / 2  # uneven, so that errors do not cancel
        point = Point(x, dot(weights, values), transpose_product(weights))
        weighted = GradientCheck(lambda probe: dot(weights, function(probe)), point, box)
        return weighted.everywhere(most_groups)

    def search(rows: Indices) -> None:
        mismatches = check(rows)
        if mismatches and rows.size == 1:
            detail = mismatches[0].describe(f"constraint {names.constraint(int(rows[0]))}", names)
            raise StopSolve(Status.WRONG_GRADIENT, f"The Jacobian looks wrong. {detail}")
        for half in np.array_split(rows, 2) if mismatches else ():
            search(half)

    if values.size:
        search(np.arange(values.size))
