"""Finds the cause of a failure in the model, and names it."""

import math
from dataclasses import replace

import numpy as np

from regqn_backend.constrained.feasibility import beside
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.derivative_check import check_gradient, check_jacobian
from regqn_backend.linear.vectors import all_finite, dot, largest
from regqn_backend.problem import Vector
from regqn_backend.run.start import describe_unusable
from regqn_backend.status import Status

TELLING_STEP = 1e-6  # relative to x; over a shorter one, rounding hides the slope
MISMATCH = 0.05  # of the changes in a step: more than its third derivatives explain near the end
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


class StepAudit:
    """Wrong derivatives can lead to a point that passes the test. The values give them away."""

    def __init__(self, model: Model, start: Sample) -> None:
        self._model = model
        self._is_needed = not (model.is_symbolic or model.is_differenced)
        self._latest = start
        self._step: tuple[Sample, Sample] | None = None  # the last that was long enough to tell

    def observe(self, sample: Sample) -> None:
        if self._is_needed:
            if largest(sample.x - self._latest.x) > TELLING_STEP * largest(sample.x):
                self._step = self._latest, sample
            self._latest = sample

    def check(self, multipliers: Vector) -> None:
        """It evaluates nothing if the Lagrangian's change agrees with the trapezoidal rule."""
        if self._step is None:
            return
        before, after = self._step
        rise, changes = after.objective.value - before.objective.value, after.values - before.values
        size = abs(rise) + dot(np.abs(multipliers), np.abs(changes))
        size += ROUNDING_LEVEL * abs(after.objective.value) / MISMATCH
        try:
            slopes = before.lagrangian_gradient(multipliers) + after.lagrangian_gradient(
                multipliers
            )
            expected = dot(slopes, after.x - before.x) / 2
            if abs(rise + dot(multipliers, changes) - expected) > MISMATCH * size:
                check_derivatives_nearby(self._model, after)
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
