"""The filter, and the tests that a trial point must pass (section 2.3)."""

import math
from dataclasses import dataclass

# The constants of section 2.4. The paper's δ is 1.
GAMMA_THETA, GAMMA_PHI = 1e-5, 1e-8
S_THETA, S_PHI = 1.1, 2.3
ETA_PHI = 1e-8
GAMMA_ALPHA = 0.05
SMALL_VIOLATION = 1e-4  # θ_min, as a share of the first violation
MOST_RISE = 1e5  # Ipopt's obj_max_inc: a step that multiplies φ by more has met a pole
SHORTEST = 1e-20


@dataclass(slots=True)
class Reference:
    """The point from which a step starts."""

    violation: float  # θ
    value: float  # the barrier function φ
    slope: float  # of φ along the step
    rounding: float  # in φ (section 3.10)

    def switches(self, length: float) -> bool:
        """Equation (19): the step promises more in φ than is to be gained in θ."""
        if not (self.slope < 0 and length > 0):
            return False
        if not self.violation:
            return True
        promised = math.log(length) + S_PHI * math.log(-self.slope)
        return promised > S_THETA * math.log(self.violation)

    def meets_armijo(self, length: float, value: float) -> bool:
        return value - self.value - self.rounding <= ETA_PHI * length * self.slope


class Filter:
    def __init__(self, violation: float, ceiling: float) -> None:
        self.ceiling = ceiling  # θ_max
        self.has_blocked = False  # the latest trial that was rejected failed on an entry alone
        self._small = SMALL_VIOLATION * max(1.0, violation)
        self.entries: list[tuple[float, float]] = []

    def add(self, violation: float, value: float) -> None:
        """Equation (22)."""
        self.entries.append(((1 - GAMMA_THETA) * violation, value - GAMMA_PHI * violation))

    def admits(self, violation: float, value: float) -> bool:
        for its_violation, its_value in self.entries:
            if not (violation < its_violation or value < its_value):
                return False
        return True

    def accepts(self, origin: Reference, length: float, violation: float, value: float) -> bool:
        """Steps A-5.3 and A-5.4."""
        rise = value - origin.value
        if not (math.isfinite(rise) and violation <= self.ceiling):
            improves = False
        elif origin.violation <= self._small and origin.switches(length):
            improves = origin.meets_armijo(length, value)
        else:  # equation (18)
            improves = rise <= MOST_RISE * max(10.0, abs(origin.value)) and (
                violation <= (1 - GAMMA_THETA) * origin.violation
                or rise - origin.rounding <= -GAMMA_PHI * origin.violation
            )
        if improves and self.admits(violation, value - origin.rounding):
            return True
        self.has_blocked = improves
        return False

    def shortest_step(self, origin: Reference) -> float:
        """Equation (23)."""
        length, violation, fall = GAMMA_THETA, origin.violation, -origin.slope
        if fall > 0:
            length = min(length, GAMMA_PHI * violation / fall)
            if violation <= self._small and 1e-100 < fall < 1e100:
                length = min(length, violation**S_THETA / fall**S_PHI)
        return max(GAMMA_ALPHA * length, SHORTEST)
