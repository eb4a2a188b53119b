"""What one solve hands to the next: curvature pairs, a metric, multipliers and a barrier."""

import math
import numbers
from collections.abc import Iterator
from copy import deepcopy
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from regqn_backend.errors import InputError
from regqn_backend.problem import Indices, Matrix, Vector

FORMAT_VERSION = 2  # 1 had no multipliers and no barrier, which then keep their defaults

# The rows, columns and values above a symmetric matrix's diagonal, and that diagonal
Triangle: TypeAlias = tuple[Indices, Indices, Vector, Vector]


@dataclass(eq=False, repr=False)
class WarmStart:
    """Steps and the gradient changes along them, a pair a row. It can be pickled.

    The rows are a solve's ring buffer, so making one copies nothing.
    """

    steps: Matrix
    changes: Matrix
    oldest: int = 0
    metric: Matrix | None = None  # the Cholesky factor of `auto`'s metric, in band storage
    sparse_metric: Triangle | None = None  # or the metric itself, if it is no band
    multipliers: Vector | None = None  # of all constraints, signed as in `Result`
    barrier: float | None = None  # the parameter of an interior-point run that has not ended

    @classmethod
    def without_pairs(cls, size: int) -> "WarmStart":
        return cls(np.empty((0, size)), np.empty((0, size)))

    @property
    def size(self) -> int:
        """The number of variables."""
        return int(self.steps.shape[1])

    def copy(self) -> "WarmStart":
        """One that stays as it is while its solve goes on."""
        return deepcopy(self)

    def pairs(self) -> Iterator[tuple[Vector, Vector]]:
        """From oldest to newest."""
        count = len(self.steps)
        for row in range(self.oldest, self.oldest + count):
            yield self.steps[row % count], self.changes[row % count]

    def check(self, size: int) -> None:
        """Raises an `InputError` unless it is whole, and is for this many variables."""
        count, own_size = _shape(self.steps, "steps", None, None)
        if own_size != size:
            raise InputError(f"The warm start is for {own_size} variables, but there are {size}.")
        _shape(self.changes, "changes", count, size)
        if not (isinstance(self.oldest, numbers.Integral) and 0 <= self.oldest < max(count, 1)):
            raise _damaged("oldest", f"is {self.oldest!r:.40}, but there are {count} pairs")
        if self.metric is not None:
            width, _ = _shape(self.metric, "metric", None, size)
            if not (width and np.isfinite(self.metric[0]).all() and (self.metric[0] > 0).all()):
                raise _damaged("metric", "needs a positive diagonal")
        if self.sparse_metric is not None:
            _check_triangle(self.sparse_metric, size)
        if self.multipliers is not None:
            _shape(self.multipliers, "multipliers", None)
        barrier = self.barrier
        if not (barrier is None or (isinstance(barrier, float) and 0 < barrier < math.inf)):
            raise _damaged("barrier", f"is {barrier!r:.40}, and no positive number")

    def __repr__(self) -> str:
        return f"<WarmStart: {len(self.steps)} pairs, {self.size} variables>"

    def __getstate__(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, **vars(self)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > FORMAT_VERSION:
            raise InputError(
                f"This warm start has format {state['version']}, and this regqn reads formats up"
                f" to {FORMAT_VERSION}. Upgrade regqn."
            )
        vars(self).update({key: value for key, value in state.items() if key != "version"})


def _check_triangle(triangle: Any, size: int) -> None:
    if not (isinstance(triangle, tuple | list) and len(triangle) == 4):
        raise _damaged("sparse_metric", "needs rows, columns, values and a diagonal")
    rows, columns, values, diagonal = triangle
    (count,) = _shape(values, "sparse_metric", None)
    _shape(diagonal, "sparse_metric", size)
    for indices in rows, columns:
        _shape(indices, "sparse_metric", count, kind=np.signedinteger)
    if not ((rows >= 0) & (rows <= columns) & (columns < size)).all():
        raise _damaged("sparse_metric", f"has an index outside the upper triangle of order {size}")
    if not (np.diff(rows.astype(np.int64) * size + columns) > 0).all():
        raise _damaged("sparse_metric", "has entries out of order, or twice")


def _shape(array: Any, name: str, *lengths: int | None, kind: type = np.float64) -> tuple[int, ...]:
    """That of an array with these lengths, of which None stands for any."""
    if not (isinstance(array, np.ndarray) and issubclass(array.dtype.type, kind)):
        raise _damaged(name, f"needs an array of {kind.__name__}, not {array!r:.40}")
    fits = array.ndim == len(lengths) and all(
        length in (None, own) for length, own in zip(lengths, array.shape, strict=True)
    )
    if not fits:
        wanted = " by ".join("any" if length is None else str(length) for length in lengths)
        raise _damaged(name, f"has shape {array.shape}, but {wanted} is needed")
    return array.shape


def _damaged(name: str, fault: str) -> InputError:
    return InputError(f"The warm start is damaged: '{name}' {fault}.")
