"""Curvature pairs carried from one solve to the next."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

from regqn_backend.errors import InputError
from regqn_backend.problem import Indices, Matrix, Vector

FORMAT_VERSION = 1

# The rows, columns and values above a symmetric matrix's diagonal, and that diagonal
Triangle: TypeAlias = tuple[Indices, Indices, Vector, Vector]


@dataclass(eq=False, repr=False)
class WarmStart:
    """Steps and the gradient changes along them, a pair a row. It can be pickled.

    The rows are a finished solve's ring buffer, so making one copies nothing.
    """

    steps: Matrix
    changes: Matrix
    oldest: int = 0
    metric: Matrix | None = None  # the Cholesky factor of `auto`'s metric, in band storage
    sparse_metric: Triangle | None = None  # or the metric itself, if it is no band

    @property
    def size(self) -> int:
        """The number of variables."""
        return int(self.steps.shape[1])

    def pairs(self) -> Iterator[tuple[Vector, Vector]]:
        """From oldest to newest."""
        count = len(self.steps)
        for row in range(self.oldest, self.oldest + count):
            yield self.steps[row % count], self.changes[row % count]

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
