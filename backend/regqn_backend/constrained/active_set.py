"""Newton's steps on a guessed active set. They end a run on its limits, and begin a warm one."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from regqn_backend.constrained.kkt import HUGE
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.linear.vectors import all_finite, largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import Stride

MAX_GUESSES = 8  # of the active set in one step, each a factorization
EXACT = 1e-11  # a scaled error that no step needs to lower
NEARBY = 1e-3  # in the variables' sizes
SLACK = 1e-13  # relative; without it, rounding makes a degenerate limit flip for ever
ROUNDED_FORCE = 1e-12  # likewise
WEAK = 1e-7  # a limit whose scaled force is below this does not hold anything
CONTRACTION = 0.7  # of the error: a step that leaves more shows that this is not Newton's region

Sides: TypeAlias = Vector  # of x and then the rows: −1 at the lower limit, 1 at the upper, else 0


class Answer(NamedTuple):
    step: Vector
    multipliers: Vector
    sides: Sides
    is_strict: bool  # every active limit holds something


def active_set_steps(
    parts: NewtonParts, start: Candidate, allowance: float = CONTRACTION, patience: int = 1
) -> Iterator[Candidate]:
    """Ends when a step fails to cut the error. The first may leave `allowance` of it."""
    scales, box, size = parts.scales, parts.model.box, parts.limits.size
    current, error = start, start.error_in(scales)
    while error:
        if (answer := _solve_quadratic(parts, current, error, patience)) is None:
            return
        x, sides = box.project(current.x + answer.step), answer.sides[:size]
        if parts.limits.count:
            x = np.where(sides > 0, box.upper, np.where(sides < 0, box.lower, x))
        if not (trial := parts.model.evaluate(x)).is_usable():
            return
        current = parts.judge.assess(trial, answer.multipliers, Stride(norm(x - current.x), 0.0))
        current.sides, current.is_on_limits = answer.sides.view, True
        current.is_convex = answer.is_strict and parts.system.has_shown_convexity
        error, allowed = current.error_in(scales), allowance * error
        if not error < allowed:
            return
        yield current
        allowance = CONTRACTION


def _guess(parts: NewtonParts, point: Candidate) -> Sides:
    """Unless the method knows better, a limit is active if its force outweighs its distance."""
    limits, scales = parts.limits, parts.scales
    if point.sides is not None:
        sides = point.sides()
    else:
        z = np.concatenate([point.x, point.sample.values])
        forces = np.concatenate([-point.gradient, point.estimates])
        reached = z + forces * scales.both * scales.both / scales.objective
        sides = (reached > limits.upper) * 1.0 - (reached < limits.lower)
    return np.where(limits.movable, sides, 1.0)


def _factors_serve(parts: NewtonParts, point: Candidate, sides: Sides, error: float) -> bool:
    """Factors from a distance d cut the error by about d, which may be all that is left to do."""
    if (face := parts.system.face) is None or parts.system.hessian.upper is None:
        return False
    distance = largest((point.x - face[0]) / parts.scales.variables)
    return distance * error <= EXACT and distance <= NEARBY and not largest(sides - face[1])


def _solve_quadratic(
    parts: NewtonParts, origin: Candidate, error: float, patience: int
) -> Answer | None:
    """The primal-dual active set method on the quadratic model.

    It gives up after `patience` setbacks: guesses that need no fewer changes than an earlier one.
    """
    limits, system, scales, size = parts.limits, parts.system, parts.scales, parts.limits.size
    sample, estimates, sides = origin.sample, origin.estimates, _guess(parts, origin)
    is_factored = _factors_serve(parts, origin, sides, error)
    if not is_factored:
        system.load(sample, estimates, scales)
    z = np.concatenate([sample.x, sample.values])
    below, above = limits.lower - z, limits.upper - z
    known = estimates is origin.multipliers
    gradient = origin.gradient if known else sample.lagrangian_gradient(estimates)
    fewest, setbacks, is_rough = z.size + 1, 0, False
    for _ in range(MAX_GUESSES + patience + 1):
        active = sides != 0
        unknown = active != limits.is_variable  # a free variable's step, an active row's multiplier
        huge = HUGE * ~unknown
        if not (is_factored or is_rough or system.factor(huge[:size], huge[size:])):
            return None
        # The move is the step and then the multipliers' change, of which the sides fix some.
        targets = np.where(sides > 0, above, np.where(active, below, 0.0))
        move = np.concatenate([targets[:size], estimates * (unknown[size:] - 1.0)])
        targets[:size] = -gradient
        right = (targets - system.times(move)) * unknown
        solution: Vector | None
        if is_rough:
            solution = system.guess(huge[:size], huge[size:], right)
        else:
            solution = system.solve_first(right, largest(right[size:] / scales.rows))
            system.face = system.face or (sample.x, sides)
        if solution is None or not all_finite(solution):
            return None
        move += solution * unknown
        step, multipliers = move[:size], estimates + move[size:]
        if not limits.count:
            return Answer(step, multipliers, sides, True)

        image = system.times(move)
        forces = np.concatenate([-gradient - image[:size], multipliers]) * sides * scales.both
        forces += limits.held
        image[:size] = step
        excess = np.maximum(image - above, below - image) / scales.both
        crossed, released = (excess > SLACK) > active, forces < -ROUNDED_FORCE * scales.objective
        changes = int(np.count_nonzero(crossed | released))
        if not changes and is_rough:
            is_rough, is_factored = False, system.confirms_guess()
            continue
        if not changes:
            is_strict = not np.count_nonzero(active & (forces <= WEAK * scales.objective))
            return Answer(step, multipliers * (forces[size:] > 0), sides, is_strict)
        is_rough, is_factored = not system.shift, False
        setbacks += changes >= fewest
        if setbacks > patience:
            break
        if setbacks:  # holding all that have crossed can ask more than the variables can give
            crossed &= excess >= excess.max(where=crossed, initial=0.0)
        fewest = min(fewest, changes)
        sides = np.where(crossed, np.where(image > above, 1.0, -1.0), sides * ~released)
    return None
