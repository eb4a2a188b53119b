"""SciPy's three forms of constraints, stacked into the backend's one."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, OptimizeWarning

from regqn.scipy.arrays import limit_vector, real_array
from regqn.scipy.objective import difference_scheme, given_hessian, with_arguments
from regqn_backend.errors import InputError
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.differences import Differences, complex_step
from regqn_backend.linear.sparse import GrowingPattern, Sparse
from regqn_backend.problem import Constraints, SimpleConstraints, Vector


@dataclass
class Block:
    """The rows of one of the user's constraints."""

    label: str
    lower: Vector
    upper: Vector
    values: Callable[[Vector], Vector]
    jacobian: Callable[[Vector], Any] | None  # gives a dense or a sparse matrix
    matrix: Any = None  # sparse, if the rows are linear
    hessian: Callable[[Vector, Vector], Any] | None = None  # of the rows' weighted sum


class ConstraintStack:
    """Evaluates each nonlinear constraint once, to learn its number of rows."""

    def __init__(self, constraints: Sequence[Any], start: Vector, box: Box) -> None:
        self._box = box
        inside = box.project(start.copy())
        self.blocks = [
            _block(constraint, f"constraints[{index}]", inside)
            for index, constraint in enumerate(constraints)
        ]
        self._ends = np.cumsum([block.lower.size for block in self.blocks])
        for constraint, block in zip(constraints, self.blocks, strict=True):
            _warn_if_not_kept_feasible(constraint, block)
        self._constant: Sparse | None = None  # the Jacobian, if all constraints are linear
        self._cached: tuple[Vector, list[Any]] | None = None

    def constraints(self) -> Constraints:
        blocks = self.blocks
        # The backend's differences adapt to noise, but they would cover the known rows too.
        known = any(block.jacobian for block in blocks)
        return Constraints(
            np.concatenate([block.lower for block in blocks]),
            np.concatenate([block.upper for block in blocks]),
            lambda x: np.concatenate([block.values(x) for block in blocks]),
            transpose_product=self._transpose_product if known else None,
            jacobian=self._jacobian if known else None,
            simple=self._simple_rows(),
        )

    def name(self, row: int) -> str:
        index = int(np.searchsorted(self._ends, row, side="right"))
        block = self.blocks[index]
        if block.lower.size == 1:
            return block.label
        return f"{block.label}[{row - self._ends[index] + block.lower.size}]"

    def split(self, rows: Vector) -> list[Vector]:
        """An array for each of the user's constraints."""
        return np.split(rows, self._ends[:-1])

    def _matrices(self, x: Vector) -> list[Any]:
        """The backend may ask for several products at one point."""
        if self._cached is None or not np.array_equal(self._cached[0], x):
            self._cached = x.copy(), [self._matrix(block, x) for block in self.blocks]
        return self._cached[1]

    def _matrix(self, block: Block, x: Vector) -> Any:
        if block.jacobian:
            return block.jacobian(x)
        with np.errstate(invalid="ignore", over="ignore"):
            return (
                Differences(self._box, central=True).derivative(block.values, x, block.values(x)).T
            )

    def _transpose_product(self, x: Vector, weights: Vector) -> Vector:
        product = np.zeros(x.size)
        for matrix, part in zip(self._matrices(x), self.split(weights), strict=True):
            with np.errstate(invalid="ignore", over="ignore"):
                product += matrix.T @ part
        return product

    def _jacobian(self, x: Vector) -> Any:
        if self._constant is not None:
            return Sparse(self._constant.pattern, self._constant.values.copy())
        parts = self._matrices(x)
        if all(isinstance(part, np.ndarray) for part in parts):
            return np.vstack(parts)
        whole = sparse.vstack([sparse.csr_array(part) for part in parts], format="csr")
        if all(block.matrix is not None for block in self.blocks):
            self._constant = GrowingPattern(whole.shape, 0).convert(whole)
            return self._jacobian(x)
        return whole

    def _simple_rows(self) -> SimpleConstraints | None:
        parts = []
        for block, end in zip(self.blocks, self._ends, strict=True):
            if block.matrix is not None:
                rows = np.flatnonzero(np.diff(block.matrix.indptr) <= 1)
                entries = block.matrix[rows].tocoo()
                columns, slopes = np.zeros(rows.size, np.intp), np.zeros(rows.size)
                columns[entries.row], slopes[entries.row] = entries.col, entries.data
                parts.append((rows + end - block.lower.size, columns, slopes))
        if not any(rows.size for rows, _, _ in parts):
            return None
        rows, columns, slopes = (np.concatenate(field) for field in zip(*parts, strict=True))
        return SimpleConstraints(rows, columns, slopes, np.zeros(rows.size))


