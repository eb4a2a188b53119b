"""Evaluates objective and general constraints together. All calls go through the evaluator."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from regqn_backend.constrained.standard_form.simple_constraints import ConstraintSplit
from regqn_backend.errors import InputError
from regqn_backend.evaluation.differences import Differences
from regqn_backend.evaluation.evaluator import Evaluator, checked_vector
from regqn_backend.evaluation.point import Point
from regqn_backend.kernels.bounds import range_violations
from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.sparse import GrowingPattern, Pattern, Sparse
from regqn_backend.linear.vectors import all_finite, dot
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Constraints, Indices, Matrix, Problem, Vector

FULL_ENTRIES = 2500  # up to here it does not pay to look for a Jacobian's zeros


class Evaluation:
    """The model at one point. Derivatives are computed when first used."""

    def __init__(self, model: "Model", objective: Point, all_values: Vector) -> None:
        self.x = objective.x
        self.objective = objective
        self.all_values = all_values
        # Those of the general constraints, as is all that follows
        layout = model.layout
        self.values = values = all_values if layout.all_are_general else all_values[layout.general]
        self.violations, self.violation = range_violations(values, model.lower, model.upper)
        self.is_finite = -math.inf < objective.value < math.inf and all_finite(values)
        self._model = model

    def __getattr__(self, name: str) -> Sparse:
        """Computes `jacobian` when it is first read. Only a model that `has_jacobian` has it."""
        if name != "jacobian":
            raise AttributeError(name)
        self.jacobian: Sparse = self._model.jacobian(self)
        return self.jacobian

    def transpose_product(self, weights: Vector) -> Vector:
        if self._model.multiplies_by_matrix:
            return self.jacobian.transpose_times(weights)
        return self._model.transpose_product(self.x, weights)

    def product_terms(self, weights: Vector) -> Vector:
        """The sizes of the terms of Jᵀv. By products it is an estimate from below."""
        if self._model.multiplies_by_matrix:
            return self.jacobian.column_terms(weights)
        return np.abs(self.transpose_product(weights * np.resize([1, -1], weights.size)))

    def is_usable(self) -> bool:
        """Whether the values and their derivatives are finite."""
        if not (self.is_finite and self.objective.is_usable()):
            return False
        if self._model.multiplies_by_matrix:
            return all_finite(self.jacobian.values)
        return all_finite(self.transpose_product(np.ones(self.values.size)))

    def lagrangian_gradient(self, multipliers: Vector, with_objective: bool = True) -> Vector:
        product = self.transpose_product(multipliers)
        return product + self.objective.gradient if with_objective else product


class Model:
    """`lower` and `upper` bound the general constraints, whose user indices are `general`."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        bounds: ConstraintSplit,
        evaluator: Evaluator,
        reuse: Reuse,
    ) -> None:
        constraints = bounds.constraints
        self.options, self.bounds, self.reuse = options, bounds, reuse
        self.box, self.layout = bounds.box, bounds.layout
        self.general, self.fixed = bounds.layout.general, bounds.layout.fixed
        self.lower: Vector = constraints.lower[self.general]
        self.upper: Vector = constraints.upper[self.general]
        self.evaluator = evaluator
        self.names = problem.names
        self.is_symbolic = problem.is_symbolic
        self.second_order = problem.second_order
        self.scaling = given = problem.scaling
        if given is not None:
            self.scaling = replace(given, constraints=given.constraints[self.general])
        exact = constraints.jacobian is not None or constraints.transpose_product is not None
        self.differences = None if exact else Differences(self.box, central=True)
        self.is_differenced = not exact or evaluator.differences is not None
        self.has_jacobian = constraints.jacobian is not None or not exact
        self.multiplies_by_matrix = self.has_jacobian
        self.guess = self._checked_guess(constraints)
        self._constraints = constraints
        self._shape = constraints.lower.size, problem.start.size
        self._patterns: GrowingPattern | None = None

    def _checked_guess(self, constraints: Constraints) -> Vector:
        """The user's multipliers, less those that press on a bound that does not exist."""
        if constraints.multipliers is None:
            return np.zeros(self.general.size)
        if constraints.multipliers.shape != constraints.lower.shape:
            raise InputError(
                f"The multipliers have shape {constraints.multipliers.shape}, but there are"
                f" {constraints.lower.size} constraints."
            )
        guess = constraints.multipliers[self.general]
        if not all_finite(guess):
            row = int(np.argmin(np.isfinite(guess)))
            raise InputError(f"The multiplier of constraint {self.name(row)} is {guess[row]}.")
        return np.where(np.isfinite(np.where(guess > 0, self.upper, self.lower)), guess, 0.0)

    def prefer_products(self) -> None:
        """For a solver that needs no matrix, a product is cheaper."""
        self.multiplies_by_matrix = self._constraints.transpose_product is None

    def name(self, row: int) -> str:
        return self.names.constraint(int(self.general[row]))

    def evaluate(self, x: Vector) -> Evaluation:
        """The evaluation takes over x."""
        return Evaluation(self, self.evaluator.evaluate(x), self.all_values(x))

    def all_values(self, x: Vector) -> Vector:
        output = self.call(self._constraints.values, x.copy())
        self.evaluator.counts.constraints += 1
        if self.is_symbolic:
            return output.copy()
        return checked_vector(output, self._shape[0], "constraint function")

    def values(self, x: Vector) -> Vector:
        return self.all_values(x)[self.general]

    def padded(self, multipliers: Vector) -> Vector:
        """A copy with zeros for the constraints that are not general."""
        if self.layout.all_are_general:
            return multipliers.copy()
        padded = np.zeros(self._shape[0])
        padded[self.general] = multipliers
        return padded

    def jacobian(self, evaluation: Evaluation) -> Sparse:
        if self.differences is not None:
            matrix = self._on_pattern(
                self.differences.derivative(self.values, evaluation.x, evaluation.values).T
            )
        else:
            matrix = self._given_jacobian(evaluation.x)
        self.evaluator.counts.jacobian += 1
        if not all_finite(values := matrix.values):
            # A fixed variable never moves, so its derivatives need not exist.
            values[self.fixed[matrix.pattern.columns] & ~np.isfinite(values)] = 0
        return matrix

    def _on_pattern(self, matrix: Matrix) -> Sparse:
        self._patterns = self._patterns or GrowingPattern(np.shape(matrix), FULL_ENTRIES)
        return self._patterns.convert(matrix)

    def _given_jacobian(self, x: Vector) -> Sparse:
        assert self._constraints.jacobian is not None
        matrix = self.call(self._constraints.jacobian, x.copy())
        if not isinstance(matrix, Sparse):
            if np.shape(matrix) != self._shape:
                raise InputError(
                    f"The Jacobian has shape {np.shape(matrix)}, but {self._shape} is needed."
                )
            matrix = self._on_pattern(matrix)
        if self.layout.all_are_general:
            return matrix
        sources = matrix.pattern, self.general.tobytes()
        pattern, kept = self.reuse.get(
            "rows", sources, lambda: _select(matrix.pattern, self.general)
        )
        return Sparse(pattern, matrix.values.take(kept))

    def transpose_product(self, x: Vector, weights: Vector) -> Vector:
        assert self._constraints.transpose_product is not None
        output = self.call(self._constraints.transpose_product, x.copy(), self.padded(weights))
        self.evaluator.counts.jacobian += 1
        product = checked_vector(output, x.size, "product with the transposed Jacobian")
        if not all_finite(product):
            product[self.fixed & ~np.isfinite(product)] = 0
        return product

    def call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self.evaluator.check_time()
        output, seconds = self.evaluator.call_model(function, *arguments)
        self.evaluator.counts.constraint_seconds += seconds
        return output

    def calibrate(
        self, evaluation: Evaluation, multipliers: Vector, accuracy: float | Vector
    ) -> Evaluation:
        """The evaluation with derivatives from differences that are fitted to the Lagrangian."""
        objective = evaluation.objective
        if self.evaluator.differences is not None:
            objective = self.evaluator.calibrate(objective, accuracy)
        if self.differences is not None and multipliers.any():
            value = dot(multipliers, evaluation.values)
            self.differences.calibrate(
                lambda x: dot(multipliers, self.values(x)), evaluation.x, value, accuracy
            )
        return Evaluation(self, objective, evaluation.all_values)

    @property
    def calibrations(self) -> list[Differences]:
        """The differences in use, which know their noise and errors once calibrated."""
        return [each for each in (self.evaluator.differences, self.differences) if each]


class LagrangianOracle:
    """f + yᵀg for fixed multipliers, so that what examines an objective can examine it too."""

    def __init__(self, model: Model, multipliers: Vector) -> None:
        self._model = model
        self.multipliers = multipliers

    def evaluate(self, x: Vector) -> Point:
        return self.at(self._model.evaluate(x))

    def at(self, evaluation: Evaluation) -> Point:
        value = evaluation.objective.value + dot(self.multipliers, evaluation.values)
        return Point(evaluation.x, value, lambda: evaluation.lagrangian_gradient(self.multipliers))


def _select(pattern: Pattern, rows: Indices) -> tuple[Pattern, Indices]:
    """The pattern of these ascending constraints alone, and which entries it keeps."""
    places = np.full(pattern.shape[0], -1)
    places[rows] = np.arange(rows.size)
    kept = np.flatnonzero(places[pattern.rows] >= 0)
    shape = rows.size, pattern.shape[1]
    return Pattern(places[pattern.rows[kept]], pattern.columns[kept], shape), kept
