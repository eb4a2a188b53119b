"""The last steps of a solved run: exactly onto its active bounds, with ordinary multipliers."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from regqn_backend.constrained.active_set import active_set_steps
from regqn_backend.constrained.context import Context
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.square import Damping, is_square, newton_steps
from regqn_backend.linear.vectors import largest, norm
from regqn_backend.run.iterate import LastStep

MAX_FINAL_STEPS = 4
EXACT = 1e-10  # a scaled error that no step needs to lower
FINAL_GAIN = 0.1  # a final step that leaves more of the error than this is the last
PATIENCE = 4  # setbacks in guessing the active set
MAX_FURTHER_STEPS = 6  # of the interior-point method
TOUCHING = 1e-7  # of a variable's size
ORDINARY = 1e3  # times the objective's gradient: the most that an ordinary multiplier's term is


def final_steps(
    context: Context, point: Candidate, further: Iterator[Candidate]
) -> Iterator[Candidate]:
    """Each passes the stopping test. `further` goes on with the method that has found the point."""
    accepts = context.test.accepts
    if not point.is_on_bounds and (snapped := _snap(context, point)) and accepts(snapped):
        yield (point := snapped)
    for better in _newton_steps(context, point):
        yield (point := better)
    if not point.is_on_bounds:
        # A degenerate active set shows only at a smaller barrier.
        for candidate in filter(accepts, islice(further, MAX_FURTHER_STEPS)):
            yield (point := candidate)
            if point.is_on_bounds:
                break
        if not point.is_on_bounds and (snapped := _snap(context, point)) and accepts(snapped):
            yield (point := snapped)
    if _has_large_multipliers(context, point):
        yield from _with_least_multipliers(context, point)


def _newton_steps(context: Context, point: Candidate) -> Iterator[Candidate]:
    error = point.error_in(context.scales)
    if not point.is_on_bounds:
        steps = active_set_steps(context, context.system, point, math.inf, PATIENCE)
    elif error <= EXACT:
        return
    elif is_square(context.model):
        steps = newton_steps(context, point.sample, Damping.NEXT_STEP)
    else:
        steps = active_set_steps(context, context.system, point, 1.0)
    for better in islice(steps, MAX_FINAL_STEPS):
        error, earlier = better.error_in(context.scales), error
        if context.test.accepts(better):
            yield better
            if not EXACT < error <= FINAL_GAIN * earlier:
                return


def _snap(context: Context, point: Candidate) -> Candidate | None:
    """Moves the variables that all but touch the bound that holds them onto it."""
    box, scales = context.model.box, context.scales
    gaps = box.gaps(point.x, point.gradient) / scales.variables
    is_held = np.abs(point.gradient) * scales.variables / scales.objective > gaps
    x = np.where(
        is_held & (gaps <= TOUCHING), np.where(point.gradient > 0, box.lower, box.upper), point.x
    )
    distance = norm(x - point.x)
    if not (distance and (sample := context.model.evaluate(x)).is_usable()):
        return None
    snapped = context.judge.assess(sample, point.estimates, LastStep(distance, 0.0))
    snapped.sides, snapped.is_on_bounds = point.sides, True
    return snapped


def _has_large_multipliers(context: Context, point: Candidate) -> bool:
    scales = context.scales
    own = max(scales.objective, largest(point.objective.gradient * scales.variables))
    return largest(point.multipliers * scales.constraints) > ORDINARY * own


def _with_least_multipliers(context: Context, point: Candidate) -> Iterator[Candidate]:
    """From multipliers of 0, a regularized step finds those of least norm on the active set."""
    bare = replace(context.judge.assess_bare(point.sample), sides=point.sides)
    scales = context.scales
    steps = context.if_successful(
        active_set_steps(context, context.system, bare, patience=PATIENCE)
    )
    if (
        steps
        and largest(steps[-1].multipliers * scales.constraints)
        < largest(point.multipliers * scales.constraints) / 2
    ):
        yield steps[-1]
