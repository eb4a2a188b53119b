"""The box in which a step may end. It keeps clear of bounds on which the model is not finite."""

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.problem import Vector

KEPT_ROOM = 0.05  # the share of its distance from such a bound that a variable keeps in one step
LEAST_ROOM = 1e-30  # where it stops approaching


class Reach:
    """With x log x, a step that lands on x = 0 fails however well it is regularized."""

    def __init__(self, box: Box) -> None:
        self._box = box
        self._shunned = np.zeros((2, len(box.lower)), bool)  # lower bounds, upper bounds

    def shun(self, origin: Vector, failed: Vector) -> None:
        """Takes in a trial that was not finite. A bound that is blamed wrongly is still neared."""
        for shunned, bounds in zip(self._shunned, (self._box.lower, self._box.upper), strict=True):
            shunned |= (failed == bounds) & (origin != bounds)

    def box(self, x: Vector) -> Box:
        if not self._shunned.any():
            return self._box
        bounds = np.array([self._box.lower, self._box.upper])
        kept = KEPT_ROOM * (x - bounds)
        moves = (np.abs(kept) > LEAST_ROOM) & (bounds + kept != bounds)
        lower, upper = np.where(self._shunned, np.where(moves, bounds + kept, x), bounds)
        return Box(x.size, lower, upper)
