"""Finds the cause of a failure in the model, and names it."""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from regqn_backend.constrained.feasibility import beside
from regqn_backend.constrained.penalty import Penalty
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import variable_sizes
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.derivative_check import check_gradient, check_jacobian
from regqn_backend.linear.vectors import all_finite, largest
from regqn_backend.run.start import describe_unusable
from regqn_backend.status import Status

EDGE = 1e-4  # a trial that failed this near, relative to x, marks the edge of the domain


def check_derivatives(model: Model, sample: Sample, with_objective: bool = True) -> None:
    """Stops the solve if a derivative that the user gave does not match its function."""
    if with_objective and model.evaluator.differences is None:
        check_gradient(model.evaluator.sample, sample.objective, model.box, model.names)
    if model.differences is None:
        names = replace(model.names, constraint=model.name)
        check_jacobian(model.values, sample.transpose_product, sample.x, model.box, names)


def check_derivatives_nearby(model: Model, sample: Sample, with_objective: bool = True) -> None:
    """Runs end on kinks and poles, where a correct derivative can look wrong, so look beside."""
    point = Penalty.plain(model).evaluate(beside(sample.x, model.box))
    if point.is_usable():
        check_derivatives(model, point.sample, with_objective)


def check_edge(model: Model, sample: Sample) -> None:
    """Stops the solve if the last trial that was not finite lies right beside this point."""
    failure = model.failure
    if failure is None:
        return
    if largest((failure.x - sample.x) / variable_sizes(sample.x)) <= EDGE:
        if failure.objective.value == -math.inf:
            raise StopSolve(Status.UNBOUNDED, "The objective is infinite beside the last point.")
        raise StopSolve(
            Status.NOT_FINITE,
            f"The way ahead leaves the model's domain: {_culprit(model, failure)} is not finite"
            " just beyond the returned point.",
        )


def describe_unusable_start(model: Model, sample: Sample) -> str:
    if not sample.objective.is_usable():
        return describe_unusable(sample.objective, model.names)
    subject = _culprit(model, sample)
    return (
        f"{subject[0].upper()}{subject[1:]} is not finite at the start, nor at the points tried"
        " near it."
    )


def _culprit(model: Model, sample: Sample) -> str:
    """What is not finite at this sample, the objective's gradient apart."""
    names = model.names
    if not math.isfinite(sample.objective.value):
        return f"the objective {names.objective}".strip()
    if not all_finite(sample.values):
        return f"constraint {model.name(int(np.argmin(np.isfinite(sample.values))))}"
    if model.has_jacobian:
        entries = sparse.coo_array(sample.jacobian)
        if not all_finite(entries.data):
            index = np.argmin(np.isfinite(entries.data))
            row, column = model.name(entries.row[index]), names.variable(int(entries.col[index]))
            return f"the derivative of constraint {row} in {column}"
    elif not all_finite(product := sample.transpose_product(np.ones(sample.values.size))):
        column = names.variable(int(np.argmin(np.isfinite(product))))
        return f"the derivative of a constraint in {column}"
    return f"the square of constraint {model.name(int(sample.violations.argmax()))}"
