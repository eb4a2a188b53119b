"""The factors by which a model is scaled, once, as a change of variables."""

from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.standard_form.model import Model, Sample
from regqn_backend.constrained.standard_form.sizes import Scales, beside, free_slopes
from regqn_backend.linear.vectors import TINY, largest
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Vector

FLAT = 1e-6  # a function with no larger slope is scaled up, or the tolerances would hide it


class Scaling(NamedTuple):
    """The method minimizes `objective` f(`variables` z) subject to `constraints` g."""

    variables: Vector  # powers of two, so that a bound maps back exactly
    constraints: Vector
    objective: float


def gradient_based(model: Model, start: Sample, units: Vector, options: Options) -> Scaling:
    """Wächter and Biegler's scaling (section 3.8), unless the user has given a factor.

    Sizes guessed from the start would spoil flowsheets, so they wait for a later attempt.
    """
    given = model.scaling
    variables = np.ones(units.size)
    if given is not None:
        variables = _power_of_two(np.where(np.isnan(given.variables), 1.0, units))
    factors = np.ones(model.general.size + 1)
    if options.nlp_scaling_method != "none":
        slopes = _slopes(model, start, variables)
        steepest = options.nlp_scaling_max_gradient
        factors = steepest / np.maximum(slopes, steepest)
        if (slopes < FLAT).any():
            factors *= _magnification(model, start, slopes, np.maximum(variables, units))
    factors[0] = max(factors[0], TINY)
    if given is not None:
        chosen = np.abs(np.append(given.objective, given.constraints[model.general]))
        factors = np.where(np.isnan(chosen), factors, chosen)
    return Scaling(variables, factors[1:], factors.item(0))


def equilibrated(scales: Scales) -> Scaling:
    """Makes every size about 1."""
    return Scaling(_power_of_two(scales.variables), 1 / scales.constraints, 1 / scales.objective)


def _slopes(model: Model, sample: Sample, sizes: Vector) -> Vector:
    """The objective's and then each constraint's."""
    slope = largest(sample.objective.gradient * sizes * ~model.fixed)
    return np.append(slope, free_slopes(model, sample, sizes))


def _magnification(model: Model, start: Sample, slopes: Vector, units: Vector) -> Vector:
    """A function may be flat only at the start, so a second point and its value must agree."""
    sizes = np.maximum(units, np.abs(start.x))
    near = model.evaluate(beside(start.x, model.box, sizes=sizes))
    if not near.is_usable():
        return np.ones(slopes.size)
    slopes = np.maximum(slopes, _slopes(model, near, sizes))
    slopes[1:] = np.maximum(slopes[1:], start.violations)
    return np.where((slopes < FLAT) & (slopes > TINY), 1 / slopes, 1.0)


def _power_of_two(sizes: Vector) -> Vector:
    return np.ldexp(0.5, np.frexp(sizes)[1])
