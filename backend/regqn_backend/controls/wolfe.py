"""The line search of Moré and Thuente (ACM TOMS 20, 1994) for the strong Wolfe conditions."""

import math
from typing import NamedTuple

from regqn_backend.controls.decrease import Decrease
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import EPSILON, dot
from regqn_backend.loop import Control, Proposal

MAX_TRIALS = 20
EXTRAPOLATION = 4.0
SHRINKAGE = 0.66  # the bracket must shrink by this within two trials, or it is bisected


class Sample(NamedTuple):
    """φ(t) = f(x + t d) − f(x) and its derivative."""

    length: float
    value: float
    slope: float

    def tilted(self, slope: float) -> "Sample":
        return Sample(self.length, self.value - slope * self.length, self.slope - slope)


class WolfeControl(Control):
    """Its parameter is the step length, 1 at first."""

    def __init__(
        self,
        decrease: float = 1e-4,
        curvature: float = 0.9,
        window: int = 0,
        rounding_rule: bool = False,
    ) -> None:
        self._rounding_rule = rounding_rule
        self._decrease_constant = decrease
        self._curvature_constant = curvature
        self._decrease = Decrease(window)

    def begin(self, point: Point) -> None:
        self._decrease.begin(point)
        self.parameter = 1.0
        self.exhausted = False
        self._trials = 0
        self._other: Sample | None = None  # the far end of the bracket, once there is one
        self._first_stage = True
        self._widths = (math.inf, math.inf)

    def admits(self, proposal: Proposal | None) -> bool:
        self.exhausted = not (proposal and proposal.descends)
        return not self.exhausted

    def accepts(self, trial: Point, proposal: Proposal) -> bool:
        length = self.parameter
        if not self._trials:
            self._best = Sample(0.0, 0.0, proposal.slope / length)
        self._trials += 1
        last = self._trials >= MAX_TRIALS or self._bracket_width() <= EPSILON * length
        if not trial.is_usable():
            self._other = Sample(length, math.inf, math.nan)
            self.parameter = self._best.length + (length - self._best.length) / 4
            self.exhausted = last
            return False

        slope = dot(trial.gradient, proposal.step)
        required = self._decrease_constant * proposal.slope
        decreased = trial.value <= self._decrease.reference + required
        change = trial.value - self._decrease.value
        if self._rounding_rule and self._decrease.is_rounding(trial):
            change = (proposal.slope + slope) / 2  # the trapezoidal rule
            decreased = change <= required
        flattened = abs(slope) <= -self._curvature_constant * proposal.slope
        # Past a bound the path bends, and the curvature condition may hold nowhere.
        if decreased and (flattened or proposal.clipped or last):
            return True
        self.exhausted = last
        self._first_stage &= not (decreased and slope >= required)
        # Section 3: until then, a lower value that lacks sufficient decrease is judged on ψ.
        on_auxiliary = self._first_stage and not decreased and change <= self._best.value
        sample = Sample(length, change, slope / length)
        self._advance(sample, required / length if on_auxiliary else 0.0)
        return False

    def _bracket_width(self) -> float:
        return abs(self._other.length - self._best.length) if self._other else math.inf

    def _advance(self, sample: Sample, tilt: float) -> None:
        best, trial = self._best.tilted(tilt), sample.tilted(tilt)
        length = _next_length(best, trial, self._other and self._other.tilted(tilt))
        if trial.value > best.value:
            self._other = sample
        else:
            if trial.slope * best.slope < 0:
                self._other = self._best
            self._best = sample
        if self._other:
            low, high = sorted((self._best.length, self._other.length))
            if high - low >= SHRINKAGE * self._widths[0] or not low < length < high:
                length = (low + high) / 2
            self._widths = (self._widths[1], high - low)
        self.parameter = length


def _next_length(best: Sample, trial: Sample, other: Sample | None) -> float:
    """The four cases of section 4. NaN if interpolation fails inside a bracket."""
    span = trial.length - best.length
    cubic = cubic_minimizer(best, trial)
    if trial.value > best.value:
        bend = trial.value - best.value - best.slope * span
        quadratic = best.length - best.slope * span * span / (2 * bend) if bend else math.nan
        closer = abs(cubic - best.length) < abs(quadratic - best.length)
        return _within_reach(cubic if closer else (cubic + quadratic) / 2, best, trial)

    farthest = other.length if other else trial.length + EXTRAPOLATION * span
    crossed = trial.slope * best.slope < 0
    if not crossed and abs(trial.slope) >= abs(best.slope):
        return cubic_minimizer(trial, other) if other else farthest
    secant = trial.length - trial.slope * span / (trial.slope - best.slope or math.nan)
    if crossed:
        return cubic if abs(cubic - trial.length) > abs(secant - trial.length) else secant
    if not (cubic - trial.length) * span > 0:
        cubic = farthest
    if other:
        nearer = cubic if abs(cubic - trial.length) < abs(secant - trial.length) else secant
        return _within_reach(nearer, trial, other)
    return min(max(cubic, secant), farthest)


def _within_reach(length: float, near: Sample, far: Sample) -> float:
    limit = near.length + SHRINKAGE * (far.length - near.length)
    return min(length, limit) if far.length > near.length else max(length, limit)


def cubic_minimizer(first: Sample, second: Sample) -> float:
    """The local minimizer of the cubic through two samples, or NaN if it has none."""
    span = second.length - first.length
    if not span:
        return math.nan
    mixed = first.slope + second.slope - 3 * (second.value - first.value) / span
    scale = max(abs(mixed), abs(first.slope), abs(second.slope))
    if not 0 < scale < math.inf:
        return math.nan
    radicand = (mixed / scale) ** 2 - (first.slope / scale) * (second.slope / scale)
    if not radicand >= 0:
        return math.nan
    root = math.copysign(scale * math.sqrt(radicand), span)
    denominator = second.slope - first.slope + 2 * root
    if not denominator:
        return math.nan
    return first.length + span * (root + mixed - first.slope) / denominator
