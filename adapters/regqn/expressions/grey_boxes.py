"""Rows, and perhaps the objective, that other code evaluates with their first derivatives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Protocol

import casadi
import numpy as np
from scipy import sparse

from regqn_backend.linear.sparse import GrowingPattern, Sparse
from regqn_backend.problem import (
    Constraints,
    Indices,
    Objective,
    Problem,
    Scaling,
    SecondOrder,
    SparseMatrix,
    Vector,
)

MOST_COLOURS = 200  # for a fuller Hessian of the expressions, curvature pairs cost less
DIFFERENCE = 1e-6  # relative; longer than for an expression, since a box may iterate to a tolerance


class GreyBox(Protocol):
    """Functions of one vector, the box's point. Each row must be 0."""

    entries: Indices  # of that point: a variable's index, or ~index for a parameter
    rows: int
    index: int  # of the constraint as which the conflict report lists its rows
    has_objective: bool
    has_hessian: bool

    def row_name(self, row: int) -> str: ...

    def scaling(self) -> Vector:
        """NaN for a row that has no factor."""

    def reset(self, point: Vector | None = None) -> None:
        """Forgets what it has evaluated, and leaves the other code at `point`."""

    def values(self, point: Vector) -> Vector: ...

    def jacobian(self, point: Vector) -> SparseMatrix:
        """In COO form, as is the Hessian."""

    def objective(self, point: Vector) -> tuple[float, Vector]: ...

    def hessian(self, point: Vector, weight: float, multipliers: Vector) -> SparseMatrix:
        """Whole, of weight × objective + multipliersᵀ rows."""


class ExactHessian:
    """That of w f + yᵀg for a function (x, p) -> (f, g), to which a box's own can be added."""

    def __init__(self, function: casadi.Function) -> None:
        self._function = function

    def __call__(
        self, x: Vector, parameters: Vector, weight: float, multipliers: Vector
    ) -> SparseMatrix:
        function, pattern = self._derived
        values = function(x, parameters, weight, multipliers).nonzeros()
        return sparse.coo_array((values, pattern), shape=(x.size, x.size))

    @cached_property
    def _derived(self) -> tuple[casadi.Function, tuple[Indices, Indices]]:
        model = self._function
        x, p = model.sx_in() if model.is_a("SXFunction") else model.mx_in()
        f, g = model.call([x, p], True, False)
        weight, multipliers = type(x).sym("weight"), type(x).sym("multipliers", g.numel())
        lagrangian = weight * f + (casadi.dot(multipliers, g) if g.numel() else 0)
        hessian = casadi.hessian(lagrangian, x)[0]
        rows, columns = (np.array(each, np.intp) for each in hessian.sparsity().get_triplet())
        return casadi.Function("hessian", [x, p, weight, multipliers], [hessian]), (rows, columns)


class GreyBoxes:
    def __init__(self, boxes: Sequence[GreyBox]) -> None:
        self._boxes = boxes
        self._starts = np.cumsum([0, *(box.rows for box in boxes)])

    def owner(self, row: int) -> GreyBox:
        return self._boxes[self._place(row)]

    def row_name(self, row: int) -> str:
        return self.owner(row).row_name(row - int(self._starts[self._place(row)]))

    def leave_at(self, x: Vector, parameters: Vector) -> None:
        """Users read a box's inner results after the solve."""
        for box in self._boxes:
            point = _point(box, x, parameters)
            box.reset(point if np.isfinite(point).all() else None)

    def added_to(self, problem: Problem, parameters: Vector, hessian: ExactHessian) -> Problem:
        """Unless a box has second derivatives, the backend uses curvature pairs."""
        for box in self._boxes:
            box.reset()
        joined = _Joined(problem, self._boxes, parameters)
        known, second_order = problem.second_order, None
        if any(box.has_hessian for box in self._boxes) and known is not None:
            assert known.pattern is not None
            if known.pattern(MOST_COLOURS) is not None:
                second_order = SecondOrder(
                    matrix=lambda x, weight, y: joined.hessian(hessian, x, weight, y)
                )
        return replace(
            problem,
            objective=Objective(value_and_gradient=joined.objective),
            constraints=joined.constraints(),
            is_symbolic=False,
            second_order=second_order,
            scaling=joined.scaling(),
            unused=None,
        )

    def _place(self, row: int) -> int:
        return int(np.searchsorted(self._starts, row, side="right")) - 1


