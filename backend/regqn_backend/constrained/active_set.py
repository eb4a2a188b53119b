"""Newton's method on a guessed active set. It begins a run from a good start, and ends any."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.kkt import HUGE
from regqn_backend.kernels.active_set import guess_changes, guess_system
from regqn_backend.linear.vectors import largest, norm
from regqn_backend.problem import Mask, Vector
from regqn_backend.run.iterate import LastStep

MAX_GUESSES = 8  # of the active set in one step, each a factorization
SLACK = 1e-13  # scaled; without it, rounding makes a degenerate bound flip for ever
ROUNDED_MULTIPLIER = 1e-12  # likewise
WEAK = 1e-7  # a bound whose scaled multiplier is below this does not hold anything
CONTRACTION = 0.7  # of the error: a step that leaves more shows that this is not Newton's region
FARTHEST = 1e4  # in sizes: only the regularization has ended a longer step
# Scaled δ_w and δ_c. A wrong guess can make the matrix singular, and the signs of the regularized
# solution then show what to change.
REGULARIZATION = 1e-10

MAX_FINAL_STEPS, FINAL_PATIENCE = 4, 4
EXACT = 1e-10  # a KKT error that no step needs to lower
FINAL_GAIN = 0.1  # a final step that leaves more of the error than this is the last
TOUCHING = 1e-7  # of a variable's size
ORDINARY = 1e3  # times the objective's gradient: the most that an ordinary multiplier's term is


@dataclass(slots=True)
class NewtonStep:
    """The solution of the quadratic model, scaled."""

    z: Vector
    multipliers: Vector
    sides: (
        Vector  # of the variables and then the constraints: −1 at the lower bound, 1 at the upper
    )
    is_strict: bool  # every active bound holds something, and the inertia can be trusted


def active_set_steps(
    form: StandardForm,
    start: ConstrainedIterate,
    allowance: float = CONTRACTION,
    patience: int = 0,
) -> Steps:
    """Ends when a step fails to cut the KKT error. The first may leave `allowance` times it.

    It ends at the best point. `patience` is as in `_solve_quadratic`.
    """
    current, error = start, (first_error := start.kkt_error(form.scales))
    while error and (step := _solve_quadratic(form, current, patience)):
        if not (evaluation := form.evaluate(step.z)).is_usable():
            break
        last_step = LastStep(norm(evaluation.x - current.evaluation.x), 0.0)
        if last_step.length > FARTHEST * norm(form.scales.sizes(current.evaluation.x)):
            break
        multipliers = step.multipliers * form.multiplier_units
        trial = form.conditions.iterate(evaluation, multipliers, last_step)
        if not (reached := trial.kkt_error(form.scales)) < allowance * error:
            break
        trial.sides, trial.is_on_bounds = step.sides.view, True
        trial.convex_at = current.evaluation.x if step.is_strict else None
        yield trial
        current, error, allowance = trial, reached, CONTRACTION
    return Ending(Reason.DROPPED, current if error < first_error else start)


def _solve_quadratic(
    form: StandardForm, origin: ConstrainedIterate, patience: int
) -> NewtonStep | None:
    """The primal-dual active set method. None if it finds no minimum of the quadratic model.

    A setback is a guess that needs no fewer changes than an earlier one. After one, bounds are
    released singly, and after more than `patience` it gives up.
    """
    system, evaluation, size = form.system, origin.evaluation, form.size
    system.load(evaluation, origin.estimates)
    is_known = origin.estimates is origin.multipliers
    gradient = origin.gradient if is_known else evaluation.lagrangian_gradient(origin.estimates)
    # What presses each variable and constraint against its upper bound
    pressures = np.concatenate(
        [-form.scaled_gradient(gradient), origin.estimates / form.multiplier_units]
    )
    z = form.stacked(evaluation.x, evaluation.values)
    below, above = form.all_lower - z, form.all_upper - z
    if origin.sides is None:  # a bound is active if its multiplier outweighs its gap
        sides = (pressures > above) * 1.0 - (pressures < below)
    else:
        sides = origin.sides()
    sides = np.where(form.layout.is_equality, 1.0, sides)

    fewest, setbacks = z.size + 1, 0
    holding = np.empty(0)  # the latest multipliers, of which none has the wrong sign
    for _ in range(MAX_GUESSES + patience):
        diagonal, move, wanted, unknown = guess_system(
            sides, pressures, below, above, size, REGULARIZATION, HUGE
        )
        system.factor(diagonal)
        # An inexact solution will do, as the step is judged.
        move += system.solver.solve((wanted - system.times(move)) * unknown) * unknown
        image = system.times(move)
        new_sides, held, changes, weakest = guess_changes(
            sides, pressures, below, above, size, move, image, SLACK, ROUNDED_MULTIPLIER, HUGE
        )
        if math.isnan(weakest):
            return None
        if not changes:
            if not system.has_right_inertia():
                return None
            reached = np.where(sides > 0, form.all_upper, np.where(sides, form.all_lower, z + move))
            multipliers = (pressures[size:] + move[size:]) * (held[size:] > 0)
            is_strict = weakest > WEAK and system.solver.is_reliable and system.is_exact
            return NewtonStep(reached, multipliers, sides, is_strict)
        setbacks += changes >= fewest
        if setbacks > patience:
            break
        if setbacks and (pulling := held < -ROUNDED_MULTIPLIER).any():
            holding, released = _release_first(holding, held, pulling)
            new_sides = sides * ~released
        else:
            holding = np.maximum(held, 0.0)
        fewest, sides = min(fewest, changes), new_sides
    return None


def _release_first(holding: Vector, held: Vector, pulling: Mask) -> tuple[Vector, Mask]:
    """Moves toward the new multipliers until one vanishes, as in Lawson and Hanson's NNLS.

    The dual of a convex model then never falls, so the guesses cannot cycle.
    """
    shares = np.where(pulling, holding / (holding - held), np.inf)
    first = shares.min()
    return holding + first * (held - holding), shares <= first


def final_steps(form: StandardForm, point: ConstrainedIterate) -> Iterator[ConstrainedIterate]:
    """Takes a solution exactly onto its active bounds, with ordinary multipliers."""
    error = point.kkt_error(form.scales)
    if error > EXACT or not point.is_on_bounds:
        allowance, patience = (1.0, 0) if point.is_on_bounds else (math.inf, FINAL_PATIENCE)
        steps = active_set_steps(form, point, allowance, patience)
        for _, better in zip(range(MAX_FINAL_STEPS), steps, strict=False):
            yield better
            error, earlier = better.kkt_error(form.scales), error
            if better.passes:
                point = better
                if not EXACT < error <= FINAL_GAIN * earlier:
                    break
    if not point.is_on_bounds and (touching := _onto_bounds(form, point)):
        yield touching
        point = touching if touching.passes else point
    scales = form.scales
    own = max(scales.objective, largest(point.objective.gradient * scales.variables))
    if (size := largest(point.multipliers * scales.constraints)) > ORDINARY * own:
        # From multipliers of 0, a regularized step finds those of least norm on the active set.
        bare = form.conditions.iterate(point.evaluation)
        bare.sides = point.sides
        for other in active_set_steps(form, bare, patience=FINAL_PATIENCE):
            if largest(other.multipliers * scales.constraints) > size / 2:
                break
            yield other
            if other.passes:
                break


def _onto_bounds(form: StandardForm, point: ConstrainedIterate) -> ConstrainedIterate | None:
    """Where no guess settles, the variables that all but touch a bound that holds them move."""
    box, scales = form.model.box, form.scales
    gaps = box.gaps(point.x, point.gradient) / scales.variables
    is_held = np.abs(point.gradient) * scales.variables / scales.objective > gaps
    bounds = np.where(point.gradient > 0, box.lower, box.upper)
    x = np.where(is_held & (gaps <= TOUCHING), bounds, point.x)
    distance = norm(x - point.x)
    if not (distance and (evaluation := form.model.evaluate(x)).is_usable()):
        return None
    moved = form.conditions.iterate(evaluation, point.estimates, LastStep(distance, 0.0))
    moved.sides, moved.is_on_bounds = point.sides, True
    return moved
