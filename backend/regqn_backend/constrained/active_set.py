"""Newton's steps on a guessed active set. They end a run on its limits, and begin a warm one."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from regqn_backend.constrained.kkt import HUGE
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.linear.vectors import all_finite, largest, norm
from regqn_backend.problem import Mask, Vector
from regqn_backend.run.iterate import Stride

MAX_GUESSES = 8  # of the active set in one step, each a factorization
EXACT = 1e-11  # a scaled error that no step needs to lower
NEARBY = 1e-3  # in the variables' sizes
SLACK = 1e-13  # relative; without it, rounding makes a degenerate limit flip for ever
ROUNDED_FORCE = 1e-12  # likewise
WEAK = 1e-7  # a limit whose scaled force is below this does not hold anything
CONTRACTION = 0.7  # of the error: a step that leaves more shows that this is not Newton's region
FAST = 0.3  # and one that leaves more than this may be inaccurate
ROUGH = 1e-4  # below this scaled error, a hasty step needs refined solutions to end the run
NEAR_END = 1e-5  # a scaled error at which the run may stop, and so needs to know the inertia

Sides: TypeAlias = Vector  # of x and then the rows: −1 at the lower limit, 1 at the upper, else 0


class Answer(NamedTuple):
    step: Vector
    multipliers: Vector
    sides: Sides
    is_strict: bool  # every active limit holds something


def active_set_steps(
    parts: NewtonParts,
    start: Candidate,
    allowance: float = CONTRACTION,
    patience: int = 1,
    is_hasty: bool = False,
) -> Iterator[Candidate]:
    """Ends when a step fails to cut the error. The first may leave `allowance` of it.

    Hasty steps trust the inertia and the factors' accuracy, for as long as they converge fast.
    """
    system, current, error = parts.system, start, start.error_in(parts.scales)
    while error:
        answer = _solve_quadratic(parts, current, error, patience, is_hasty)
        trial = answer and _take(parts, current, answer)
        reached = trial.error_in(parts.scales) if trial else np.inf
        if not (answer and trial and reached < allowance * error):
            if not is_hasty or (answer is None and system.has_right_inertia()):
                return
            is_hasty, system.face = False, None
            continue
        trial.is_convex = reached <= NEAR_END and answer.is_strict and system.has_shown_convexity
        yield trial
        is_hasty = is_hasty and (current is start or reached < FAST * error)
        current, error, allowance = trial, reached, CONTRACTION


def _take(parts: NewtonParts, origin: Candidate, answer: Answer) -> Candidate | None:
    box = parts.model.box
    x, sides = box.project(origin.x + answer.step), answer.sides[: parts.limits.size]
    if parts.limits.count:
        x = np.where(sides > 0, box.upper, np.where(sides < 0, box.lower, x))
    if not (sample := parts.model.evaluate(x)).is_usable():
        return None
    trial = parts.judge.assess(sample, answer.multipliers, Stride(norm(x - origin.x), 0.0))
    trial.sides, trial.is_on_limits = answer.sides.view, True
    return trial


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
    parts: NewtonParts, origin: Candidate, error: float, patience: int, is_hasty: bool
) -> Answer | None:
    """The primal-dual active set method on the quadratic model.

    A setback is a guess that needs no fewer changes than an earlier one. After one, limits are
    released singly, and after more than `patience` it gives up.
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
    fewest, setbacks, is_rough = z.size + 1, 0, is_hasty
    must_refine = False  # once rough guesses have failed, or have settled and may be overruled
    holding = np.empty(0)  # the latest forces, of which none pulls
    for _ in range(MAX_GUESSES + patience + 1):
        active = sides != 0
        unknown = active != limits.is_variable  # a free variable's step, an active row's multiplier
        huge = HUGE * ~unknown
        if is_rough and not is_factored:
            system.guess(huge[:size], huge[size:])
        elif not (is_factored or system.factor(huge[:size], huge[size:])):
            return None
        # The move is the step and then the multipliers' change, of which the sides fix some.
        targets = np.where(sides > 0, above, np.where(active, below, 0.0))
        move = np.concatenate([targets[:size], estimates * (unknown[size:] - 1.0)])
        targets[:size] = -gradient
        right = (targets - system.times(move)) * unknown
        solution: Vector | None
        if is_rough:
            refines = is_hasty and error < ROUGH and fewest > z.size
            solution = system.solve(right) if refines else system.solve_roughly(right)
            if solution is None:
                is_rough, is_factored, must_refine = False, False, True
                continue
        else:
            solution = system.solve_first(right, largest(right[size:] / scales.rows))
        if solution is None or not all_finite(solution):
            return None
        system.face = system.face or (sample.x, sides)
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
        if not changes and is_rough and not is_hasty:
            is_rough, is_factored, must_refine = False, system.has_right_inertia(), True
            continue
        if not changes:
            is_strict = not np.count_nonzero(active & (forces <= WEAK * scales.objective))
            return Answer(step, multipliers * (forces[size:] > 0), sides, is_strict)
        is_rough, is_factored = not (system.shift or must_refine), False
        setbacks += changes >= fewest
        if setbacks > patience:
            break
        if setbacks and released.any():
            holding, released = _release_first(holding, forces, released)
            crossed[:] = False
        else:
            holding = np.maximum(forces, 0.0)
        fewest = min(fewest, changes)
        sides = np.where(crossed, np.sign(image - below), sides * ~released)
    return None


def _release_first(holding: Vector, forces: Vector, pulling: Mask) -> tuple[Vector, Mask]:
    """Moves toward the new forces until one vanishes, as in Lawson and Hanson's NNLS.

    The dual of a convex model then never falls, so the guesses cannot cycle.
    """
    shares = np.where(pulling, holding / (holding - forces), np.inf)
    first = shares.min()
    return holding + first * (forces - holding), shares <= first
