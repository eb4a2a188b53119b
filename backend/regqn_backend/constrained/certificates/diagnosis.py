"""Finds the cause of a failure in the model, and names it."""

import math
from dataclasses import replace

import numpy as np

from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.standard_form.model import LagrangianOracle, Model, Sample
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.derivative_check import check_gradient, check_jacobian
from regqn_backend.linear.vectors import all_finite, dot, largest
from regqn_backend.problem import Vector
from regqn_backend.run.diagnosis import diagnose_kink
from regqn_backend.run.start import describe_unusable
from regqn_backend.status import Status

PROBE = 1e-2  # of a nudge: short enough for the trapezoidal rule, yet above rounding
MISMATCH = 0.05  # of the changes on the way; a smaller error hardly moves the answer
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
    if not model.is_symbolic and (near := model.evaluate(beside(sample.x, model.box))).is_usable():
        check_derivatives(model, near, with_objective)


def confirm_derivatives(model: Model, sample: Sample, multipliers: Vector) -> None:
    """Wrong derivatives can lead to a point that passes the test. One probe gives them away."""
    if model.is_symbolic or model.is_differenced:
        return
    try:
        probe = model.evaluate(beside(sample.x, model.box, PROBE))
        rise, changes = probe.objective.value - sample.objective.value, probe.values - sample.values
        slopes = sample.lagrangian_gradient(multipliers) + probe.lagrangian_gradient(multipliers)
        mismatch = rise + dot(multipliers, changes) - dot(slopes, probe.x - sample.x) / 2
        allowed = MISMATCH * (abs(rise) + dot(np.abs(multipliers), np.abs(changes)))
        if abs(mismatch) > allowed + ROUNDING_LEVEL * abs(sample.objective.value):
            check_derivatives_nearby(model, sample)
    except StopSolve as stop:
        if stop.status is Status.WRONG_GRADIENT:  # a limit that cuts the check short is ignored
            raise


def check_edge(model: Model, sample: Sample) -> None:
    """Stops the solve if the last trial that was not finite lies right beside this point."""
    failure = model.failure
    if failure is None:
        return
    if largest((failure.x - sample.x) / np.maximum(1.0, np.abs(sample.x))) <= EDGE:
        if failure.objective.value == -math.inf:
            raise StopSolve(Status.UNBOUNDED, "The objective is infinite beside the last point.")
        raise StopSolve(
            Status.NOT_FINITE,
            f"The way ahead leaves the model's domain: {_culprit(model, failure)} is not finite"
            " just beyond the returned point.",
        )


def check_kink(model: Model, point: Candidate) -> None:
    """Stops the solve if the Lagrangian's gradient jumps just downhill of this point."""
    if not model.is_differenced:
        oracle = LagrangianOracle(model, point.multipliers)
        diagnose_kink(oracle, oracle.at(point.sample), model.box, model.names)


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
        pattern, entries = sample.jacobian.pattern, sample.jacobian.values
        if not all_finite(entries):
            index = np.argmin(np.isfinite(entries))
            row = model.name(pattern.rows[index])
            column = names.variable(int(pattern.columns[index]))
            return f"the derivative of constraint {row} in {column}"
    elif not all_finite(product := sample.transpose_product(np.ones(sample.values.size))):
        column = names.variable(int(np.argmin(np.isfinite(product))))
        return f"the derivative of a constraint in {column}"
    return f"the square of constraint {model.name(int(sample.violations.argmax()))}"
