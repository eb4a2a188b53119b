"""Shows each iterate to the monitor, and remembers those worth returning."""

from regqn_backend.constrained.optimality import Candidate, Judge
from regqn_backend.constrained.scaling import Scales
from regqn_backend.linear.vectors import largest
from regqn_backend.loop import Move
from regqn_backend.run.monitor import Monitor

NEAR = 1e6  # times the start's size; further out, rounding can make a row seem to hold
SLIGHT = 1e-9  # a scaled violation that is not worth giving up a better objective for
CLOSE = 1e-6  # of the objective's scale: a difference that the optimality conditions outrank


class History:
    """Iterates trade objective against violation, so `lowest` is by an exact penalty function."""

    def __init__(self, judge: Judge, monitor: Monitor, start: Candidate) -> None:
        self.current = self.lowest = self.closest = start  # the last: to the optimality conditions
        self.feasible: Candidate | None = None  # the latest that is
        self._reach = NEAR * max(1.0, largest(start.sample.x))
        self._judge = judge
        self._monitor = monitor

    def record(self, candidate: Candidate, move: Move | None, scales: Scales) -> None:
        self.keep(candidate, scales)
        self._monitor.record(
            move,
            candidate.sample.objective.value,
            candidate.optimality,
            candidate.violation,
            lambda: self._judge.solution(candidate),
        )

    def keep(self, candidate: Candidate, scales: Scales) -> None:
        def rank(each: Candidate) -> tuple[bool, float]:
            return not self._judge.passes(each), each.error(scales)

        self.current = candidate
        if self._judge.is_feasible(candidate) and largest(candidate.sample.x) <= self._reach:
            self.feasible = candidate
        if rank(candidate) <= rank(self.closest):
            self.closest = candidate
        if candidate.excess_over(self.lowest, scales) <= 0:
            self.lowest = candidate

    def restart(self, candidate: Candidate) -> None:
        """Forgets points that were ranked by coarser derivatives, or that ran away."""
        self.current = self.lowest = self.closest = candidate

    def best(self, scales: Scales, stalled: bool) -> Candidate:
        """After a stall no further solve would mend a violation, so a feasible point goes first."""
        near = self.closest.excess_over(self.lowest, scales) <= CLOSE * scales.objective
        best = self.closest if near else self.lowest
        violated = not self._judge.is_feasible(best) and scales.violation(best.sample) > SLIGHT
        return self.feasible if stalled and violated and self.feasible else best
