"""Newton's steps on a guessed active set. They end a run on its bounds, and begin a warm one."""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np

from regqn_backend.constrained.context import Context
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.standard_form.kkt import HUGE, KktSystem
from regqn_backend.linear.vectors import all_finite, norm
from regqn_backend.problem import Mask, Vector
from regqn_backend.run.iterate import LastStep

MAX_GUESSES = 8  # of the active set in one step, each a factorization
SLACK = 1e-13  # scaled; without it, rounding makes a degenerate bound flip for ever
ROUNDED_MULTIPLIER = 1e-12  # likewise
WEAK = 1e-7  # a bound whose scaled multiplier is below this does not hold anything
CONTRACTION = 0.7  # of the error: a step that leaves more shows that this is not Newton's region
# Scaled δ_w and δ_c. A wrong guess can make the matrix singular, and the signs of the regularized
# solution then show what to change.
REGULARIZATION = 1e-10

# Of the variables and then the constraints: −1 at the lower bound, 1 at the upper, and else 0
Sides: TypeAlias = Vector


class Answer(NamedTuple):
    """The solution of the quadratic model, scaled."""

    z: Vector
    multipliers: Vector
    sides: Sides
    is_strict: bool  # every active bound holds something, and the inertia can be trusted


def active_set_steps(
    context: Context,
    system: KktSystem,
    start: Candidate,
    allowance: float = CONTRACTION,
    patience: int = 0,
) -> Iterator[Candidate]:
    """Ends when a step fails to cut the error. The first may leave `allowance` times it."""
    form, current, error = system.form, start, start.error_in(context.scales)
    while error and (answer := _solve_quadratic(system, current, patience)):
        sample = form.model.evaluate(form.user_x(answer.z))
        if not sample.is_usable():
            return
        last_step = LastStep(norm(sample.x - current.x), 0.0)
        trial = context.judge.assess(sample, form.user_multipliers(answer.multipliers), last_step)
        if not (reached := trial.error_in(context.scales)) < allowance * error:
            return
        trial.sides, trial.is_on_bounds = answer.sides.view, True
        trial.is_convex = answer.is_strict and system.hessian.upper is not None
        yield trial
        current, error, allowance = trial, reached, CONTRACTION


def _solve_quadratic(system: KktSystem, origin: Candidate, patience: int) -> Answer | None:
    """The primal-dual active set method. None if it finds no minimum of the quadratic model.

    A setback is a guess that needs no fewer changes than an earlier one. After one, bounds are
    released singly, and after more than `patience` it gives up.
    """
    form, sample, size = system.form, origin.sample, system.form.size
    system.load(sample, form.hessians.at(sample, origin.estimates))
    is_known = origin.estimates is origin.multipliers
    gradient = origin.gradient if is_known else sample.lagrangian_gradient(origin.estimates)
    gradient, estimates = form.scaled_gradient(gradient), form.scaled_multipliers(origin.estimates)
    z, lower, upper = form.stacked(sample), form.all_lower, form.all_upper
    below, above, is_equality = lower - z, upper - z, lower == upper
    if origin.sides is None:  # a bound is active if its multiplier outweighs its gap
        forces = np.concatenate([-gradient, estimates])
        sides = (forces > above) * 1.0 - (forces < below)
    else:
        sides = origin.sides()
    sides = np.where(is_equality, 1.0, sides)
    is_variable = np.arange(z.size) < size
    signs = 2.0 * is_variable - 1

    fewest, setbacks = z.size + 1, 0
    holding = np.empty(0)  # the latest multipliers, of which none has the wrong sign
    for _ in range(MAX_GUESSES + patience):
        active = sides != 0
        unknown = active != is_variable  # a free variable's step, an active constraint's multiplier
        system.factor(signs * np.where(unknown, REGULARIZATION, HUGE))
        # The move is the step and then the multipliers' change, of which the sides fix some.
        targets = np.where(sides > 0, above, np.where(active, below, 0.0))
        move = np.concatenate([targets[:size], estimates * (unknown[size:] - 1.0)])
        targets[:size] = -gradient
        right = (targets - system.times(move)) * unknown
        solution = system.solver.solve(right)  # an inexact one will do, as the step is judged
        if not all_finite(solution):
            return None
        move += solution * unknown
        step, multipliers = move[:size], estimates + move[size:]

        image = system.times(move)
        forces = np.concatenate([-gradient - image[:size], multipliers]) * sides
        forces[is_equality] = HUGE
        image[:size] = step
        crossed = (np.maximum(image - above, below - image) > SLACK) > active
        released = forces < -ROUNDED_MULTIPLIER
        changes = int(np.count_nonzero(crossed | released))
        if not changes:
            if not system.has_right_inertia():
                return None
            reached = np.where(sides > 0, upper, np.where(active, lower, z + image))
            is_strict = system.solver.is_reliable and not (active & (forces <= WEAK)).any()
            return Answer(reached, multipliers * (forces[size:] > 0), sides, is_strict)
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
    """Moves toward the new multipliers until one vanishes, as in Lawson and Hanson's NNLS.

    The dual of a convex model then never falls, so the guesses cannot cycle.
    """
    shares = np.where(pulling, holding / (holding - forces), np.inf)
    first = shares.min()
    return holding + first * (forces - holding), shares <= first
