"""The filter, and the tests that a trial point must pass (section 2.3)."""

import math
from typing import NamedTuple

# γ_θ, γ_φ, s_θ, s_φ, η_φ and γ_α. The paper's δ is 1.
VIOLATION_MARGIN, OBJECTIVE_MARGIN = 1e-5, 1e-8
VIOLATION_EXPONENT, SLOPE_EXPONENT = 1.1, 2.3
ARMIJO = 1e-8
SAFETY = 0.05
SMALL_VIOLATION = 1e-4  # θ_min, as a share of the first violation
MOST_RISE = 1e5  # Ipopt's obj_max_inc: a step that multiplies φ by more has met a pole
SHORTEST = 1e-20


class Reference(NamedTuple):
    """The point from which a step starts."""

    violation: float  # θ
    value: float  # the barrier function φ
    slope: float  # of φ along the step
    rounding: float  # in φ (section 3.10)

    def switches(self, length: float) -> bool:
        """Equation (19): the step promises more in φ than is to be gained in θ."""
        if not self.slope < 0:
            return False
        if not self.violation:
            return True
        promised = math.log(length) + SLOPE_EXPONENT * math.log(-self.slope)
        return promised > VIOLATION_EXPONENT * math.log(self.violation)

    def meets_armijo(self, length: float, value: float) -> bool:
        return value - self.value - self.rounding <= ARMIJO * length * self.slope


class Filter:
    def __init__(self, violation: float, ceiling: float) -> None:
        self.ceiling = ceiling  # θ_max
        self.has_blocked = False  # the latest trial that was rejected failed on an entry alone
        self._small = SMALL_VIOLATION * max(1.0, violation)
        self._entries: list[tuple[float, float]] = []

    def clear(self) -> None:
        self._entries = []

    def add(self, violation: float, value: float) -> None:
        """Equation (22)."""
        self._entries.append(
            ((1 - VIOLATION_MARGIN) * violation, value - OBJECTIVE_MARGIN * violation)
        )

    def admits(self, violation: float, value: float) -> bool:
        return all(violation < entry[0] or value < entry[1] for entry in self._entries)

    def accepts(self, origin: Reference, length: float, violation: float, value: float) -> bool:
        """Steps A-5.3 and A-5.4."""
        rise = value - origin.value
        if not (math.isfinite(rise) and violation <= self.ceiling):
            improves = False
        elif origin.violation <= self._small and origin.switches(length):
            improves = origin.meets_armijo(length, value)
        else:  # equation (18)
            improves = rise <= MOST_RISE * max(10.0, abs(origin.value)) and (
                violation <= (1 - VIOLATION_MARGIN) * origin.violation
                or rise - origin.rounding <= -OBJECTIVE_MARGIN * origin.violation
            )
        if improves and self.admits(violation, value - origin.rounding):
            return True
        self.has_blocked = improves
        return False

    def shortest_step(self, origin: Reference) -> float:
        """Equation (23)."""
        length, violation, fall = VIOLATION_MARGIN, origin.violation, -origin.slope
        if fall > 0:
            length = min(length, OBJECTIVE_MARGIN * violation / fall)
            if violation <= self._small and 1e-100 < fall < 1e100:
                length = min(length, violation**VIOLATION_EXPONENT / fall**SLOPE_EXPONENT)
        return max(SAFETY * length, SHORTEST)
