"""What the attempts so far have found: the iterates that are worth returning, and their endings."""

from regqn_backend.constrained.ending import Ending, Infeasibility
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.constrained.standard_form.sizes import Scales
from regqn_backend.linear.vectors import largest

# Times the start's size or its distance from the constraints. Further out, rounding can make a
# constraint seem to hold.
NEAR = 1e6
SLIGHT = 1e-9  # a scaled violation that is not worth giving up a better objective for
CLOSE = 1e-6  # of the objective's scale: a difference that the optimality conditions outrank
BATCH = 2**14  # numbers. Most runs succeed and need no ranking, so small ones put it off.
MOST_UNRANKED = 50


class History:
    """Iterates trade objective against violation, so the lowest is by an exact penalty function."""

    def __init__(self, start: ConstrainedIterate, scales: Scales, tolerance: float) -> None:
        self.scales = scales
        self.first = start
        self.feasible: ConstrainedIterate | None = None  # the latest that is
        self.evidence: Infeasibility | None = None  # that with the least violation
        self.runaway: Evaluation | None = None  # where the objective has led, until that is judged
        self._tolerance = tolerance
        self._reach = NEAR * max(
            1.0, largest(start.evaluation.x), scales.violation(start.evaluation)
        )
        self._batch = min(BATCH // max(start.gradient.size, start.gaps.size), MOST_UNRANKED)
        self.begin(start)

    def begin(self, start: ConstrainedIterate, is_beside_saddle: bool = False) -> None:
        """For a pass through the table of attempts."""
        self.start, self.is_beside_saddle = start, is_beside_saddle
        self.endings: list[Ending] = []
        self.restart(start)

    def restart(self, point: ConstrainedIterate) -> None:
        """Forgets points that were ranked by coarser derivatives, or that ran away."""
        self._lowest = self._closest = point  # the latter to the optimality conditions
        self._unranked: list[ConstrainedIterate] = []
        self.keep(point)

    def keep(self, point: ConstrainedIterate) -> None:
        self.latest = point
        if point.violation <= self._tolerance and largest(point.evaluation.x) <= self._reach:
            self.feasible = point
        self._unranked.append(point)
        if len(self._unranked) > self._batch:
            self._rank()

    def end(self, ending: Ending) -> None:
        self.endings.append(ending)
        if (new := ending.evidence) and (
            new.is_linear
            or not self.evidence
            or new.point.violation < self.evidence.point.violation
        ):
            self.evidence = new
        if ending.far:
            self.runaway = ending.far
            self.restart(self.feasible or self.first)

    @property
    def seems_infeasible(self) -> bool:
        """Whether two attempts have ended with evidence of that, and none at a feasible point."""
        return self.feasible is None and sum(bool(each.evidence) for each in self.endings) > 1

    def best(self, stalled: bool = False) -> ConstrainedIterate:
        """After a stall no further solve would mend a violation, so a feasible point goes first."""
        self._rank()
        scales = self.scales
        near = self._closest.excess_over(self._lowest, scales) <= CLOSE * scales.objective
        best = self._closest if near else self._lowest
        violated = best.violation > self._tolerance and scales.violation(best.evaluation) > SLIGHT
        return self.feasible if stalled and violated and self.feasible else best

    def _rank(self) -> None:
        least = self._closest.kkt_error(self.scales)
        for point in self._unranked:
            if (error := point.kkt_error(self.scales)) <= least:
                self._closest, least = point, error
            if point.excess_over(self._lowest, self.scales) <= 0:
                self._lowest = point
        self._unranked = []
