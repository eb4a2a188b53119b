"""The actual decrease of a trial, against a nonmonotone reference."""

import math
from collections import deque

from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot
from regqn_backend.loop import Proposal

# A relative change in f below this may be rounding alone (Burdakov et al., equation 64).
ROUNDING_LEVEL = 1e-11


class Decrease:
    """The reference is the largest of the last M values once there are M, and f(x) before."""

    def __init__(self, window: int, rounding_rule: bool = False) -> None:
        self.value = math.nan
        self.reference = math.nan
        self._recent: deque[float] = deque(maxlen=max(window, 1))
        self._rounding_rule = rounding_rule

    def begin(self, point: Point) -> None:
        recent = self._recent
        recent.append(point.value)
        self.value = point.value
        self.reference = max(recent) if len(recent) == recent.maxlen else point.value

    def is_rounding(self, trial: Point) -> bool:
        return abs(trial.value - self.value) <= ROUNDING_LEVEL * abs(self.value)

    def actual(self, trial: Point, proposal: Proposal) -> float:
        """−inf for a trial whose value is not finite."""
        if not math.isfinite(trial.value):
            return -math.inf
        if self._rounding_rule and self.is_rounding(trial):
            if not trial.is_usable():
                return -math.inf
            # The trapezoidal rule: exact for a quadratic, and free of f's rounding.
            return -(proposal.slope + dot(trial.gradient, proposal.step)) / 2
        return self.reference - trial.value
