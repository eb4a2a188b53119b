"""Finds a point to start from when the function is not finite at the given one."""

import math
from collections.abc import Iterator

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.problem import Names, Vector

# Relative to each variable's size, or to its room if that is less. The first is well clear of a
# singularity, the second suits a narrow domain, and the last a start that is far outside it.
NUDGES = (1e-2, 1e-5, 1.0)


def nudge_start(oracle: Oracle, start: Point, box: Box) -> Point:
    """The start if it is usable, else the first usable point near it, else the start again."""
    if not start.is_usable():
        for x in neighbours(start.x, box):
            if (point := oracle.evaluate(x)).is_usable():
                return point
    return start


def neighbours(x: Vector, box: Box) -> Iterator[Vector]:
    inward = box.inward(x)
    on_bound = (x == box.lower) | (x == box.upper)
    # Variables on a bound are the likely cause, so at first they alone move. Then the others go
    # one way, the opposite way, and against each other.
    patterns = [np.zeros(x.size)] if on_bound.any() else []
    if not on_bound.all():
        alternating = np.resize([1.0, -1.0], x.size)
        patterns += [np.ones(x.size), -np.ones(x.size)]
        patterns += [alternating, -alternating] if x.size > 1 else []
    for nudge in NUDGES if inward.any() else ():
        for pattern in patterns:
            yield box.project(x + nudge * inward * np.where(on_bound, 1.0, pattern))


def describe_unusable(start: Point, names: Names) -> str:
    objective = f"objective {names.objective}".strip()
    if not math.isfinite(start.value):
        return f"The {objective} is not finite at the start, nor at the points tried near it."
    index = int(np.argmin(np.isfinite(start.gradient)))
    return (
        f"The gradient of the {objective} is not finite at the start: its entry for"
        f" {names.variable(index)} is {start.gradient[index]}."
    )
