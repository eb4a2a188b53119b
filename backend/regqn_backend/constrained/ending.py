"""The last steps of a solved run, which put it exactly on its limits and gain cheap digits."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from regqn_backend.constrained.active_set import EXACT, active_set_steps
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.square import newton_steps
from regqn_backend.errors import StopSolve
from regqn_backend.linear.vectors import norm
from regqn_backend.run.iterate import Stride
from regqn_backend.status import Status

MAX_FINAL_STEPS = 4
FINAL_GAIN = 0.1  # a final step that leaves more of the error than this is the last
PATIENCE = 4  # setbacks in guessing the active set
MAX_FURTHER_STEPS = 8  # of the barrier method: two more cuts of its parameter
TOUCHING = 1e-7  # of a variable's size


def final_steps(
    parts: NewtonParts,
    point: Candidate,
    further: Iterator[Candidate],
    accepts: Callable[[Candidate], bool],
) -> Iterator[Candidate]:
    """Each passes the stopping test. `further` goes on with the method that has found the point."""
    for better in _newton_steps(parts, point, accepts):
        yield (point := better)
    if point.is_on_limits:
        return
    # A degenerate active set shows only at a smaller barrier.
    try:
        for candidate in filter(accepts, islice(further, MAX_FURTHER_STEPS)):
            yield (point := candidate)
            if point.is_on_limits:
                return
    except StopSolve as stop:
        if stop.status is not Status.INFEASIBLE:  # the method does not know that it has succeeded
            raise
    if (snapped := _snap(parts, point)) and accepts(snapped):
        yield snapped


def _newton_steps(
    parts: NewtonParts, point: Candidate, accepts: Callable[[Candidate], bool]
) -> Iterator[Candidate]:
    error = point.error_in(parts.scales)
    if not point.is_on_limits:
        steps = active_set_steps(parts, point, math.inf, PATIENCE)
    elif error <= EXACT:
        return
    elif parts.is_square:
        steps = newton_steps(parts, point.sample)
    else:
        steps = active_set_steps(parts, point, 1.0)
    for better in islice(steps, MAX_FINAL_STEPS):
        error, earlier = better.error_in(parts.scales), error
        if accepts(better):
            yield better
            if not EXACT < error <= FINAL_GAIN * earlier:
                return


def _snap(parts: NewtonParts, point: Candidate) -> Candidate | None:
    """Moves the variables that all but touch the bound that holds them onto it."""
    box = parts.model.box
    touching = box.gaps(point.x, point.gradient) <= TOUCHING * parts.scales.variables
    x = np.where(touching, np.where(point.gradient > 0, box.lower, box.upper), point.x)
    distance = norm(x - point.x)
    if not (distance and (sample := parts.model.evaluate(x)).is_usable()):
        return None
    return parts.judge.assess(sample, point.estimates, Stride(distance, 0.0))
