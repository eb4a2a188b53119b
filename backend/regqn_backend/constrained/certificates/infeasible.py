"""The evidence that no point is feasible, or none nearby: Farkas's lemma.

Take multipliers y, positive at upper bounds b and negative at lower ones. Every feasible point has
yᵀ(g − b) <= 0. The evidence is that this sum is clearly positive, and cannot fall by much within
the variables' bounds. So each entry of its gradient Jᵀy must meet a bound soon, or cancel to
rounding, or be stopped soon by its curvature. No test depends on a variable's units.
"""

import numpy as np

from regqn_backend.constrained.ending import Infeasibility
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.kkt import KktSystem, TooLarge
from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.kernels.sparse import sum_by
from regqn_backend.linear.vectors import TINY, all_finite, dot, largest
from regqn_backend.problem import Mask, Vector
from regqn_backend.run.stopping import DATA_ROUNDING, DESIRED

SHARP = 0.9  # of the multipliers' sum over the violations; inactive bounds may take the rest
# Of its terms: an entry of Jᵀy that is this small has cancelled. For linear constraints, changing
# the coefficients by that share would make the evidence exact. Products cannot be corrected.
LINEAR_ROUNDING, STATIONARY = 1e-11, 1e-6
# Nearly dependent constraints with faint multipliers leave more than rounding. Over a variable's
# size, what they leave may change the sum by this share.
FAINT = 1e-15
DISTRUST = 1e3  # the factor on the fall that the diagonal of the Hessian promises
NEGLIGIBLE = 1e-4  # of the largest; the barrier leaves such multipliers on inactive constraints
CORRECTIONS, REGULARIZATION = 8, 1e-15
VANISHED = 1e-3  # a multiplier that a correction cuts to this share should be 0
FIRST_PROBE, STRIDE, MAX_STRIDES = 1e-2, 10.0, 30  # of the descent that tests local evidence


def certify_infeasible(
    form: StandardForm, point: ConstrainedIterate, multipliers: Vector
) -> Infeasibility | None:
    """The evidence, if these multipliers or ones near them give any."""
    model, evaluation = form.model, point.evaluation
    bounds = np.where(multipliers > 0, model.upper, model.lower)
    multipliers = np.where(np.isfinite(bounds), multipliers, 0.0)
    sizes = form.scales.sizes(point.x)
    gradient = evaluation.transpose_product(multipliers)
    nearby = dot(np.abs(gradient), np.minimum(model.box.gaps(point.x, gradient), sizes))
    if not _is_clear(form, point, multipliers, nearby):
        return None
    if not (probe := model.evaluate(beside(point.x, model.box, sizes=sizes))).is_usable():
        return None
    scaled = np.abs(multipliers) / form.constraint_scales
    fewer = multipliers * (scaled > NEGLIGIBLE * largest(scaled))
    for guess in (fewer, multipliers) if (fewer != multipliers).any() else (multipliers,):
        if evidence := _corrected(form, point, probe, guess):
            return evidence
    return None


def certify_by_least_squares(
    form: StandardForm, point: ConstrainedIterate, scales: Vector | None = None
) -> Infeasibility | None:
    """With the multipliers of the sum of squared violations, each divided by its scale."""
    model, values = form.model, point.evaluation.values
    scales = form.scales.constraints if scales is None else scales
    excess = values - np.clip(values, model.lower, model.upper)
    return certify_infeasible(form, point, excess / scales / scales)


def weighted_violation(model: Model, evaluation: Evaluation, multipliers: Vector) -> Vector:
    """The terms of yᵀ(g − b)."""
    bounds = np.where(multipliers > 0, model.upper, model.lower)
    return np.where(multipliers == 0, 0.0, multipliers * (evaluation.values - bounds))


def _is_clear(
    form: StandardForm, point: ConstrainedIterate, multipliers: Vector, fall: float
) -> bool:
    """Whether the sum, less this fall, is more than rounding and the tolerance excuse."""
    evaluation, weights = point.evaluation, np.abs(multipliers)
    total = weighted_violation(form.model, evaluation, multipliers).sum() - fall
    if not total > SHARP * dot(weights, evaluation.violations):
        return False
    assert point.constraints
    terms = point.constraints.terms(np.abs(point.x))
    tolerance = np.minimum(form.model.options.constr_viol_tol, DESIRED.relative * terms)
    return total > dot(weights, np.maximum(tolerance, DATA_ROUNDING * terms))


