"""Evaluates objective and general rows together. All calls go through the evaluator."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from regqn_backend.constrained.simple_rows import RowBounds, violations
from regqn_backend.errors import InputError
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.differences import Differences
from regqn_backend.evaluation.evaluator import Evaluator, checked_vector
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import all_finite, dot
from regqn_backend.problem import Constraints, Names, SparseMatrix, Vector

DENSE_ENTRIES = 20_000  # up to here a dense Jacobian is quicker to use than a sparse one


class Sample:
    """The model at one point. Derivatives are computed when first used."""

    def __init__(self, model: "Model", objective: Point, all_values: Vector) -> None:
        self.x = objective.x
        self.objective = objective
        self.all_values = all_values
        self.values: Vector = all_values[model.rows]  # of the general rows, as all that follows
        self.is_finite = math.isfinite(objective.value) and all_finite(self.values)
        self._model = model

    @cached_property
    def violations(self) -> Vector:
        return violations(self.values, self._model.lower, self._model.upper)

    @cached_property
    def jacobian(self) -> SparseMatrix:
        """A dense array or a CSR array. Only for a model that `has_jacobian`."""
        return self._model.jacobian(self)

    def transpose_product(self, weights: Vector) -> Vector:
        if self._model.multiplies_by_matrix:
            return weights @ self.jacobian
        return self._model.transpose_product(self.x, weights)

    def lagrangian_gradient(self, multipliers: Vector, with_objective: bool = True) -> Vector:
        product = self.transpose_product(multipliers)
        return product + self.objective.gradient if with_objective else product


class Model:
    """`lower` and `upper` are the limits of the general rows, whose user indices are `rows`."""

    def __init__(self, bounds: RowBounds, evaluator: Evaluator, names: Names) -> None:
        constraints = bounds.constraints
        self.box: Box = bounds.box
        self.rows = bounds.general
        self.lower: Vector = constraints.lower[self.rows]
        self.upper: Vector = constraints.upper[self.rows]
        self.evaluator = evaluator
        self.names = names
        exact = constraints.jacobian is not None or constraints.transpose_product is not None
        self.differences = None if exact else Differences(self.box, central=True)
        self.has_jacobian = constraints.jacobian is not None or not exact
        self.multiplies_by_matrix = self.has_jacobian
        self.failure: Sample | None = None  # the last with a value that is not finite
        self.guess = self._checked_guess(constraints)
        self._constraints = constraints
        self._shape = constraints.lower.size, len(self.box.lower)
        self._fixed = self.box.lower == self.box.upper
        self.can_move = not self._fixed.all()
        self._latest: tuple[Vector, Vector] | None = None

    def _checked_guess(self, constraints: Constraints) -> Vector:
        """The user's multipliers, less those that press on a limit that does not exist."""
        if constraints.multipliers is None:
            return np.zeros(self.rows.size)
        if constraints.multipliers.shape != constraints.lower.shape:
            raise InputError(
                f"The multipliers have shape {constraints.multipliers.shape}, but there are"
                f" {constraints.lower.size} constraints."
            )
        guess = constraints.multipliers[self.rows]
        if not all_finite(guess):
            row = int(np.argmin(np.isfinite(guess)))
            raise InputError(f"The multiplier of constraint {self.name(row)} is {guess[row]}.")
        return np.where(np.isfinite(np.where(guess > 0, self.upper, self.lower)), guess, 0.0)

    def prefer_products(self) -> None:
        """For a solver that needs no matrix, a product is cheaper."""
        self.multiplies_by_matrix = self._constraints.transpose_product is None

    def name(self, row: int) -> str:
        return self.names.constraint(int(self.rows[row]))

    def evaluate(self, x: Vector) -> Sample:
        """The sample takes over x."""
        sample = Sample(self, self.evaluator.evaluate(x), self.all_values(x))
        if not sample.is_finite:
            self.failure = sample
        return sample

    def all_values(self, x: Vector) -> Vector:
        """Free for the array that it was last given: a step looks at the rows before the loop."""
        if self._latest is None or self._latest[0] is not x:
            output = self._call(self._constraints.values, x.copy())
            self.evaluator.counts.constraints += 1
            self._latest = x, checked_vector(output, self._shape[0], "constraint function")
        return self._latest[1]

    def values(self, x: Vector) -> Vector:
        return self.all_values(x)[self.rows]

    def jacobian(self, sample: Sample) -> SparseMatrix:
        matrix: SparseMatrix
        if self.differences is not None:
            matrix = self.differences.derivative(self.values, sample.x, sample.values).T
            matrix = np.ascontiguousarray(matrix)
        else:
            matrix = self._given_jacobian(sample.x)
        self.evaluator.counts.jacobian += 1
        # A fixed variable never moves, so its derivatives need not exist.
        if not sparse.issparse(matrix):
            matrix[self._fixed & ~np.isfinite(matrix)] = 0
        elif not all_finite(matrix.data):
            matrix.data[self._fixed[matrix.indices] & ~np.isfinite(matrix.data)] = 0
        return matrix

    def _given_jacobian(self, x: Vector) -> SparseMatrix:
        assert self._constraints.jacobian is not None
        output = self._call(self._constraints.jacobian, x.copy())
        if np.shape(output) != self._shape:
            raise InputError(
                f"The Jacobian has shape {np.shape(output)}, but {self._shape} is needed."
            )
        # Taking the rows makes the private copy.
        if math.prod(self._shape) <= DENSE_ENTRIES:
            dense = output.toarray() if sparse.issparse(output) else output
            return np.asarray(dense, dtype=float)[self.rows]
        return sparse.csr_array(output, dtype=float)[self.rows]

    def transpose_product(self, x: Vector, weights: Vector) -> Vector:
        assert self._constraints.transpose_product is not None
        padded = np.zeros(self._shape[0])
        padded[self.rows] = weights
        output = self._call(self._constraints.transpose_product, x.copy(), padded)
        self.evaluator.counts.jacobian += 1
        product = checked_vector(output, x.size, "product with the transposed Jacobian")
        if not all_finite(product):
            product[self._fixed & ~np.isfinite(product)] = 0
        return product

    def _call(self, function: Callable[..., Any], *arguments: Vector) -> Any:
        self.evaluator.check_time()
        output, seconds = self.evaluator.call(function, *arguments)
        self.evaluator.counts.constraint_seconds += seconds
        return output

    @property
    def is_differenced(self) -> bool:
        return self.differences is not None or self.evaluator.differences is not None

    def calibrate(self, sample: Sample, multipliers: Vector, accuracy: float) -> Sample:
        """The sample with derivatives from differences that are fitted to the Lagrangian."""
        objective = sample.objective
        if self.evaluator.differences is not None:
            objective = self.evaluator.calibrate(objective, accuracy)
        if self.differences is not None and multipliers.any():
            value = dot(multipliers, sample.values)
            self.differences.calibrate(
                lambda x: dot(multipliers, self.values(x)), sample.x, value, accuracy
            )
        return Sample(self, objective, sample.all_values)

    @property
    def calibrations(self) -> list[Differences]:
        """The differences in use, which know their noise and errors once calibrated."""
        return [each for each in (self.evaluator.differences, self.differences) if each]
