"""How large each variable is, as far as a run's own history tells."""

import numpy as np

from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Vector

# A variable on its way to 0 has no size of its own, and keeps this share of its largest value.
# A parameter is still fitted to three digits from a start that is 1e8 times too large.
FLOOR = 1e-4
# Times the start or 1. A larger value on the way was an excursion, whose rounding excuses nothing.
HIGHEST_PEAK = 1e8
ROUNDED_ZERO = 1e-14  # of the largest variable, or of 1: what linear algebra leaves in place of a 0


class Sizes:
    def __init__(self, start: Vector) -> None:
        self._peaks = np.abs(start)
        self._start = start
        self.widest = largest(start)
        self._extents: Vector | None = None

    def observe(self, x: Vector) -> None:
        magnitudes, widest = np.abs(x), largest(x)
        if widest > HIGHEST_PEAK:
            ceilings = HIGHEST_PEAK * np.maximum(np.abs(self._start), 1.0)
            np.minimum(magnitudes, ceilings, out=magnitudes)
        np.maximum(self._peaks, magnitudes, out=self._peaks)
        self.widest, self._extents = max(self.widest, widest), None

    def own(self, x: Vector) -> Vector:
        """It is 0 for a variable that has never been anything else."""
        return np.maximum(np.abs(x), FLOOR * self._peaks)

    def at(self, x: Vector) -> Vector:
        """As `own`, but never 0."""
        return np.maximum(np.abs(x), FLOOR * self.extents())

    def extents(self) -> Vector:
        """Each variable's largest value. One that has never left 0 borrows from the others."""
        if self._extents is None:
            unit = min(self.widest, 1.0) or 1.0
            self._extents = np.where(self._peaks > ROUNDED_ZERO * unit, self._peaks, unit)
        return self._extents
