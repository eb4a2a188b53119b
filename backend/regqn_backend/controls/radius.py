"""The control of a trust region's radius (Burdakov et al., Algorithm 1 and section 9)."""

import math

from regqn_backend.controls.decrease import Decrease
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Control, Move, Proposal
from regqn_backend.options.declarations import Options

STEP_FRACTION = 0.5  # η₂
BOUNDARY_FRACTION = 0.8  # η₃
MAX_RADIUS = 1e100
MAX_OPENING = 1e25


class DoublingControl(Control):
    """The opening search: the distance doubles while f falls, or halves until it does."""

    def __init__(self, options: Options) -> None:
        self.distance = 1.0  # of the accepted step, once there is one
        self._shortest = options.radius_min

    def begin(self, point: Point) -> None:
        self.parameter = 1.0
        self._value = point.value
        self._growing = True
        self._best: Move | None = None

    def admits(self, proposal: Proposal | None) -> bool:
        self.exhausted = proposal is None
        return not self.exhausted

    def accepts(self, trial: Point, proposal: Proposal) -> bool:
        distance, best = self.parameter, self._best
        record = best.point.value if best else self._value
        if self._growing and -math.inf < trial.value < record and distance < MAX_OPENING:
            self._best = Move(trial, proposal, distance)
            self.parameter *= 2
            return False
        self._growing, self._best = False, None
        if best:
            trial, distance = best.point, best.parameter
        if trial.value <= self._value and trial.is_usable():
            self.distance, self.fallback, self.exhausted = distance, best, True
            return best is None
        self.parameter = distance / 2
        self.exhausted = self.parameter < self._shortest
        return False


class RadiusControl(Control):
    """The first radius is the length of the opening's step."""

    def __init__(self, options: Options, opening: DoublingControl) -> None:
        self._options = options
        self._opening: DoublingControl | None = opening
        self._decrease = Decrease(options.nonmonotone)

    def begin(self, point: Point) -> None:
        if self._opening:
            self.parameter, self._opening = self._opening.distance, None
        self._decrease.begin(point)

    def admits(self, proposal: Proposal | None) -> bool:
        if proposal and 0 < proposal.predicted < math.inf and proposal.length < math.inf:
            return True
        self._shrink(math.inf)
        return False

    def accepts(self, trial: Point, proposal: Proposal) -> bool:
        options = self._options
        length = proposal.length if proposal.region_norm is None else proposal.region_norm
        if options.rounding_rule and self._decrease.is_rounding(trial):
            ratio = 1.0  # (64)
        else:
            ratio = self._decrease.actual(trial, proposal) / proposal.predicted
        accepted = ratio >= options.accept_ratio and trial.is_usable()
        if not accepted or ratio < options.poor_ratio:
            self._shrink(length)
        elif ratio >= options.good_ratio and length >= BOUNDARY_FRACTION * self.parameter:
            self.parameter = min(self.parameter * options.radius_increase, MAX_RADIUS)
        return accepted

    def _shrink(self, length: float) -> None:
        options = self._options
        self.parameter = min(options.radius_decrease * self.parameter, STEP_FRACTION * length)
        self.exhausted = self.parameter < options.radius_min
