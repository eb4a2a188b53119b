"""The factors by which a model is scaled, once, as a change of variables."""

import numpy as np

from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.constrained.standard_form.sizes import beside, free_slopes, measure_scales
from regqn_backend.linear.vectors import TINY, largest
from regqn_backend.problem import Scaling, Vector
from regqn_backend.run.tolerances import LEAST_FACTOR

FLAT = 1e-6  # a function with no larger slope is scaled up, or the tolerances would hide it


def gradient_based(model: Model, start: Evaluation, units: Vector) -> Scaling:
    """Wächter and Biegler's scaling (section 3.8), unless the user has given a factor.

    Sizes guessed from the start would spoil flowsheets, so they wait for a later attempt.
    """
    given, options = model.scaling, model.options
    variables = np.ones(units.size)
    if given is not None:
        variables = _power_of_two(np.where(np.isnan(given.variables), 1.0, units))
    factors = np.ones(model.general.size + 1)
    if options.nlp_scaling_method != "none" and model.multiplies_by_matrix:
        slopes = _slopes(model, start, variables)
        steepest = options.nlp_scaling_max_gradient
        factors = np.maximum(steepest / np.maximum(slopes, steepest), LEAST_FACTOR)
        if (slopes < FLAT).any():
            factors *= _magnification(model, start, slopes, np.maximum(variables, units))
    if given is not None:
        chosen = np.abs(np.append(given.objective, given.constraints))
        factors = np.where(np.isnan(chosen), factors, chosen)
    return Scaling(1 / variables, factors[1:], factors.item(0))


def equilibrated(form: StandardForm, evaluation: Evaluation) -> StandardForm:
    """The form in which every size is about 1, as measured here."""
    scales = form.hessians.scales = measure_scales(form.model, evaluation, form.scales.units)
    factors = 1 / _power_of_two(scales.variables), 1 / scales.constraints, 1 / scales.objective
    return StandardForm(form.conditions, scales, Scaling(*factors))


def _slopes(model: Model, evaluation: Evaluation, sizes: Vector) -> Vector:
    """The objective's and then each constraint's."""
    slope = largest(evaluation.objective.gradient * sizes * model.layout.movable)
    return np.concatenate([(slope,), free_slopes(model, evaluation, sizes)])


def _magnification(model: Model, start: Evaluation, slopes: Vector, units: Vector) -> Vector:
    """A function may be flat only at the start, so a second point and its value must agree."""
    sizes = np.maximum(units, np.abs(start.x))
    near = model.evaluate(beside(start.x, model.box, sizes=sizes))
    if not near.is_usable():
        return np.ones(slopes.size)
    slopes = np.maximum(slopes, _slopes(model, near, sizes))
    slopes[1:] = np.maximum(slopes[1:], start.violations)
    return np.where((slopes < FLAT) & (slopes > TINY), 1 / slopes, 1.0)


def _power_of_two(sizes: Vector) -> Vector:
    """So that a bound maps back exactly."""
    return np.ldexp(0.5, np.frexp(sizes)[1])
