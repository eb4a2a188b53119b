"""Finds the cause of a failure in the model, and names it."""

import math
from dataclasses import replace

import numpy as np

from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation, LagrangianOracle, Model
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.derivative_check import (
    CHECK_TOLERANCE,
    MAX_GROUPS,
    check_gradient,
    check_jacobian,
)
from regqn_backend.evaluation.noise import GRADIENT_SAMPLES, measure_noise, noise_levels
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.sparse import Sparse
from regqn_backend.linear.vectors import TINY, all_finite, dot, largest, norm
from regqn_backend.problem import Vector
from regqn_backend.run.diagnosis import diagnose_kink
from regqn_backend.run.noise_watch import ERROR_BAND
from regqn_backend.run.start import describe_unusable, neighbours
from regqn_backend.run.stopping import OptimalityTest
from regqn_backend.status import Status

PROBE = 1e-2  # of a nudge: short enough for the trapezoidal rule, yet above rounding
SHORT_PROBE = 1e-4  # the same, where the rule must hold to several digits
MISMATCH = 0.05  # of the changes on the way; a smaller error hardly moves the answer
SYSTEMATIC = 0.02  # of that, for an error that all entries share
BISECTIONS, LEAST_JUMP = 16, 0.1  # the latter of a constraint's largest slope
EDGE = 1e-4  # a probe that fails this near, relative to x, marks the edge of the domain


def check_derivatives(
    model: Model, evaluation: Evaluation, with_objective: bool = True, groups: int = MAX_GROUPS
) -> None:
    """Stops the solve if a derivative that the user gave does not match its function."""
    box, x = model.box, evaluation.x
    if with_objective and model.evaluator.differences is None:
        check_gradient(model.evaluator.sample, evaluation.objective, box, model.names, groups)
    if model.differences is None:
        names = replace(model.names, constraint=model.name)
        check_jacobian(model.values, evaluation.transpose_product, x, box, names, groups)


def check_derivatives_nearby(
    model: Model, evaluation: Evaluation, with_objective: bool = True
) -> None:
    """Along one direction. Two evaluations do, unless the values then deny a derivative.

    Runs end on kinks and poles, where a correct derivative can look wrong, so it looks beside.
    """
    if model.is_symbolic:
        return
    if not (near := model.evaluate(beside(evaluation.x, model.box))).is_usable():
        return
    probe = model.evaluate(beside(near.x, model.box, SHORT_PROBE))
    if probe.is_usable():
        uneven = 1 + np.sin(np.arange(near.values.size)) / 2
        step, changes = probe.x - near.x, probe.values - near.values
        weights = uneven / np.where(changes != 0, np.abs(changes), 1.0)
        slopes = near.transpose_product(weights) + probe.transpose_product(weights)
        rise = probe.objective.value - near.objective.value
        own_slopes = near.objective.gradient + probe.objective.gradient
        with_objective &= abs(rise - dot(own_slopes, step) / 2) > CHECK_TOLERANCE * abs(rise)
        if (
            not with_objective
            and abs(dot(weights, changes) - dot(slopes, step) / 2) <= CHECK_TOLERANCE
        ):
            return
    check_derivatives(model, near, with_objective, groups=1)


def confirm_derivatives(model: Model, evaluation: Evaluation, multipliers: Vector) -> None:
    """Wrong derivatives can lead to a point that passes the test. One probe gives them away."""
    if model.is_symbolic or model.is_differenced:
        return
    try:
        probe = model.evaluate(beside(evaluation.x, model.box, PROBE))
        step, changes = probe.x - evaluation.x, probe.values - evaluation.values
        rise = probe.objective.value - evaluation.objective.value
        first, last = (
            dot(each.lagrangian_gradient(multipliers), step) for each in (evaluation, probe)
        )
        mismatch = rise + dot(multipliers, changes) - (first + last) / 2
        whole = abs(rise) + dot(np.abs(multipliers), np.abs(changes))
        # Among many variables, one wrong entry is a small share of the whole change.
        terms = np.abs(evaluation.objective.gradient) + evaluation.product_terms(multipliers)
        single = norm(terms * step) + abs(last - first) + SYSTEMATIC * whole
        allowed = MISMATCH * min(whole, single)
        if abs(mismatch) > allowed + ROUNDING_LEVEL * abs(evaluation.objective.value):
            check_derivatives_nearby(model, evaluation)
    except StopSolve as stop:
        if stop.status is Status.WRONG_GRADIENT:  # a limit that cuts the check short is ignored
            raise


def check_edge(model: Model, point: ConstrainedIterate) -> None:
    """Stops the solve if the model is not finite just downhill of this point."""
    x = _downhill(model, point, EDGE)
    if x is not None and not (failure := model.evaluate(x)).is_finite:
        if failure.objective.value == -math.inf:
            raise StopSolve(Status.UNBOUNDED, "The objective is infinite beside the last point.")
        raise StopSolve(
            Status.NOT_FINITE,
            f"The way ahead leaves the model's domain: {_culprit(model, failure)} is not finite"
            " just beyond the returned point.",
        )


