"""Finds out why no step from a point helps, for any `Oracle`."""

import math
from itertools import pairwise

import numpy as np

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.derivative_check import GradientCheck, Mismatch, wrong_gradient
from regqn_backend.evaluation.noise import NOISE_BAND
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.loop import Move
from regqn_backend.problem import Names, Vector
from regqn_backend.run.gradient_terms import Segment
from regqn_backend.status import Status

# Of the probes, relative to the size of x. A smooth change grows a hundredfold from each to the
# next, which a jump does not.
DISTANCES = (1e-10, 1e-8, 1e-6, 1e-4)
THROUGH_NOISE = (1e-2, 3e-3)  # of each size: far enough for values in single precision to differ
BLAME_TOLERANCE = 1e-2  # a gradient with less error than this would not have stopped a run


def diagnose_stall(
    oracle: Oracle,
    point: Point,
    box: Box,
    names: Names,
    difference_error: float | None = None,
    noise: float = 0.0,
    is_symbolic: bool = False,
) -> None:
    """Stops the solve if the cause is the edge of the domain, a kink or a wrong gradient.

    If it returns, what is left is rounding or noise. Give `difference_error` if the gradient comes
    from differences, and so cannot be the user's mistake; and `noise` if an exact one is known to
    be off by that much. A symbolic model's gradient is never blamed.
    """
    downhill = -box.free_gradient(point.x, point.gradient)
    if not downhill.any():
        return
    direction = _unit_move(point.x, downhill, box)
    probes = _probes(oracle, point, direction, box)
    usable = [probe.is_usable() for probe in probes]
    if all(usable):
        least = box.optimality(point.x, point.gradient) / 2 + 10 * (difference_error or noise)
        _check_kink([point, *probes], least, names)
    if difference_error is None and not is_symbolic:
        check_direction(oracle, point, direction, box, names, noise)
    # A pair of probes, as one alone may be a passing failure.
    for index, pair in enumerate(pairwise(usable)):
        if not any(pair):
            raise _edge(oracle, point, probes[index + 1], names)


def diagnose_kink(oracle: Oracle, point: Point, box: Box, names: Names) -> None:
    """The part of `diagnose_stall` that stops the solve at a kink."""
    downhill = -box.free_gradient(point.x, point.gradient)
    if downhill.any():
        probes = _probes(oracle, point, _unit_move(point.x, downhill, box), box)
        if all(probe.is_usable() for probe in probes):
            _check_kink([point, *probes], box.optimality(point.x, point.gradient) / 2, names)


def _probes(oracle: Oracle, point: Point, direction: Vector, box: Box) -> list[Point]:
    return [oracle.evaluate(box.project(point.x + length * direction)) for length in DISTANCES]


def check_last_step(
    oracle: Oracle, previous_value: float, move: Move, box: Box, names: Names, floor: float
) -> None:
    """Stops the solve if the values deny the gradient at the end of a step.

    It evaluates nothing if the step's decrease agrees with the trapezoidal rule. An error in
    the gradient below `floor` is let pass.
    """
    point, proposal = move.point, move.proposal
    expected = (proposal.slope + dot(point.gradient, proposal.step)) / 2
    if Segment(previous_value, point.value, expected, proposal.length).denies_gradient(floor):
        # Backward, as that side is known to lie in the box and in the domain.
        direction = -proposal.step * box.free(point.x, point.gradient)
        check_direction(oracle, point, direction, box, names, floor)


def check_through_noise(
    oracle: Oracle, point: Point, sizes: Vector, noise: float, box: Box, names: Names, floor: float
) -> None:
    """As `check_last_step`, where noise hides short steps: over long ones, by Simpson's rule.

    Noise and bends can fake one mismatch. A wrong gradient shows the same at every length.
    """
    direction = box.inward(point.x, sizes) * box.free(point.x, point.gradient)
    given, errors = dot(point.gradient, direction), []
    if not direction.any():
        return
    for length in THROUGH_NOISE:
        middle = oracle.evaluate(box.project(point.x + length / 2 * direction))
        end = oracle.evaluate(box.project(point.x + length * direction))
        if not (middle.is_usable() and end.is_usable()):
            return
        second, last = dot(middle.gradient, direction), dot(end.gradient, direction)
        errors.append((end.value - point.value) / length - (given + 4 * second + last) / 6)
        truncation = abs(given - 2 * second + last) / 3
        blur = (NOISE_BAND * noise + ROUNDING_LEVEL * abs(point.value)) / length
        if not abs(errors[-1]) > truncation + blur + floor * np.abs(direction).sum():
            return
    if abs(errors[0] - errors[1]) < abs(errors[0]) / 4:
        raise wrong_gradient([Mismatch(None, given, given + errors[0])], names)


def check_direction(
    oracle: Oracle, point: Point, direction: Vector, box: Box, names: Names, floor: float = 0.0
) -> None:
    """Stops the solve if the gradient is clearly wrong in this direction, by more than `floor`."""
    if not direction.any():
        return
    check = GradientCheck(lambda x: oracle.evaluate(x).value, point, box, BLAME_TOLERANCE, floor)
    if mismatch := check.along(_unit_move(point.x, direction, box)):
        raise wrong_gradient([mismatch], names)


def _unit_move(x: Vector, direction: Vector, box: Box) -> Vector:
    unit = direction / largest(direction)
    return box.fit(x, unit * max(1.0, largest(unit * x)))


def _check_kink(points: list[Point], least_jump: float, names: Names) -> None:
    """A smooth gradient changes in proportion to the distance. At a kink it jumps, then rests."""
    changes = [far.gradient - near.gradient for near, far in pairwise(points)]
    for jump, following in pairwise(changes):
        if largest(jump) > max(10 * largest(following), least_jump):
            name = names.variable(int(np.abs(jump).argmax()))
            raise StopSolve(
                Status.STALLED,
                f"The objective has a kink here: its derivative in {name} jumps by"
                f" {largest(jump):.3g}. The point may be a minimum that no gradient can confirm."
                " Smooth the model, or state the kink by constraints.",
            )


def _edge(oracle: Oracle, point: Point, beyond: Point, names: Names) -> StopSolve:
    """Bisects the variables for the one whose move leaves the domain."""
    moved = np.flatnonzero(beyond.x != point.x)
    inside, outside = 0, moved.size  # how many of them can move
    while outside - inside > 1:
        middle, x = (inside + outside) // 2, point.x.copy()
        x[moved[:middle]] = beyond.x[moved[:middle]]
        inside, outside = (middle, outside) if oracle.evaluate(x).is_usable() else (inside, middle)
    index = int(moved[inside])
    way = "above" if beyond.x[index] > point.x[index] else "below"
    where = f"when {names.variable(index)} goes {way} {point.x[index]:.6g}"
    if beyond.value == -math.inf:
        return StopSolve(Status.UNBOUNDED, f"The objective is infinite {where}.")
    noun = "gradient" if math.isfinite(beyond.value) else "objective"
    return StopSolve(
        Status.NOT_FINITE,
        f"The way downhill leaves the model's domain: the {noun} is not finite {where}.",
    )
