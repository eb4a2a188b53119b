"""Looks for a way down from a stationary point, by the Hessian's inertia or a few probes."""

import math

import numpy as np

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.curvature.leftmost import leftmost_direction
from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.lanczos import least_ritz_pair
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.problem import Mask, Vector

# Lengths are in shares of each variable's size.
UNMOVED = 1e-6  # a variable that ends this near its start has not been explored
PROBE = 1e-4  # long enough to show in a gradient from differences
TRIALS = (1e-2, 1e-4)  # short, so as to leave by the nearest way down
INSIDE = (1e-2, 1.0)  # a product of many variables shows only far from their bounds
MAX_PROBES = 10  # Lanczos finds an extreme eigenvalue early
FEW_PROBES = 3  # after a descent among more variables, where symmetry is common and seldom harmful
EXPLORED = 0.1  # the weight in the first probe of a variable that the descent has moved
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
    return _along_curvature(oracle, box, point, start, free, sizes, hessian) or look_inside(
        oracle, box, point, free, sizes
    )


def look_inside(oracle: Oracle, box: Box, point: Point, free: Mask, sizes: Vector) -> Point | None:
    """A lower point off the bounds that are active with no multiplier.

    A product of such variables has no curvature there, and falls only if all of them move.
    """
    weak = free & ((point.x == box.lower) | (point.x == box.upper))
    for length in INSIDE if weak.any() else ():
        move = length * box.inward(point.x, sizes) * weak
        for _ in range(2):
            trial = oracle.evaluate(box.project(point.x + move))
            if _is_concave(point, trial):
                return trial
            if not trial.is_usable():
                break
            # Those that are pushed back to their bounds may hide the others' gain.
            kept = move * (trial.gradient * move < 0)
            if not kept.any() or np.array_equal(kept, move):
                break
            move = kept
    return None


def _along_curvature(
    oracle: Oracle,
    box: Box,
    point: Point,
    start: Vector,
    free: Mask,
    sizes: Vector,
    hessian: ObjectiveHessian | None,
) -> Point | None:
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
        first = box.inward(point.x, scales)
        if thorough:  # one step may also have landed exactly on a saddle in the others
            first[~suspects] *= EXPLORED
        else:
            first *= suspects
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
                return lower
    return None


def _least_curvature(
    oracle: Oracle, box: Box, point: Point, scales: Vector, first: Vector, probes: int
) -> Vector | None:
    """By Lanczos from the `first` move, as a rule in so many `probes`. None if all is convex."""
    # A probe may go either way, so variables on a bound first move clear of it.
    room = 2 * PROBE * scales
    x = box.project(np.clip(point.x, box.lower + room, box.upper - room))
    centre = point if np.array_equal(x, point.x) else oracle.evaluate(x)
    if not centre.is_usable():
        return None

    def times(vector: Vector) -> Vector:
        length = PROBE / largest(vector)
        probe = oracle.evaluate(box.project(x + length * scales * vector))
        if not probe.is_usable():
            return np.full_like(x, math.nan)
        return scales * (probe.gradient - centre.gradient) / length

    most = min(MAX_PROBES, int(np.count_nonzero(scales)))
    found = least_ritz_pair(times, first / np.where(scales > 0, scales, 1.0), most, probes)
    if found is None:
        return None
    curvatures, direction = found
    # A single curvature has no other to be compared with.
    if curvatures.size > 1 and curvatures[0] > FLAT * curvatures[-1]:
        return None
    # Beside a large value, a faint curvature shows only over a longer way.
    fall = -curvatures[0] / 2 * (TRIALS[0] / largest(direction)) ** 2
    stretch = math.sqrt(max(VISIBLE * abs(point.value) / fall, 1.0)) if fall > 0 else 1.0
    return stretch * scales * direction / largest(direction)


def _concave_step(oracle: Oracle, box: Box, point: Point, move: Vector) -> Point | None:
    x = box.project(point.x + move)
    if np.array_equal(x, point.x):
        return None
    return trial if _is_concave(point, trial := oracle.evaluate(x)) else None


def _is_concave(point: Point, trial: Point) -> bool:
    """Whether the trial's value and slope both lie below the tangent, as no convex one does."""
    step = trial.x - point.x
    slope = dot(point.gradient, step)
    lower = trial.value < point.value + min(slope, 0.0) - ROUNDING_LEVEL * abs(point.value)
    return lower and trial.is_usable() and dot(trial.gradient, step) < slope
