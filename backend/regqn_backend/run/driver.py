"""The one driver: it takes any search from its start to a verdict."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Generic, Protocol, TypeVar

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.noise import NOISE_BAND
from regqn_backend.evaluation.point import Oracle
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Names
from regqn_backend.result import Outcome, Solution
from regqn_backend.run.acceptable import FAILURES, AcceptableLevel, describe_acceptable
from regqn_backend.run.divergence import Divergence, Runaway
from regqn_backend.run.explanation import describe_accuracy, describe_stall
from regqn_backend.run.iterate import Iterate
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.stopping import EXHAUSTED, STALLED, OptimalityTest
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

MAX_DESCENTS = 20  # each must improve on the last, so this only ends a crawl
LIMITS = Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT, Status.MEMORY_LIMIT

AnyIterate = TypeVar("AnyIterate", bound=Iterate)


class Search(Protocol[AnyIterate]):
    """A method as the driver sees it. Any call may end the run by raising `StopSolve`."""

    start: AnyIterate  # its values and derivatives are finite
    test: OptimalityTest
    box: Box
    names: Names  # a constraint's index is its place in `Iterate.constraints`
    oracle: Oracle  # the objective where the constraints hold, and NaN elsewhere

    def descend(self, point: AnyIterate) -> Iterator[AnyIterate]:
        """Yields each accepted step, and ends when it stalls. The driver decides on success."""

    def confirm(self, point: AnyIterate) -> None:
        """The point passes the test. Stops the solve if the values deny its derivatives."""

    def polish(self, point: AnyIterate) -> Iterator[AnyIterate]:
        """Yields ever more accurate points than this solution, while they come cheaply."""

    def escape(self, point: AnyIterate) -> AnyIterate | None:
        """A lower point along negative curvature, if this is a maximum or a saddle."""

    def refine(self, point: AnyIterate) -> AnyIterate:
        """The same point with its errors measured, and with finer differences if it has any."""

    def recover(self, point: AnyIterate) -> AnyIterate:
        """Prepares another descent after one that fell short, and says where it starts."""

    def retreat(self, runaway: Runaway) -> AnyIterate:
        """Raises the runaway if the model is unbounded, or else says where to start again."""

    def diagnose(self, point: AnyIterate) -> None:
        """Stops the solve if a kink, a wrong derivative or the domain's edge holds it here."""

    def best(self, status: Status) -> AnyIterate:
        """The point to return with this status. For STOPPED it is the latest."""

    def solution(self, point: AnyIterate) -> Solution: ...

    def save(self) -> WarmStart | None: ...


class Driver(Generic[AnyIterate]):
    def __init__(self, search: Search[AnyIterate], options: Options, monitor: Monitor) -> None:
        self._search = search
        self._test = search.test
        self._options = options
        self._monitor = monitor
        start = search.start.objective
        self._divergence = Divergence(search.oracle, search.box, start, search.names)
        self._acceptable = AcceptableLevel(options, search.test, search.box, search.start)

    def run(self) -> Outcome:
        search = self._search
        try:
            point, detail = self._minimize()
            status = Status.SOLVED
        except StopSolve as stop:
            point, status, detail = self._ending(stop)
        feasible = self._test.is_feasible(point, EXHAUSTED) if point.constraints else None
        return Outcome(status, detail, self._solution(point), search.save(), feasible)

    def _ending(self, stop: StopSolve) -> tuple[AnyIterate, Status, str]:
        """The point, the status and the detail of a run that has not met the stopping test."""
        point = self._acceptable.fallback()
        if point is not None and stop.status in (Status.ACCEPTABLE, *FAILURES):
            return point, Status.ACCEPTABLE, describe_acceptable(point)
        return self._search.best(stop.status), stop.status, stop.detail

    def _minimize(self) -> tuple[AnyIterate, str]:
        """A solution, and how accurate it is."""
        point = self._search.start
        while True:
            self._show(point)
            point = self._polish(self._converge(point))
            accuracy, lower = describe_accuracy(self._test, point, self._options), None
            with _as_limits_allow():
                lower = self._search.escape(point)
            if lower is None:
                return point, accuracy
            self._acceptable.forget()
            self._monitor.check_iteration_limit()
            point = lower

    def _converge(self, point: AnyIterate) -> AnyIterate:
        """A point that has earned success. One descent finds it, as a rule."""
        search, test = self._search, self._test
        ends: list[AnyIterate] = []  # of the last two descents that fell short
        for _ in range(MAX_DESCENTS):
            try:
                point, passed = self._descend(point, may_stay=not ends)
            except Runaway as runaway:
                self._acceptable.forget()
                point = search.retreat(runaway)
                continue
            if passed and not point.is_provisional:
                search.confirm(point)
                return point
            point = search.refine(point)
            if test.accepts(point):
                return point
            self._acceptable.consider(point)
            ends = [*ends[-1:], point]
            if test.holds(point, STALLED) or not _is_improving(ends):
                break
            point = search.recover(point)
        return self._conclude(ends[-1] if ends else point)

    def _descend(self, point: AnyIterate, may_stay: bool) -> tuple[AnyIterate, bool]:
        """The first iterate that passes the test, or else the best one; and which it is."""
        if may_stay and self._test.accepts(point):
            return point, True
        self._monitor.check_iteration_limit()
        for iterate in self._search.descend(point):
            self._show(iterate)
            if self._test.accepts(iterate):
                return iterate, True
            if self._acceptable.is_reached(iterate):
                self._search.confirm(iterate)
                raise StopSolve(Status.ACCEPTABLE)
            self._divergence.check(
                iterate.objective, iterate.last_step.length if iterate.last_step else 0
            )
            self._monitor.check_iteration_limit()
        best = self._search.best(Status.STALLED)
        self._divergence.check_stall(best.objective, best.optimality)
        return best, False

    def _conclude(self, point: AnyIterate) -> AnyIterate:
        """No descent can do better. That is a success if only rounding or noise is in the way."""
        self._search.diagnose(point)
        if self._test.holds(point, EXHAUSTED) and not point.is_provisional:
            return point
        detail = describe_stall(self._test, point, self._options, self._search.names)
        raise StopSolve(Status.STALLED, detail)

    def _polish(self, point: AnyIterate) -> AnyIterate:
        with _as_limits_allow():
            self._monitor.check_iteration_limit()
            for better in self._search.polish(point):
                if self._test.accepts(better) and not better.is_provisional:
                    self._show(point := better)
                    self._monitor.check_iteration_limit()
        return point

    def _show(self, point: AnyIterate) -> None:
        self._test.observe(point)
        solution = partial(self._solution, point)
        value = point.objective.value
        self._monitor.show(point.last_step, value, point.optimality, point.violation, solution)

    def _solution(self, point: AnyIterate) -> Solution:
        solution = self._search.solution(point)
        solution.lagrangian_gradient = point.gradient + solution.bound_multipliers
        return solution


def value_margin(point: Iterate) -> float:
    """Values of the objective closer than this may differ by rounding or noise alone."""
    return ROUNDING_LEVEL * abs(point.objective.value) + NOISE_BAND * point.noise


def _is_improving(ends: list[AnyIterate]) -> bool:
    if len(ends) < 2:
        return True
    earlier, latest = ends
    return (
        latest.objective.value < earlier.objective.value - value_margin(latest)
        or latest.optimality < earlier.optimality / 2
        or latest.violation < earlier.violation / 2
    )


@contextmanager
def _as_limits_allow() -> Iterator[None]:
    """Success is earned already, so a limit that cuts this work short changes nothing."""
    try:
        yield
    except StopSolve as stop:
        if stop.status not in LIMITS:
            raise
