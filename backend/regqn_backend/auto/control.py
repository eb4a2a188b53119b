"""Algorithm 1's acceptance test, with a μ that has no units and moves by interpolation."""

import math

import numpy as np

from regqn_backend.auto.step import MetricStep
from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.controls.regularization import RegularizationControl
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Proposal
from regqn_backend.options.declarations import Options

# The next trial's length, as a share of the rejected one's. These are the usual safeguards of
# backtracking: one huge value must not end the step, and each rejection must at least halve it.
SHORTEST, UNTRIED, LONGEST = 0.1, 0.25, 0.5
NEGLIGIBLE = 0.01  # a μ that shortens the step by less than this share is dropped
CARRIED = 4.0  # the most μ that outlasts an accepted step, whose pair has corrected the model
MAX_REJECTIONS = 12  # in a row; they cut a step by 4,000 or more, so the model is at fault
MAX_REJECTIONS_AFTER_RESTART = (
    40  # the gradient's step has no scale, so it may have to shrink by 1e12
)


class AdaptiveRegularization(RegularizationControl):
    """μ starts at 0. A rejection adds the curvature that the model missed along the step."""

    def __init__(self, options: Options, step: MetricStep) -> None:
        super().__init__(options)
        self.parameter = 0.0
        self._step = step
        self._last_restart = math.inf, math.inf  # f and ‖g‖ at the latest restart

    def begin(self, point: Point) -> None:
        self._decrease.begin(point)
        self._origin = point
        self._rejections, self._allowance = 0, MAX_REJECTIONS
        self.exhausted = False
        if self.parameter > CARRIED:
            self.parameter = CARRIED

    def accepts(self, trial: Point, proposal: Proposal) -> bool:
        if trial.value == self._origin.value and np.array_equal(trial.x, self._origin.x):
            self._abandon_model()  # the step has vanished in the rounding of x
            return False
        if not super().accepts(trial, proposal):
            return False
        self._origin = trial  # frees the last iterate before the step measures anything
        return True

    def _relax(self, trial: Point, proposal: Proposal) -> None:
        if not self.parameter:
            return
        # A step that looks good only beside an old, high value says nothing good of the model.
        good = self._origin.value - trial.value > self._options.good_ratio * proposal.predicted
        if good or self._decrease.is_rounding(trial):
            self.parameter *= self._options.mu_decrease
            if self.parameter < NEGLIGIBLE * self._step.curvature():
                self.parameter = 0.0

    def _tighten(self, trial: Point | None, proposal: Proposal | None) -> None:
        share = UNTRIED
        if trial and proposal:
            share = _parabola_minimum(trial.value - self._origin.value, proposal.slope)
        # At least doubles μ, as the convergence proof needs.
        self.parameter += (1 / share - 1) * max(self._step.curvature(), self.parameter)
        self._rejections += 1
        if self._rejections >= self._allowance:
            self._abandon_model()

    def _abandon_model(self) -> None:
        """Restarts from the plain gradient, unless the latest restart has gained nothing."""
        value, slope = self._origin.value, self._step.gradient_norm
        last_value, last_slope = self._last_restart
        if not (value + ROUNDING_LEVEL * abs(value) < last_value or slope < last_slope / 2):
            self.exhausted = True
            return
        self._last_restart = value, slope
        self._step.restart()
        self.parameter, self._rejections, self._allowance = 0.0, 0, MAX_REJECTIONS_AFTER_RESTART


def _parabola_minimum(rise: float, slope: float) -> float:
    if not slope < rise < math.inf:
        return SHORTEST
    return min(max(-slope / (2 * (rise - slope)), SHORTEST), LONGEST)