def constraint_list(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    if isinstance(constraints, Mapping):
        return [constraints] if constraints else []
    return list(constraints) if isinstance(constraints, Iterable) else [constraints]


def _block(constraint: Any, label: str, start: Vector) -> Block:
    if isinstance(constraint, LinearConstraint):
        return _linear_block(constraint, label, start.size)
    if isinstance(constraint, NonlinearConstraint):
        limits = constraint.lb, constraint.ub
        block = _nonlinear_block(constraint.fun, constraint.jac, (), limits, label, start)
        block.hessian = given_hessian(constraint.hess, f"The hess of {label}")
        return block
    if not isinstance(constraint, Mapping):
        raise InputError(
            f"{label} must be a LinearConstraint, a NonlinearConstraint or a dict,"
            f" not {constraint!r:.80}."
        )
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq"):
        raise InputError(
            f"The type of {label} must be 'eq' or 'ineq', not {constraint.get('type')!r}."
        )
    args = _arguments(constraint.get("args", ()), constraint.get("fun"))
    limits = 0.0, 0.0 if kind == "eq" else np.inf
    return _nonlinear_block(
        constraint.get("fun"), constraint.get("jac"), args, limits, label, start
    )


def _arguments(args: Any, fun: Any) -> tuple[Any, ...]:
    """SciPy unpacks any sequence. What is none, or is text, is taken as the one argument.

    So is an array or the like, if `fun` has room for it but not for its entries.
    """
    if isinstance(args, tuple | list):
        return tuple(args)
    if not np.iterable(args) or isinstance(args, str | bytes | Mapping) or sparse.issparse(args):
        return (args,)
    entries = tuple(args)
    # A single entry fits wherever its array does, so only room for a second speaks for unpacking.
    is_whole = _accepts(fun, 1) and not _accepts(fun, len(entries) if len(entries) != 1 else 2)
    return (args,) if is_whole else entries


def _accepts(fun: Any, count: int) -> bool:
    """Whether it takes this many arguments after x. One without a signature may take any."""
    try:
        inspect.signature(fun).bind(*[None] * (1 + count))
    except TypeError:
        return False
    except ValueError:
        return True
    return True


def _warn_if_not_kept_feasible(constraint: Any, block: Block) -> None:
    """It has no meaning for an equality, and holds for a row that becomes a bound."""
    crossed = block.lower < block.upper
    if block.matrix is not None:
        crossed &= np.diff(block.matrix.indptr) > 1
    asked = getattr(constraint, "keep_feasible", False)
    if np.any(
        crossed & (limit_vector(asked, crossed.size, 0, f"The keep_feasible of {block.label}") != 0)
    ):
        warnings.warn(
            f"regqn ignores keep_feasible of {block.label}: iterates keep only to the bounds.",
            OptimizeWarning,
            stacklevel=4,
        )


def _limits(limits: tuple[Any, Any], rows: int, label: str) -> tuple[Vector, Vector]:
    return (
        limit_vector(limits[0], rows, -np.inf, f"The lb of {label}"),
        limit_vector(limits[1], rows, np.inf, f"The ub of {label}"),
    )


def _linear_block(constraint: Any, label: str, size: int) -> Block:
    matrix = sparse.csr_array(constraint.A, dtype=float, copy=True)
    rows, columns = matrix.shape
    if columns != size:
        raise InputError(f"The matrix of {label} has {columns} columns, but x0 has {size} entries.")
    if not np.isfinite(matrix.data).all():
        raise InputError(f"The matrix of {label} holds a NaN or an infinite entry.")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    lower, upper = _limits((constraint.lb, constraint.ub), rows, label)
    return Block(label, lower, upper, lambda x: matrix @ x, lambda x: matrix, matrix)


def _nonlinear_block(
    fun: Any, jac: Any, args: tuple[Any, ...], limits: tuple[Any, Any], label: str, start: Vector
) -> Block:
    if not callable(fun):
        raise InputError(f"The fun of {label} must be callable, not {fun!r:.80}.")
    function, noun = with_arguments(fun, args), f"The value of {label}"
    rows = real_array(function(start.copy()), noun).size

    def values(x: Vector) -> Vector:
        output = real_array(function(x.copy()), noun)
        if output.size != rows:
            raise InputError(f"{noun} has shape {output.shape}, but had {rows} entries at first.")
        return output.reshape(rows)

    def given(x: Vector) -> Any:
        return _jacobian_matrix(jac(x.copy(), *args), (rows, x.size), f"The Jacobian of {label}")

    def by_complex_step(x: Vector) -> Any:
        return complex_step(function, x).reshape(x.size, rows).T

    jacobian = given if callable(jac) else None
    if not jacobian and difference_scheme(jac, f"The jac of {label} must be callable") == "cs":
        jacobian = by_complex_step
    return Block(label, *_limits(limits, rows, label), values, jacobian)


def _jacobian_matrix(output: Any, shape: tuple[int, int], noun: str) -> Any:
    is_sparse = sparse.issparse(output)
    matrix = output if is_sparse else real_array(output, noun)
    if matrix.ndim < 2 and min(shape) == 1 and np.prod(matrix.shape) == max(shape):
        matrix = matrix.reshape(shape)
    if matrix.shape != shape:
        raise InputError(f"{noun} has shape {matrix.shape}, but {shape} is needed.")
    return sparse.csr_array(matrix, dtype=float, copy=True) if is_sparse else matrix