def check_kink(model: Model, point: ConstrainedIterate, reach: float = EDGE) -> None:
    """Stops the solve if a derivative jumps downhill of this point, within this relative reach."""
    if not model.is_differenced:
        if model.multiplies_by_matrix and (x := _downhill(model, point, reach)) is not None:
            _check_constraint_kink(model, point, model.evaluate(x))
        oracle = LagrangianOracle(model, point.multipliers)
        diagnose_kink(oracle, oracle.at(point.evaluation), model.box, model.names)


def _check_constraint_kink(model: Model, point: ConstrainedIterate, far: Evaluation) -> None:
    """Bisection halves a smooth change of the Jacobian, and keeps a jump."""

    def jumps(first: Evaluation, second: Evaluation) -> Vector:
        change = second.jacobian.values - first.jacobian.on(second.jacobian.pattern)
        return Sparse(second.jacobian.pattern, change).row_maxima(sizes) / slopes

    near, sizes = point.evaluation, np.maximum(1.0, np.abs(point.x))
    if not far.is_usable():
        return
    # Both ends count, as a smooth gradient that vanishes at one is all rounding there.
    slopes = np.maximum(near.jacobian.row_maxima(sizes), far.jacobian.row_maxima(sizes))
    slopes = np.where(point.estimates != 0, slopes + TINY, np.inf)
    for _ in range(BISECTIONS):
        if not largest(jumps(near, far)) > LEAST_JUMP:
            return
        if not (middle := model.evaluate((near.x + far.x) / 2)).is_usable():
            return
        is_before = largest(jumps(near, middle)) > largest(jumps(middle, far))
        near, far = (near, middle) if is_before else (middle, far)
    raise StopSolve(
        Status.STALLED,
        f"Constraint {model.name(int(jumps(near, far).argmax()))} has a kink here: its derivative"
        " jumps. The point may be a minimum that no gradient can confirm. Smooth the constraint,"
        " or state each of its pieces as one.",
    )


def _downhill(model: Model, point: ConstrainedIterate, reach: float) -> Vector | None:
    downhill = -model.box.free_gradient(point.x, point.gradient)
    if not (steepest := largest(downhill / np.maximum(1.0, np.abs(point.x)))):
        return None
    return model.box.project(point.x + reach / steepest * downhill)


def with_errors(
    form: StandardForm, point: ConstrainedIterate, test: OptimalityTest
) -> ConstrainedIterate:
    """The same point with its errors measured, and with finer differences if it has any."""
    model, multipliers = form.model, point.multipliers
    if not model.is_differenced:
        oracle, sizes = _Recording(model, multipliers), test.sizes.at(point.x)
        noise, deviations = measure_noise(oracle, oracle.at(point.evaluation), sizes, model.box)
        rows = point.constraints
        if rows and len(oracle.values) == GRADIENT_SAMPLES:
            rows = replace(rows, noise=ERROR_BAND * noise_levels(np.array(oracle.values)))
        error = ERROR_BAND * deviations
        return replace(point, error=error, noise=noise, constraints=rows, last_step=None)
    evaluation = model.calibrate(point.evaluation, multipliers, test.targets(point) / 10)
    point = form.conditions.iterate(evaluation, multipliers)
    if not math.isfinite(point.optimality):
        raise StopSolve(Status.NOT_FINITE, "The model is not finite around the last point.")
    errors = [each.errors for each in model.calibrations if each.errors is not None]
    point.error = sum(errors, 0 * point.x)
    point.noise = sum(each.noise for each in model.calibrations)
    return point


class _Recording(LagrangianOracle):
    """Keeps the constraints' values, whose noise the same probes show."""

    def __init__(self, model: Model, multipliers: Vector) -> None:
        super().__init__(model, multipliers)
        self.values: list[Vector] = []

    def evaluate(self, x: Vector) -> Point:
        self.values.append((evaluation := self._model.evaluate(x)).values)
        return self.at(evaluation)


def usable_start(model: Model, start: Evaluation) -> Evaluation:
    """The start, or else the first point near it whose values and derivatives are finite."""
    if start.is_usable():
        return start
    for x in neighbours(start.x, model.box):
        if (near := model.evaluate(x)).is_usable():
            return near
    if not start.objective.is_usable():
        raise StopSolve(Status.NOT_FINITE, describe_unusable(start.objective, model.names))
    subject = _culprit(model, start)
    raise StopSolve(
        Status.NOT_FINITE,
        f"{subject[0].upper()}{subject[1:]} is not finite at the start, nor at the points tried"
        " near it.",
    )


def _culprit(model: Model, evaluation: Evaluation) -> str:
    """What is not finite at this evaluation, the objective's gradient apart."""
    names = model.names
    if not math.isfinite(evaluation.objective.value):
        return f"the objective {names.objective}".strip()
    if not all_finite(evaluation.values):
        return f"constraint {model.name(int(np.argmin(np.isfinite(evaluation.values))))}"
    if model.has_jacobian:
        pattern, entries = evaluation.jacobian.pattern, evaluation.jacobian.values
        if not all_finite(entries):
            index = np.argmin(np.isfinite(entries))
            row = model.name(pattern.rows[index])
            column = names.variable(int(pattern.columns[index]))
            return f"the derivative of constraint {row} in {column}"
    elif not all_finite(product := evaluation.transpose_product(np.ones(evaluation.values.size))):
        column = names.variable(int(np.argmin(np.isfinite(product))))
        return f"the derivative of a constraint in {column}"
    return f"the square of constraint {model.name(int(evaluation.violations.argmax()))}"
