"""The control of μ in Kanzow and Steck's Algorithm 1."""

import math

from regqn_backend.controls.decrease import Decrease
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Control, Proposal
from regqn_backend.options.declarations import Options


class RegularizationControl(Control):
    def __init__(self, options: Options) -> None:
        self.parameter = options.mu_initial
        self._options = options
        self._decrease = Decrease(options.nonmonotone, options.rounding_rule)

    def begin(self, point: Point) -> None:
        self._decrease.begin(point)

    def admits(self, proposal: Proposal | None) -> bool:
        """Step 2."""
        threshold = self._options.min_descent
        if proposal and threshold * proposal.steepest < proposal.predicted < math.inf:
            return True
        self._tighten(None, proposal)
        return False

    def accepts(self, trial: Point, proposal: Proposal) -> bool:
        """Step 3."""
        options = self._options
        ratio = self._decrease.actual(trial, proposal) / proposal.predicted
        if not (ratio > options.accept_ratio and trial.is_usable()):
            self._tighten(trial, proposal)
            return False
        if ratio > options.good_ratio:
            self._relax(trial, proposal)
        return True

    def _relax(self, trial: Point, proposal: Proposal) -> None:
        """After a very good step."""
        self.parameter = max(self.parameter * self._options.mu_decrease, self._options.mu_min)

    def _tighten(self, trial: Point | None, proposal: Proposal | None) -> None:
        """After a step that was rejected, or not worth trying."""
        self.parameter *= self._options.mu_increase
        self.exhausted = self.parameter > self._options.mu_max
