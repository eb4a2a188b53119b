"""Backtracking to Armijo's condition (Kanzow and Steck, section 5.2)."""

from regqn_backend.controls.decrease import Decrease
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Control, Proposal
from regqn_backend.options.declarations import Options

MIN_LENGTH = 1e-15


class ArmijoControl(Control):
    """Its parameter is the step length: 1 at first, then halved."""

    def __init__(self, options: Options) -> None:
        self._constant = options.wolfe_decrease
        self._decrease = Decrease(options.nonmonotone, options.rounding_rule)

    def begin(self, point: Point) -> None:
        self._decrease.begin(point)
        self.parameter = 1.0
        self.exhausted = False

    def admits(self, proposal: Proposal | None) -> bool:
        self.exhausted = not (proposal and proposal.descends)
        return not self.exhausted

    def accepts(self, trial: Point, proposal: Proposal) -> bool:
        required = -self._constant * proposal.slope
        if self._decrease.actual(trial, proposal) >= required and trial.is_usable():
            return True
        self.parameter /= 2
        self.exhausted = self.parameter < MIN_LENGTH
        return False
