"""The one driver: it takes any search from its start to a verdict."""

from collections.abc import Generator, Iterator
from contextlib import suppress
from functools import partial
from typing import Generic, Protocol, TypeVar

from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Names
from regqn_backend.result import Outcome, Solution
from regqn_backend.run.acceptable import FAILURES, AcceptableLevel, describe_acceptable
from regqn_backend.run.explanation import describe_accuracy, describe_stall
from regqn_backend.run.iterate import Iterate
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.stopping import LAST_RESORT, OptimalityTest
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

LIMITS = Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT, Status.MEMORY_LIMIT

AnyIterate = TypeVar("AnyIterate", bound=Iterate)


class Search(Protocol[AnyIterate]):
    """A method as the driver sees it. Any call may end the run by raising `StopSolve`."""

    start: AnyIterate  # its values and derivatives are finite
    test: OptimalityTest
    box: Box
    names: Names  # a constraint's index is its place in `Iterate.constraints`

    def descend(self, point: AnyIterate) -> Generator[AnyIterate, None, AnyIterate]:
        """Yields iterates until one passes the test, or else returns where it has given up.

        An iterate without a `last_step` is an earlier one with its errors measured.
        """

    def confirm(self, point: AnyIterate) -> None:
        """The point passes the test. Stops the solve if the values deny its derivatives."""

    def polish(self, point: AnyIterate) -> Iterator[AnyIterate]:
        """Yields ever more accurate points than this solution, while they come cheaply."""

    def escape(self, point: AnyIterate) -> AnyIterate | None:
        """A lower point along negative curvature, if this is a maximum or a saddle."""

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
        self._monitor, monitor.save = monitor, search.save
        self._acceptable = AcceptableLevel(options, search.test, search.box, search.start)

    def run(self) -> Outcome:
        search = self._search
        try:
            point, detail = self._minimize()
            status = Status.SOLVED
        except StopSolve as stop:
            point, status, detail = self._ending(stop)
        feasible = True if status.is_success else self._is_feasible(point)
        return Outcome(status, detail, self._solution(point), search.save(), feasible)

    def _is_feasible(self, point: AnyIterate) -> bool | None:
        """None if that is left to the violation, as after a limit nothing may be evaluated."""
        if point.constraints:
            with self._monitor.evaluator.suspended(), suppress(StopSolve):
                return self._test.is_feasible(point, LAST_RESORT)
        return None

    def _ending(self, stop: StopSolve) -> tuple[AnyIterate, Status, str]:
        """The point, the status and the detail of a run that has not met the stopping test."""
        point = self._acceptable.fallback()
        if point is not None and stop.status in (Status.ACCEPTABLE, *FAILURES):
            return point, Status.ACCEPTABLE, describe_acceptable(point)
        return self._search.best(stop.status), stop.status, stop.detail

    def _minimize(self) -> tuple[AnyIterate, str]:
        """A solution, and how accurate it is."""
        search, point = self._search, self._search.start
        while True:
            self._show(point)
            point, lower = self._polish(self._converge(point)), None
            accuracy = describe_accuracy(self._test, point, self._options)
            try:
                lower = search.escape(point)
            except StopSolve as stop:
                _raise_unless_limit(stop)
            if lower is None:
                return point, accuracy
            self._acceptable.forget()
            self._monitor.check_iteration_limit()
            point = lower

    def _converge(self, point: AnyIterate) -> AnyIterate:
        """A point that has earned success."""
        search, test, acceptable = self._search, self._test, self._acceptable
        iterates = search.descend(point)
        point.passes = test.accepts(point)
        while not point.passes or point.is_provisional:
            if not point.passes:
                self._monitor.check_iteration_limit()
            try:
                point = next(iterates)
            except StopIteration as end:
                return self._conclude(end.value)
            if point.last_step:
                self._show(point)
            point.passes = test.accepts(point)
            if point.passes:
                continue
            if not point.last_step:
                acceptable.consider(point)
            elif acceptable.is_reached(point):
                search.confirm(point)
                raise StopSolve(Status.ACCEPTABLE)
        search.confirm(point)
        return point

    def _conclude(self, point: AnyIterate) -> AnyIterate:
        """No descent can do better. That is a success if only rounding or noise is in the way."""
        self._search.diagnose(point)
        if self._test.holds(point, LAST_RESORT) and not point.is_provisional:
            return point
        detail = describe_stall(self._test, point, self._options, self._search.names)
        raise StopSolve(Status.STALLED, detail)

    def _polish(self, point: AnyIterate) -> AnyIterate:
        """Each of its steps is an iteration, and the last that passes the test is returned."""
        try:
            self._monitor.check_iteration_limit()
            for better in self._search.polish(point):
                better.passes = self._test.accepts(better) and not better.is_provisional
                point = better if better.passes else point
                self._show(better)
                self._monitor.check_iteration_limit()
        except StopSolve as stop:
            _raise_unless_limit(stop)
        return point

    def _show(self, point: AnyIterate) -> None:
        self._test.observe(point)
        self._monitor.show(point, partial(self._solution, point))

    def _solution(self, point: AnyIterate) -> Solution:
        solution = self._search.solution(point)
        solution.lagrangian_gradient = point.gradient + solution.bound_multipliers
        return solution


def _raise_unless_limit(stop: StopSolve) -> None:
    """Success is earned already, so a limit that cuts the work after it short changes nothing."""
    if stop.status not in LIMITS:
        raise stop