class _Joined:
    """A problem's own rows, then those of the boxes, for one value of the parameters."""

    def __init__(self, problem: Problem, boxes: Sequence[GreyBox], parameters: Vector) -> None:
        self._problem, self._boxes, self._parameters = problem, boxes, parameters.copy()
        self._rows = problem.constraints
        self._first = 0 if self._rows is None else len(self._rows.lower)
        self._shape = self._first + sum(box.rows for box in boxes), problem.start.size
        self._patterns = GrowingPattern(self._shape, 0)

    def constraints(self) -> Constraints | None:
        rows, zeros = self._rows, np.zeros(self._shape[0] - self._first)
        if not zeros.size:
            return rows
        if rows is None:
            return Constraints(zeros, zeros, self._values, self._transpose_product, self._jacobian)
        all_simple = rows.simple is not None and len(rows.simple.rows) == self._first
        return replace(
            rows,
            lower=np.append(rows.lower, zeros),
            upper=np.append(rows.upper, zeros),
            values=self._values,
            transpose_product=self._transpose_product,
            jacobian=self._jacobian if rows.jacobian or all_simple else None,
            multipliers=None if rows.multipliers is None else np.append(rows.multipliers, zeros),
        )

    def scaling(self) -> Scaling | None:
        factors = np.concatenate([box.scaling() for box in self._boxes])
        given = self._problem.scaling
        if given is None and np.isnan(factors).all():
            return None
        given = given or Scaling(np.full(self._shape[1], np.nan), np.full(self._first, np.nan))
        return replace(given, constraints=np.append(given.constraints, factors))

    def objective(self, x: Vector) -> tuple[float, Vector]:
        assert self._problem.objective.value_and_gradient is not None
        value, gradient = self._problem.objective.value_and_gradient(x)
        for box, point, _ in self._at(x):
            if box.has_objective:
                term, slopes = box.objective(point)
                value, gradient = value + term, gradient.copy()
                np.add.at(gradient, box.entries[box.entries >= 0], slopes[box.entries >= 0])
        return value, gradient

    def hessian(self, known: ExactHessian, x: Vector, weight: float, multipliers: Vector) -> Any:
        own = known(x, self._parameters, weight, multipliers[: self._first])
        parts = [(own.row, own.col, own.data)]
        for box, point, rows in self._at(x):
            evaluate: Callable[..., Any] = (
                box.hessian if box.has_hessian else self._differences(box)
            )
            part = evaluate(point, weight, multipliers[rows])
            parts.append((box.entries[part.row], box.entries[part.col], part.data))
        return _assembled(parts, (x.size, x.size))

    def _differences(self, box: GreyBox) -> Callable[[Vector, float, Vector], SparseMatrix]:
        """The Hessian of a box that has none, so that those of the other boxes can be used."""
        lower, upper = self._problem.lower, self._problem.upper
        assert lower is not None and upper is not None

        def hessian(point: Vector, weight: float, multipliers: Vector) -> SparseMatrix:
            def gradient(at: Vector) -> Vector:
                slopes = box.jacobian(at).T @ multipliers
                return slopes + weight * box.objective(at)[1] if box.has_objective else slopes

            origin, matrix = gradient(point), np.zeros((point.size, point.size))
            for place in np.flatnonzero(box.entries >= 0):
                moved, value, variable = point.copy(), point[place], box.entries[place]
                above, below = upper[variable] - value, value - lower[variable]
                length = min(DIFFERENCE * (abs(value) or 1.0), max(above, below) / 2)
                moved[place] += length if above >= below else -length
                if moved[place] != value:
                    matrix[place] = (gradient(moved) - origin) / (moved[place] - value)
            return sparse.coo_array((matrix + matrix.T) / 2)

        return hessian

    def _at(self, x: Vector) -> Iterator[tuple[GreyBox, Vector, slice]]:
        """Each box with its point and its rows."""
        first = self._first
        for box in self._boxes:
            yield box, _point(box, x, self._parameters), slice(first, first + box.rows)
            first += box.rows

    def _values(self, x: Vector) -> Vector:
        own = [] if self._rows is None else [self._rows.values(x)]
        return np.concatenate([*own, *(box.values(point) for box, point, _ in self._at(x))])

    def _jacobian(self, x: Vector) -> Sparse:
        parts, rows = self._box_entries(x), self._rows
        if rows is not None and rows.jacobian is not None:
            own = rows.jacobian(x)
            parts.append((own.pattern.rows, own.pattern.columns, own.values))
        elif rows is not None and rows.simple is not None:
            parts.append((rows.simple.rows, rows.simple.columns, rows.simple.slopes))
        return self._patterns.convert(_assembled(parts, self._shape))

    def _transpose_product(self, x: Vector, weights: Vector) -> Vector:
        product = _assembled(self._box_entries(x), self._shape).T @ weights
        if self._rows is None:
            return product
        assert self._rows.transpose_product is not None
        return product + self._rows.transpose_product(x, weights[: self._first])

    def _box_entries(self, x: Vector) -> list[tuple[Indices, Indices, Vector]]:
        parts = ((box, box.jacobian(point), rows) for box, point, rows in self._at(x))
        return [
            (rows.start + part.row, box.entries[part.col], part.data) for box, part, rows in parts
        ]


def _point(box: GreyBox, x: Vector, parameters: Vector) -> Vector:
    point, is_free = np.empty(box.entries.size), box.entries >= 0
    point[is_free], point[~is_free] = x[box.entries[is_free]], parameters[~box.entries[~is_free]]
    return point


def _assembled(parts: list[tuple[Indices, Indices, Vector]], shape: tuple[int, int]) -> Any:
    """Repeated entries add up, and those of parameters are left out."""
    rows, columns, values = map(np.concatenate, zip(*parts, strict=True))
    kept = (rows >= 0) & (columns >= 0) & (columns < shape[1])
    return sparse.coo_array((values[kept], (rows[kept], columns[kept])), shape=shape)
