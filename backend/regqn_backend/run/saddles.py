"""Looks for a way down from a stationary point, by the Hessian's inertia or a few probes."""

import math

import numpy as np

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.curvature.leftmost import leftmost_direction
from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import dot, largest, norm
from regqn_backend.problem import Mask, Vector

# Lengths are in shares of each variable's size.
UNMOVED = 1e-6  # a variable that ends this near its start has not been explored
PROBE = 1e-4  # long enough to show in a gradient from differences
TRIALS = (1e-2, 1e-4)  # short, so as to leave by the nearest way down
GROWTH, MAX_GROWTHS = 4.0, 8  # enough for a variable at 0 whose size was only a guess
MAX_PROBES = 10  # Lanczos finds an extreme eigenvalue early
FEW_PROBES = 3  # after a descent among more variables, where symmetry is common and seldom harmful
FALLING = 2 / 3  # a probe that cuts the least curvature to this share gives cause for another
VISIBLE = 100 * ROUNDING_LEVEL  # the least share of the value that a trial should gain
FLAT = 1e-6  # of the largest curvature: with less, higher derivatives decide


def unexplored(start: Vector, x: Vector, sizes: Vector) -> Mask:
    """The variables that have not moved, and those that began as twins and still are.

    Descent ends on a saddle only from a start that is stationary or symmetric in some way.
    """
    near = UNMOVED * sizes
    suspects = np.abs(x - start) <= near
    order = np.lexsort((np.abs(x), np.abs(start)))
    twins = (np.diff(np.abs(start[order])) == 0) & (np.diff(np.abs(x[order])) <= near[order][1:])
    suspects[order[1:][twins]] = True  # all but one of each family, so that a move parts them
    return suspects


def leave_saddle(
    oracle: Oracle,
    box: Box,
    point: Point,
    start: Vector,
    free: Mask,
    sizes: Vector,
    hessian: ObjectiveHessian | None = None,
) -> Point | None:
    """A lower point along the direction of least curvature among the free variables."""
    suspects = unexplored(start, point.x, sizes) & free
    is_suspect = bool(suspects.any())
    upper = hessian and hessian.near(point, sizes, PROBE if is_suspect else TRIALS[0])
    if hessian and hessian.is_ready and is_suspect and not upper:
        upper = hessian.at(point, sizes)
    if not (is_suspect or upper):
        return None
    scales = np.minimum(sizes, box.upper - box.lower) * free
    thorough = np.count_nonzero(free) <= MAX_PROBES or np.array_equal(start, point.x)
    if hessian and upper and (analysis := hessian.analysis(upper.pattern)):
        # A descent has been along the flat directions, unless it left some unexplored.
        first = leftmost_direction(analysis, upper, scales, FLAT if is_suspect else -FLAT)
    else:
        first = suspects * box.inward(point.x, scales)
        if not thorough:
            # The descent has moved twins together. What it has not tried is to move them apart.
            has_moved = np.abs(point.x - start) > UNMOVED * sizes
            first[has_moved & (np.random.default_rng(0).random(first.size) < 0.5)] *= -1
    if first is None or not first.any():
        return None
    probes = MAX_PROBES if thorough else FEW_PROBES
    direction = _least_curvature(oracle, box, point, scales, first, probes)
    if direction is None:
        return None
    if dot(point.gradient, direction) > 0:
        direction = -direction
    for length in TRIALS:
        for move in (length * direction, -length * direction):
            if lower := _concave_step(oracle, box, point, move):
                return _extend(oracle, box, lower, move)
    return None


def _least_curvature(
    oracle: Oracle, box: Box, point: Point, scales: Vector, first: Vector, probes: int
) -> Vector | None:
    """By Lanczos from the `first` move. None if all that it meets is convex.

    It goes beyond this many `probes` only while the least curvature falls fast, or is negative.
    """
    # A probe may go either way, so variables on a bound first move clear of it.
    room = 2 * PROBE * scales
    x = box.project(np.clip(point.x, box.lower + room, box.upper - room))
    centre = point if np.array_equal(x, point.x) else oracle.evaluate(x)
    if not centre.is_usable():
        return None
    vector = first / np.where(scales > 0, scales, 1.0)
    basis: list[Vector] = []
    images: list[Vector] = []
    curvatures = vectors = np.empty(0)
    for count in range(1, min(MAX_PROBES, int(np.count_nonzero(scales))) + 1):
        before = norm(vector)
        for earlier in basis + basis:  # twice is enough for orthogonality
            vector = vector - dot(earlier, vector) * earlier
        if not norm(vector) > FLAT * before:
            break  # the Hessian maps the basis into itself
        vector = vector / norm(vector)
        length = PROBE / largest(vector)
        probe = oracle.evaluate(box.project(x + length * scales * vector))
        if not probe.is_usable():
            break
        basis.append(vector)
        images.append(vector := scales * (probe.gradient - centre.gradient) / length)
        projected = np.array([[dot(left, right) for left in basis] for right in images])
        if not np.isfinite(projected).all():
            return None
        earlier_least = curvatures.min(initial=math.inf)
        curvatures, vectors = np.linalg.eigh(projected + projected.T)
        if count >= probes and curvatures[0] > FALLING * abs(earlier_least):
            break
    if not basis:
        return None
    # A single curvature has no other to be compared with.
    if len(basis) > 1 and curvatures[0] > FLAT * curvatures[-1]:
        return None
    direction = vectors[:, 0] @ np.array(basis)
    # Beside a large value, a faint curvature shows only over a longer way.
    fall = -curvatures[0] / 4 * (TRIALS[0] / largest(direction)) ** 2
    stretch = math.sqrt(max(VISIBLE * abs(point.value) / fall, 1.0)) if fall > 0 else 1.0
    return stretch * scales * direction / largest(direction)


def _concave_step(oracle: Oracle, box: Box, point: Point, move: Vector) -> Point | None:
    """The trial, if its value and its slope both lie below the tangent, as no convex one does."""
    x = box.project(point.x + move)
    step = x - point.x
    if not step.any():
        return None
    slope, trial = dot(point.gradient, step), oracle.evaluate(x)
    lower = trial.value < point.value + min(slope, 0.0) - ROUNDING_LEVEL * abs(point.value)
    return trial if lower and trial.is_usable() and dot(trial.gradient, step) < slope else None


def _extend(oracle: Oracle, box: Box, point: Point, move: Vector) -> Point:
    """Goes on while the way steepens, so that the descent does not begin on a plateau."""
    for _ in range(MAX_GROWTHS):
        move = GROWTH * move
        if (further := _concave_step(oracle, box, point, move)) is None:
            break
        point = further
    return point
