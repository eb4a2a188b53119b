"""SciPy's `hess`, `hessp` and `hess_sparsity` as the backend's second-order information."""

import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from regqn.scipy.arrays import real_array
from regqn.scipy.constraints import ConstraintStack
from regqn.scipy.objective import given_hessian
from regqn_backend.errors import InputError
from regqn_backend.evaluation.evaluator import checked_vector
from regqn_backend.problem import HessianPattern, SecondOrder, Vector


class LagrangianHessian:
    """The Hessian of w f + yᵀg, as a sum of the user's matrices or operators."""

    def __init__(
        self, hess: Any, hessp: Any, args: tuple[Any, ...], stack: ConstraintStack | None
    ) -> None:
        if not (hessp is None or callable(hessp)):
            raise InputError(f"hessp must be callable, not {hessp!r:.80}.")
        self.calls = 0  # of hess or hessp
        self._hess, self._hessp, self._args = given_hessian(hess, "hess"), hessp, args
        self._stack = stack
        self._latest: tuple[Vector, list[Any]] | None = None

    def second_order(self, start: Vector, sparsity: Any) -> SecondOrder:
        """Evaluates the Hessians once, to learn whether they are matrices."""
        pattern = None if sparsity is None else _pattern(sparsity, start.size)
        if self._hess is None and self._hessp is None:
            return SecondOrder(pattern)
        blocks = self._stack.blocks if self._stack else []
        for block in blocks:
            if block.matrix is None and block.hessian is None:
                message = f"regqn does not use hess or hessp, as {block.label} has no hess."
                warnings.warn(message, RuntimeWarning, stacklevel=3)
                return SecondOrder(pattern)
        terms = self._terms(start, np.zeros(sum(block.lower.size for block in blocks)))
        has_operator = any(isinstance(term, LinearOperator) for term in terms)
        return SecondOrder(
            pattern, matrix=None if has_operator else self._matrix, product=self._product
        )

    def _matrix(self, x: Vector, weight: float, multipliers: Vector) -> Any:
        objective, *rows = self._terms(x, multipliers)
        return sum(rows, weight * objective)

    def _product(self, x: Vector, weight: float, multipliers: Vector, vector: Vector) -> Vector:
        objective, *rows = (term @ vector.copy() for term in self._terms(x, multipliers))
        return sum(rows, weight * objective)

    def _terms(self, x: Vector, multipliers: Vector) -> list[Any]:
        """The objective's comes first. They are kept for further products at the same point."""
        key = np.concatenate([x, multipliers])
        if self._latest is None or not np.array_equal(self._latest[0], key):
            terms = [self._objective_term(x.copy())]
            if self._stack is not None:
                for block, part in zip(
                    self._stack.blocks, self._stack.split(multipliers), strict=True
                ):
                    if block.hessian is not None:
                        output = block.hessian(x.copy(), part.copy())
                        terms.append(_square(output, x.size, f"The hess of {block.label}"))
            self._latest = key, terms
        return self._latest[1]

    def _objective_term(self, x: Vector) -> Any:
        """As in SciPy, `hess` overrides `hessp`."""
        if self._hess is None:
            return LinearOperator((x.size, x.size), partial(self._times, x), dtype=float)
        self.calls += 1
        return _square(self._hess(x, *self._args), x.size, "hess")

    def _times(self, x: Vector, vector: Vector) -> Vector:
        self.calls += 1
        output = self._hessp(x.copy(), vector, *self._args)
        return checked_vector(output, x.size, "product of hessp")


def _square(given: Any, size: int, noun: str) -> Any:
    """An operator, or a private copy of a dense or sparse matrix."""
    if isinstance(given, LinearOperator):
        matrix = given
    elif sparse.issparse(given):
        matrix = sparse.csr_array(given, dtype=float, copy=True)
    else:
        matrix = np.atleast_2d(real_array(given, noun))
    if matrix.shape != (size, size):
        raise InputError(f"{noun} has shape {matrix.shape}, but {(size, size)} is needed.")
    return matrix


def _pattern(sparsity: Any, size: int) -> Callable[[int], HessianPattern | None]:
    """Stored zeros count, so that a sparse Hessian at any one point may serve as its pattern."""
    if isinstance(sparsity, LinearOperator):
        raise InputError("hess_sparsity must be a dense or a sparse matrix, not an operator.")
    entries = sparse.coo_array(_square(sparsity, size, "hess_sparsity"))

    @cache
    def coloured(most_colours: int) -> HessianPattern | None:
        from regqn.casadi.colouring import colour_entries  # here, as it imports CasADi

        rows, columns = entries.row.astype(np.intp), entries.col.astype(np.intp)
        return colour_entries(rows, columns, size, most_colours)

    return coloured
