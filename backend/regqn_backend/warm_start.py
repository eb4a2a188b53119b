"""Curvature pairs carried from one solve to the next."""

from dataclasses import dataclass
from typing import Any

from regqn_backend.errors import InputError
from regqn_backend.problem import Matrix

FORMAT_VERSION = 1


@dataclass(eq=False, repr=False)
class WarmStart:
    """Steps and the gradient changes along them, a pair a row, oldest first. It can be pickled."""

    steps: Matrix
    changes: Matrix

    @property
    def size(self) -> int:
        """The number of variables."""
        return int(self.steps.shape[1])

    def __repr__(self) -> str:
        return f"<WarmStart: {len(self.steps)} pairs, {self.size} variables>"

    def __getstate__(self) -> dict[str, Any]:
        return {"version": FORMAT_VERSION, "steps": self.steps, "changes": self.changes}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] > FORMAT_VERSION:
            raise InputError(
                f"This warm start has format {state['version']}, and this regqn reads formats up"
                f" to {FORMAT_VERSION}. Upgrade regqn."
            )
        self.steps, self.changes = state["steps"], state["changes"]
