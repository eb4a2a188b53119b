"""Keeps a start that lies near its answer, as those of loops, sweeps and homotopies do."""

import numpy as np

from regqn_backend.constrained.active_set import REGULARIZATION, active_set_steps
from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.kernels.bounds import active_multipliers
from regqn_backend.linear.vectors import all_finite, largest

NEARLY_FEASIBLE = 0.2  # of a constraint's scale; the last stage of a shifted plan misses by less
ALLOWANCE = 10.0  # the first step may raise the KKT error by this factor
# Setbacks in guessing the active set. A barrier run costs dozens of guesses, but a start without
# multipliers may be feasible and no more.
WARM_PATIENCE, PATIENCE = 32, 4
# In sizes: the distance from a bound at which a multiplier costs as much as the residual that it
# removes, the least that counts, and that from which a constraint gets none.
NEAR, LEAST_GAP, IDLE_GAP = 1e-2, 1e-6, 0.1
# The barrier shrinks in proportion to the start's error. A larger one would push the start away,
# and a smaller one would leave it stuck at the bounds of its old active set.
ERROR_SHARE, CLOSEST = 100.0, 1e-3


def is_promising(form: StandardForm, start: ConstrainedIterate) -> bool:
    if largest(start.estimates):
        return True
    return _is_nearly_feasible(form, start) and not _is_overdetermined(form, start)


def is_degenerate(form: StandardForm, start: ConstrainedIterate) -> bool:
    """Whether it is near a corner where too many constraints meet, as a default of zeros can be.

    Such a corner can hold a poor local solution, such as a plant with no flow.
    """
    return _is_nearly_feasible(form, start) and _is_overdetermined(form, start)


def _is_nearly_feasible(form: StandardForm, start: ConstrainedIterate) -> bool:
    return form.scales.violation(start.evaluation) <= NEARLY_FEASIBLE


def _is_overdetermined(form: StandardForm, start: ConstrainedIterate) -> bool:
    z = form.stacked(start.evaluation.x, start.evaluation.values)
    is_active = form.layout.is_equality | (z == form.all_lower) | (z == form.all_upper)
    return bool(np.count_nonzero(is_active) > form.size)


def from_a_good_start(form: StandardForm, start: ConstrainedIterate) -> Steps:
    """Newton's steps on its active set. It ends at the best point, with multipliers."""
    if largest(start.estimates):
        return (yield from active_set_steps(form, start, ALLOWANCE, WARM_PATIENCE))
    start = _with_estimates(form, start)
    if not form.hessians.can_measure:  # a first guess at the curvature makes no Newton's step
        return Ending(Reason.DROPPED, start)
    return (yield from active_set_steps(form, start, ALLOWANCE, PATIENCE))


def closeness_of(form: StandardForm, start: ConstrainedIterate) -> float:
    """The factor on the first barrier parameter and on the push off the bounds."""
    if start.barrier:  # of a resumed run; on the central path the error is at most its root
        error = min(start.kkt_error(form.scales), 1.0)
        barrier = max(start.barrier * form.objective_scale, error * error)
        return min(barrier / form.model.options.mu_init, 1.0)
    if not largest(start.estimates):
        return 1.0
    return min(1.0, max(ERROR_SHARE * start.kkt_error(form.scales), CLOSEST))


def _with_estimates(form: StandardForm, start: ConstrainedIterate) -> ConstrainedIterate:
    """Least-squares multipliers, of which each is penalized by its distance from its bound."""
    evaluation, system, model, size = start.evaluation, form.system, form.model, form.size
    if not largest(start.objective.gradient):
        return start
    z = form.stacked(evaluation.x, evaluation.values)
    sizes = form.stacked(form.scales.variables, form.scales.constraints)
    gaps = np.maximum(np.minimum(z - form.all_lower, form.all_upper - z) / sizes, LEAST_GAP)
    diagonal = (1 + (NEAR / gaps) ** 2) / sizes / sizes
    diagonal[size:] = -1 / diagonal[size:]
    diagonal[form.layout.is_equality] = -REGULARIZATION
    system.load(evaluation)
    system.factor(diagonal)
    right = np.concatenate([-form.scaled_gradient(start.objective.gradient), np.zeros(form.count)])
    multipliers = system.solver.solve(right)[size:] * form.multiplier_units
    if not all_finite(multipliers):
        return start
    limits = model.lower, model.upper, IDLE_GAP * form.scales.constraints
    multipliers = active_multipliers(multipliers, evaluation.values, *limits)[0]
    return form.conditions.iterate(evaluation, multipliers)
