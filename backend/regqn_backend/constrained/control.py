"""The control of μ for the structured step."""

import math

from regqn_backend.constrained.penalty import PenaltyPoint
from regqn_backend.constrained.scaling import Scales, variable_sizes
from regqn_backend.constrained.structured import StructuredStep
from regqn_backend.controls.decrease import Decrease
from regqn_backend.evaluation.noise import NOISE_BAND
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import dot, largest
from regqn_backend.loop import Control, Proposal

ACCEPT_RATIO = 1e-4
GOOD_RATIO = 0.5
INCREASE = 4.0
DECREASE = 0.1
MAX_TRIALS = 40
NEGLIGIBLE = 1e-14  # a relative step that is little more than the rounding of x
ROUNDING_BAND = 100.0  # times the expected rounding error
UNMEASURABLE = 1e-10  # times that band: a decrease that even the gradients cannot confirm
RETREAT = 100.0  # the factor on μ after a subproblem that rounding has spoilt
FIRST_MU = 1e-8  # and its least value then, beside the objective's scale


class StructuredControl(Control):
    """The model's curvature runs from B's up to ρ, so μ jumps to that of a rejected step."""

    def __init__(
        self, step: StructuredStep, scales: Scales, mu: float, noise: float, window: int
    ) -> None:
        self.parameter = mu
        self._step = step
        self._scales = scales
        self._noise = noise
        self._decrease = Decrease(window)

    def begin(self, point: Point) -> None:
        assert isinstance(point, PenaltyPoint)
        self._decrease.begin(point)
        self._trials = 0
        rounding = self._scales.rounding(point.sample, point.multipliers)
        self._band = ROUNDING_BAND * rounding + NOISE_BAND * self._noise

    def admits(self, proposal: Proposal | None) -> bool:
        """Within rounding, even a step that promises nothing brings better multipliers."""
        if proposal is not None and proposal.predicted > -self._band:
            return True
        self._increase(max(RETREAT * self.parameter, FIRST_MU * self._scales.objective))
        return False

    def accepts(self, trial: Point, proposal: Proposal) -> bool:
        actual, predicted = self._decrease.actual(trial, proposal), proposal.predicted
        negligible = largest(proposal.step / variable_sizes(trial.x)) <= NEGLIGIBLE
        if max(abs(actual), predicted) <= self._band and trial.is_usable():
            # The trapezoidal rule is free of φ's rounding, but not of that in x.
            actual = -(proposal.slope + dot(trial.gradient, proposal.step)) / 2
            if predicted < UNMEASURABLE * self._band or negligible:
                actual = math.inf
        if not (actual > ACCEPT_RATIO * predicted and trial.is_usable()):
            self._increase(self._step.stiffness)
            self.exhausted |= negligible
            return False
        if actual > GOOD_RATIO * predicted:
            self.parameter *= DECREASE
        return True

    def _increase(self, least: float) -> None:
        self._trials += 1
        self.parameter = max(INCREASE * self.parameter, least)
        self.exhausted = self._trials >= MAX_TRIALS or not self.parameter < math.inf
