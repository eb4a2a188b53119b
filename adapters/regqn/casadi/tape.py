"""A scalar graph's own instructions, swept for derivatives without building any expression.

This is the only module that hands arrays to the tape's routines, and it makes or checks each.
"""

from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import casadi
import numpy as np

from regqn.casadi.library import address_of, checked, routines
from regqn_backend.linear.sparse import Pattern
from regqn_backend.problem import Indices, Matrix, Vector

_CONSTANT, _NOT_SIMPLE = -1, -2  # in place of a row's variable
_FOUND, _TOO_DENSE = 0, 1


class TooMuchWorkError(Exception):
    """The search for a pattern has used its allowance."""


class _Owned:
    """An object of the library's."""

    def __init__(self, address: int, free: Callable[[int], None]) -> None:
        self.address, self._free = address, free

    def __del__(self) -> None:
        self._free(self.address)


class Elimination(NamedTuple):
    """A plan for the Jacobian, with its multiplications."""

    plan: _Owned
    steps: int
    pattern: Pattern


class Tape:
    """Of a function (x, p) -> (f, g). It does not change, so threads may share it."""

    def __init__(self, native: SimpleNamespace, address: int, function: casadi.Function) -> None:
        self.native, self._owned = native, _Owned(address, native.free_tape)
        self.address = address
        self.variables, self.parameters = function.nnz_in(0), function.nnz_in(1)
        self.rows = function.numel_out(1)
        counts, variables, is_used = map(_integers, (3, self.rows, self.variables))
        native.describe_tape(address, *_addresses(counts, variables, is_used))
        self.operations, self.links, self.rows_are_affine = counts.tolist()
        self.simple_rows = np.flatnonzero(variables != _NOT_SIMPLE)
        self.simple_columns = np.where(variables == _CONSTANT, 0, variables)[self.simple_rows]
        self.unused = np.flatnonzero(is_used == 0)

    @classmethod
    def of(cls, function: casadi.Function) -> "Tape | None":
        """None with nothing compiled, and for a graph that is not scalar arithmetic alone."""
        native = routines()
        address = native and native.new_tape(address_of(function))
        return cls(native, address, function) if native and address else None

    def elimination(self, in_reverse: bool, most_steps: int) -> Elimination | None:
        native, counts = self.native, _integers(2)
        address = native.new_elimination(self.address, in_reverse, most_steps, counts.ctypes.data)
        if not address:
            return None
        plan = _Owned(address, native.free_elimination)
        rows, columns = _integers(counts[1]), _integers(counts[1])
        native.jacobian_entries(address, *_addresses(rows, columns))
        return Elimination(
            plan, int(counts[0]), Pattern(rows, columns, (self.rows, self.variables))
        )

    def hessian_entries(
        self, most_entries: int, largest_block: int, most_work: int
    ) -> tuple[Indices, Indices] | None:
        """On and above the diagonal. None if they are more, or hold a larger full block."""
        native, counts = self.native, _integers(2)
        limits = most_entries, largest_block, most_work
        if not (address := native.new_interactions(self.address, *limits, counts.ctypes.data)):
            return None  # they do not fit in memory
        found = _Owned(address, native.free_interactions)
        if counts[0] == _TOO_DENSE:
            return None
        if counts[0] != _FOUND:
            raise TooMuchWorkError
        rows, columns = _integers(counts[1]), _integers(counts[1])
        native.hessian_entries(found.address, *_addresses(rows, columns))
        return rows, columns


class Sweeps:
    """The work arrays of one caller. A product that is not finite is None.

    The next call of a method may overwrite the array that it has returned.
    """

    def __init__(self, tape: Tape) -> None:
        self._tape, self._native = tape, tape.native
        self._address = tape.native.new_sweeps(tape.address) or checked(-1)
        self._owned = _Owned(self._address, tape.native.free_sweeps)
        size, rows = tape.variables, tape.rows
        self._x, self._gradient, self._product = np.zeros(size), np.zeros(size), np.zeros(size)
        self._multipliers, self._rows, self._value = np.zeros(rows), np.zeros(rows), np.zeros(1)
        # Asking an array for its address takes longer than a small sweep.
        self._x_at, self._multipliers_at = _addresses(self._x, self._multipliers)
        self._rows_at, self._product_at = _addresses(self._rows, self._product)
        self._objective_at = _addresses(self._value, self._gradient)

    def set_parameters(self, parameters: Vector) -> None:
        copy = np.empty(self._tape.parameters)
        copy[:] = parameters
        self._native.set_parameters(self._address, copy.ctypes.data)

    def simple_rows(self) -> tuple[Vector, Vector]:
        """Their slopes, and their values at 0."""
        slopes, offsets = np.empty((2, self._tape.simple_rows.size))
        checked(self._native.simple_rows(self._address, *_addresses(slopes, offsets)))
        return slopes, offsets

    def objective(self, x: Vector) -> tuple[float, Vector, bool]:
        """The value, the gradient, and whether that is finite."""
        self._x[:] = x
        is_finite = self._native.objective(self._address, self._x_at, *self._objective_at)
        return self._value.item(), self._gradient, bool(is_finite)

    def rows(self, x: Vector) -> Vector:
        self._x[:] = x
        self._native.rows(self._address, self._x_at, self._rows_at)
        return self._rows

    def transpose_product(self, x: Vector, multipliers: Vector) -> Vector | None:
        self._x[:], self._multipliers[:] = x, multipliers
        arrays = self._x_at, self._multipliers_at, self._product_at
        return self._product if self._native.transpose_product(self._address, *arrays) else None

    def jacobian(self, elimination: Elimination, x: Vector) -> tuple[Vector, bool]:
        """The nonzeros in a new array, and whether they are finite. The plan is this tape's."""
        self._x[:] = x
        nonzeros = np.empty(elimination.pattern.rows.size)
        arguments = elimination.plan.address, self._x_at, nonzeros.ctypes.data
        return nonzeros, bool(checked(self._native.jacobian(self._address, *arguments)))

    def gradient_changes(self, points: Matrix, weight: float, multipliers: Vector) -> Matrix | None:
        """As `SecondOrder.gradients`: linearized, where that holds as far as the points."""
        points = np.ascontiguousarray(points, dtype=float)
        if points.shape[1:] != self._x.shape or not len(points):
            raise ValueError(f"Points of {self._x.size} entries are needed, not {points.shape}.")
        self._multipliers[:] = multipliers
        changes = np.zeros(points.shape)
        arguments = points.ctypes.data, len(points), weight, self._multipliers_at
        is_finite = self._native.gradient_changes(self._address, *arguments, changes.ctypes.data)
        return changes if checked(is_finite) else None

    def parameter_gradient(self, x: Vector, multipliers: Vector) -> Vector | None:
        """Of f + yᵀg."""
        self._x[:], self._multipliers[:] = x, multipliers
        gradient = np.empty(self._tape.parameters)
        arrays = self._x_at, self._multipliers_at, gradient.ctypes.data
        return (
            gradient if checked(self._native.parameter_gradient(self._address, *arrays)) else None
        )


def _integers(size: int) -> Indices:
    return np.zeros(size, np.int64)


def _addresses(*arrays: np.ndarray) -> list[int]:
    return [array.ctypes.data for array in arrays]
