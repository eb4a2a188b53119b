"""Descends again where a method for bounds has stopped short, with its errors measured."""

from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Protocol

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.noise import NOISE_BAND
from regqn_backend.evaluation.point import Oracle
from regqn_backend.problem import Names
from regqn_backend.run.divergence import Divergence
from regqn_backend.run.iterate import Iterate
from regqn_backend.run.stopping import WITHIN_NOISE, OptimalityTest
from regqn_backend.status import Status

MAX_DESCENTS = 20  # each must improve on the last, so this only ends a crawl


class Restartable(Protocol):
    start: Iterate
    test: OptimalityTest
    box: Box
    names: Names
    oracle: Oracle

    def descend_once(self, point: Iterate) -> Iterator[Iterate]:
        """Yields each accepted step, and ends when it stalls."""

    def refine(self, point: Iterate) -> Iterate:
        """The same point with its errors measured, and with finer differences if it has any."""

    def recover(self, point: Iterate) -> Iterate:
        """Prepares another descent after one that fell short, and says where it starts."""

    def best(self, status: Status) -> Iterate: ...


def with_restarts(search: Restartable, point: Iterate) -> Generator[Iterate, None, Iterate]:
    """`Search.descend` for such a method. One descent is enough, as a rule."""
    divergence = Divergence(search.oracle, search.box, search.start.objective, search.names)
    earlier = None
    for _ in range(MAX_DESCENTS):
        # A point that passes the test comes back here only if differences have yet to be checked.
        for iterate in () if point.passes else search.descend_once(point):
            yield (point := iterate)
            if point.passes:
                break
            divergence.check(point.objective, point.last_step.length if point.last_step else 0)
        if not point.passes:
            point = search.best(Status.STALLED)
            divergence.check_stall(point.objective, point.optimality)
        yield (point := replace(search.refine(point), last_step=None))
        if search.test.holds(point, WITHIN_NOISE) or not improves_on(earlier, point):
            break
        point = search.recover(earlier := point)
    return point


def value_margin(point: Iterate) -> float:
    """Values of the objective closer than this may differ by rounding or noise alone."""
    return ROUNDING_LEVEL * abs(point.objective.value) + NOISE_BAND * point.noise


def improves_on(earlier: Iterate | None, latest: Iterate) -> bool:
    """Of the ends of two descents."""
    return (
        earlier is None
        or latest.objective.value < earlier.objective.value - value_margin(latest)
        or latest.optimality < earlier.optimality / 2
        or latest.violation < earlier.violation / 2
    )
