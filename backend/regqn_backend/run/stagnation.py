"""The watch for a descent that no longer gets anywhere."""

import math

from regqn_backend.controls.decrease import ROUNDING_LEVEL

PATIENCE = 100  # the least idle iterations that count as a stall: many times the pairs' memory
RECORD = 0.99  # a gradient that falls by less may only be wavering


class Stagnation:
    """Notices when neither the objective nor the gradient has set a record for a long time."""

    def __init__(self, patience: int = PATIENCE) -> None:
        self._patience = patience
        self._value = math.inf
        self._optimality = math.inf
        self._iterations = 0
        self._last_progress = 0

    @property
    def idle(self) -> int:
        """The iterations since the last record."""
        return self._iterations - self._last_progress

    def has_set_in(self, value: float, optimality: float) -> bool:
        self._iterations += 1
        if value + ROUNDING_LEVEL * abs(value) < self._value:
            self._value, self._last_progress = value, self._iterations
        if optimality < RECORD * self._optimality:
            self._optimality, self._last_progress = optimality, self._iterations
        # A run that was slow before gets longer to show progress.
        return self.idle > max(self._patience, self._last_progress // 2)
