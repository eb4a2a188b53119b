"""Remembers the iterates that are worth returning."""

from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.standard_form.sizes import Scales
from regqn_backend.linear.vectors import largest

NEAR = 1e6  # times the start's size; further out, rounding can make a constraint seem to hold
SLIGHT = 1e-9  # a scaled violation that is not worth giving up a better objective for
CLOSE = 1e-6  # of the objective's scale: a difference that the optimality conditions outrank
BATCH = 2**14  # numbers. Most runs succeed and need no ranking, so small ones put it off.
MOST_UNRANKED = 50


class History:
    """Iterates trade objective against violation, so `lowest` is by an exact penalty function."""

    def __init__(self, start: Candidate, tolerance: float) -> None:
        self.feasible: Candidate | None = None  # the latest that is
        self._tolerance = tolerance
        self._reach = NEAR * max(1.0, largest(start.x))
        self._batch = min(BATCH // max(start.x.size, start.multipliers.size), MOST_UNRANKED)
        self.restart(start)

    def restart(self, candidate: Candidate) -> None:
        """Forgets points that were ranked by coarser derivatives, or that ran away."""
        self._lowest = self._closest = candidate  # the latter to the optimality conditions
        self._unranked: list[Candidate] = []
        self._note(candidate)

    def keep(self, candidate: Candidate, scales: Scales) -> None:
        self._note(candidate)
        self._unranked.append(candidate)
        if len(self._unranked) > self._batch:
            self._rank(scales)

    def best(self, scales: Scales, stalled: bool) -> Candidate:
        """After a stall no further solve would mend a violation, so a feasible point goes first."""
        self._rank(scales)
        near = self._closest.excess_over(self._lowest, scales) <= CLOSE * scales.objective
        best = self._closest if near else self._lowest
        violated = best.violation > self._tolerance and scales.violation(best.sample) > SLIGHT
        return self.feasible if stalled and violated and self.feasible else best

    def note_feasible(self, candidate: Candidate) -> None:
        if largest(candidate.x) <= self._reach:
            self.feasible = candidate

    def _note(self, candidate: Candidate) -> None:
        self.latest = candidate
        if candidate.violation <= self._tolerance:
            self.note_feasible(candidate)

    def _rank(self, scales: Scales) -> None:
        least = self._closest.error_in(scales)
        for candidate in self._unranked:
            if (error := candidate.error_in(scales)) <= least:
                self._closest, least = candidate, error
            if candidate.excess_over(self._lowest, scales) <= 0:
                self._lowest = candidate
        self._unranked = []
