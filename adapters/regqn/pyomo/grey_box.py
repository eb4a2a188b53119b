"""An `ExternalGreyBoxBlock`, called as PyNumero calls it for cyipopt."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from scipy import sparse

from regqn.expressions.graph import VARIABLE
from regqn.expressions.scaling import checked_factor
from regqn.pyomo.components import box_definition
from regqn.pyomo.walker import Walker
from regqn_backend.errors import InputError
from regqn_backend.problem import SparseMatrix, Vector

# The methods for each kind of row: its values, Jacobian, multipliers, Hessian and scaling.
_EQUALITIES = (
    *("evaluate_equality_constraints", "evaluate_jacobian_equality_constraints"),
    *("set_equality_constraint_multipliers", "evaluate_hessian_equality_constraints"),
    "get_equality_constraint_scaling_factors",
)
_OUTPUTS = (
    *("evaluate_outputs", "evaluate_jacobian_outputs"),
    *("set_output_constraint_multipliers", "evaluate_hessian_outputs"),
    "get_output_constraint_scaling_factors",
)
_FAILED = object()  # in place of what a method would have returned


class BlockBox:
    """Its point is the inputs, then the outputs. Its rows are the equalities, then the computed
    outputs less the variables that stand for them.

    One model may serve several blocks, so they share `inputs`, the last that each model was given.
    """

    def __init__(self, block: Any, walker: Walker, index: int, inputs: dict[int, bytes]) -> None:
        self.block, self.index, self._last_inputs = block, index, inputs
        self._model, *variables = box_definition(block)
        model, graph = self._model, walker.graph
        nodes = [walker.node(variable) for variable in variables]
        places = np.array([graph.numbers[node] for node in nodes], np.intp)
        self.entries = np.where([graph.operations[n] == VARIABLE for n in nodes], places, ~places)
        self._inputs, self._outputs = len(block.inputs), len(block.outputs)
        self._names = [
            *map(str, model.equality_constraint_names()),
            *(f"output_constraints[{name}]" for name in model.output_names()),
        ]
        self.rows = len(self._names)
        self._equalities = equalities = self.rows - self._outputs
        kinds = (_EQUALITIES, range(equalities)), (_OUTPUTS, range(equalities, self.rows))
        self._kinds = [(methods, rows) for methods, rows in kinds if rows]
        self.has_objective = bool(model.has_objective())
        hessians = [methods[3] for methods, _ in self._kinds]
        hessians += ["evaluate_hessian_objective"] * self.has_objective
        self.has_hessian = all(hasattr(model, name) for name in hessians)
        self._known: dict[str, tuple[bytes, Any]] = {}  # by method, its last inputs and result

    def row_name(self, row: int) -> str:
        return f"{self.block.name}.{self._names[row]}"

    def scaling(self) -> Vector:
        factors = np.full(self.rows, np.nan)
        for methods, rows in self._kinds:
            if (given := getattr(self._model, methods[4])()) is not None:
                for row, factor in zip(rows, self._vector(methods[4], given, rows), strict=True):
                    factors[row] = checked_factor(factor, partial(self.row_name, row))
        return factors

    def reset(self, point: Vector | None = None) -> None:
        self._known.clear()
        if point is not None:
            with suppress(PyNumeroEvaluationError):
                self._move_to(point)
        else:
            self._last_inputs.pop(id(self._model), None)

    def values(self, point: Vector) -> Vector:
        values = np.zeros(self.rows)
        for methods, rows in self._kinds:
            values[rows] = self._evaluate(methods[0], point, self._vector, rows)
        values[self._equalities :] -= point[self._inputs :]
        return values

    def jacobian(self, point: Vector) -> SparseMatrix:
        outputs = np.arange(self._outputs)
        parts = [(self._equalities + outputs, self._inputs + outputs, -np.ones(self._outputs))]
        for methods, rows in self._kinds:
            part = self._evaluate(methods[1], point, self._matrix, rows)
            parts.append((rows.start + part.row, part.col, part.data))
        places, columns, values = map(np.concatenate, zip(*parts, strict=True))
        return sparse.coo_array((values, (places, columns)), shape=(self.rows, point.size))

    def objective(self, point: Vector) -> tuple[float, Vector]:
        value = self._evaluate("evaluate_objective", point, self._vector, range(1))
        slopes = self._evaluate("evaluate_grad_objective", point, self._slopes, range(point.size))
        return value.item(), slopes

    def hessian(self, point: Vector, weight: float, multipliers: Vector) -> SparseMatrix:
        total = sparse.coo_array((self._inputs, self._inputs))
        for methods, rows in self._kinds:
            self._move_to(point)
            getattr(self._model, methods[2])(multipliers[rows])
            self._known.pop(methods[3], None)
            total += self._evaluate(methods[3], point, self._triangle, range(self._inputs))
        if self.has_objective:
            name = "evaluate_hessian_objective"
            total += weight * self._evaluate(name, point, self._triangle, range(self._inputs))
        return (total + sparse.tril(total, -1).T).tocoo()

    def _move_to(self, point: Vector) -> None:
        inputs, key = point[: self._inputs].copy(), id(self._model)
        if self._last_inputs.get(key) != (content := inputs.tobytes()):
            self._last_inputs.pop(key, None)  # in case the call fails
            self._model.set_input_values(inputs)
            self._last_inputs[key] = content

    def _evaluate(
        self, method: str, point: Vector, check: Callable[[str, Any, range], Any], rows: range
    ) -> Any:
        """A checked copy of the method's result. PyNumero's error for a bad point gives NaN."""
        inputs = point[: self._inputs]
        content, known = inputs.tobytes(), self._known.get(method)
        if known is None or known[0] != content:
            returned = _FAILED
            if np.isfinite(inputs).all():
                with suppress(PyNumeroEvaluationError):
                    self._move_to(point)
                    returned = getattr(self._model, method)()
            known = self._known[method] = content, check(method, returned, rows)
        return known[1]

    def _vector(self, method: str, returned: Any, rows: range) -> Vector:
        if returned is _FAILED:
            return np.full(len(rows), np.nan)
        vector = self._converted(method, returned, lambda each: np.array(each, float).reshape(-1))
        if returned is None or vector.size != len(rows):
            found = "None" if returned is None else f"{vector.size} numbers"
            raise self._error(method, f"{found}, and not {len(rows)} numbers")
        return vector

    def _slopes(self, method: str, returned: Any, entries: range) -> Vector:
        """PyNumero takes an entry for each output too, and its manual speaks of the inputs."""
        if returned is not _FAILED and np.size(returned) == self._inputs:
            returned = np.append(returned, np.zeros(self._outputs))
        return self._vector(method, returned, entries)

    def _matrix(self, method: str, returned: Any, rows: range) -> SparseMatrix:
        shape = len(rows), self._inputs
        if returned is _FAILED:
            return sparse.coo_array(([np.nan], ([0], [0])), shape=shape)
        matrix = self._converted(method, returned, _as_entries)
        if matrix.shape != shape:
            raise self._error(method, f"a matrix of shape {matrix.shape}, and not {shape}")
        return matrix

    def _triangle(self, method: str, returned: Any, rows: range) -> SparseMatrix:
        matrix = self._matrix(method, returned, rows)
        if matrix.data[matrix.row < matrix.col].any():
            raise self._error(method, "entries above the diagonal, and not the lower triangle")
        return matrix

    def _converted(self, method: str, returned: Any, convert: Callable[[Any], Any]) -> Any:
        try:
            return convert(returned)
        except (TypeError, ValueError):
            raise self._error(method, f"a {type(returned).__name__}, and not numbers") from None

    def _error(self, method: str, what: str) -> InputError:
        return InputError(f"In the grey box '{self.block.name}', {method} gave {what}.")


def _as_entries(matrix: Any) -> SparseMatrix:
    entries = matrix.tocoo() if hasattr(matrix, "tocoo") else np.atleast_2d(matrix).astype(float)
    return sparse.coo_array(entries, dtype=float, copy=True)