def _corrected(
    form: StandardForm, point: ConstrainedIterate, probe: Evaluation, multipliers: Vector
) -> Infeasibility | None:
    """Corrects the multipliers until the entries of Jᵀy that nothing stops have cancelled."""
    model, evaluation, box = form.model, point.evaluation, form.model.box
    can_correct, must_cancel = model.multiplies_by_matrix, np.zeros(point.x.size, bool)
    fall, sizes = np.inf, form.scales.sizes(point.x)
    for _ in range(CORRECTIONS):
        if not (total := weighted_violation(model, evaluation, multipliers).sum()) > 0:
            return None
        multipliers = multipliers / total
        gradient = evaluation.transpose_product(multipliers)
        slopes, terms = np.abs(gradient), evaluation.product_terms(multipliers)
        is_linear = _is_linear(evaluation, probe, multipliers)
        is_exact = is_linear and can_correct and not model.is_differenced
        curvatures = 0 * terms if is_linear else _curvatures(form, evaluation, probe, multipliers)
        to_bounds = np.where(slopes > 0, slopes * box.gaps(point.x, gradient), 0.0)
        falls = np.fmin(to_bounds, DISTRUST * slopes * slopes / curvatures)
        has_cancelled = slopes <= STATIONARY * terms
        if is_exact:
            has_cancelled &= (slopes <= LINEAR_ROUNDING * terms) | (slopes * sizes <= FAINT)
        falls[has_cancelled] = 0
        if _is_clear(form, point, multipliers, falls.sum()):
            if not is_linear and _descends(form, evaluation, multipliers, curvatures):
                return None
            is_held = ~has_cancelled & (to_bounds <= falls) & (to_bounds < np.inf)
            return Infeasibility(point, multipliers, -gradient * is_held, is_linear)
        fall, earlier = falls.sum(), fall
        if not can_correct or (not is_linear and earlier / 2 < fall < np.inf):
            return None
        must_cancel |= has_cancelled | (to_bounds > (1 - SHARP) / 2 / np.count_nonzero(slopes))
        try:
            multipliers = _correction(form, evaluation, multipliers, curvatures, must_cancel)
        except TooLarge:
            return None
        must_cancel |= evaluation.transpose_product(multipliers) / gradient <= VANISHED
    return None


def _correction(
    form: StandardForm,
    evaluation: Evaluation,
    multipliers: Vector,
    curvatures: Vector,
    must_cancel: Mask,
) -> Vector:
    """The least relative change of y that leaves of these entries only what curvature stops."""
    free, terms = form.layout.free, evaluation.product_terms(multipliers)
    # In these scales the terms of each entry of Jᵀy sum to 1, whatever the model's units.
    units = np.where(terms > TINY, 1 / terms, 0.0)
    system = KktSystem(form.model, form.hessians, units[free], multipliers, 1.0)
    slopes = evaluation.transpose_product(multipliers) * units
    primal = curvatures * units * units + np.where(must_cancel, 0.0, slopes * slopes)
    primal += np.where(terms > TINY, REGULARIZATION, 1.0)
    system.load(evaluation)
    system.factor(np.concatenate([primal[free], -np.ones(form.count)]))
    right = np.concatenate([-(slopes * must_cancel)[free], np.zeros(form.count)])
    change = system.solver.solve(right)
    if not system.solver.is_reliable and system.solver.increase_quality():
        change = system.solver.solve(right)
    system.close()
    shares = 1 + change[form.size :]
    shares = np.where(form.layout.is_equality[form.size :], shares, np.maximum(shares, 0.0))
    return np.where(np.abs(shares) > VANISHED, multipliers * shares, 0.0)


def _is_linear(evaluation: Evaluation, probe: Evaluation, multipliers: Vector) -> bool:
    """Whether the constraints that have a multiplier are, as far as one more point can tell."""
    weights = multipliers * np.sin(np.arange(1.0, multipliers.size + 1))
    change = probe.transpose_product(weights) - evaluation.transpose_product(weights)
    return bool((np.abs(change) <= LINEAR_ROUNDING * evaluation.product_terms(weights)).all())


def _curvatures(
    form: StandardForm, evaluation: Evaluation, probe: Evaluation, multipliers: Vector
) -> Vector:
    """The diagonal of the Hessian of yᵀg. Where that is not known, the probe estimates it."""
    change = probe.transpose_product(multipliers) - evaluation.transpose_product(multipliers)
    estimates = np.nan_to_num(np.abs(change / (probe.x - evaluation.x)), posinf=0.0)
    if not (form.model.multiplies_by_matrix and form.hessians.can_measure):
        return estimates
    if (upper := form.hessians.without_objective(1.0).at(evaluation, multipliers).upper) is None:
        return estimates
    rows, columns = upper.pattern.rows, upper.pattern.columns
    diagonal = sum_by(rows, np.abs(upper.values) * (rows == columns), estimates.size)
    return np.where(diagonal > 0, diagonal, estimates)


def _descends(
    form: StandardForm, evaluation: Evaluation, multipliers: Vector, curvatures: Vector
) -> bool:
    """Follows a descent of the sum for as long as it lasts, and tells whether that removes it."""
    model, gradient = form.model, evaluation.transpose_product(multipliers)
    step = np.where(curvatures > 0, -gradient / curvatures, 0.0)
    reach = largest(step / form.scales.sizes(evaluation.x))
    if not (reach and all_finite(step)):
        return False
    total, length = 1.0, max(1.0, FIRST_PROBE / reach)
    for _ in range(MAX_STRIDES):
        trial = model.evaluate(model.box.project(evaluation.x + length * step))
        if not (reached := weighted_violation(model, trial, multipliers).sum()) < total:
            return False
        if (total := reached) < 0:
            return True
        length *= STRIDE
    return False
