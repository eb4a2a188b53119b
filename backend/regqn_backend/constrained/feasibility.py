"""Minimizes the violation alone, to find a feasible point or to show that none is near."""

from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from regqn_backend.constrained.optimality import Candidate, Judge
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import Scales
from regqn_backend.evaluation.box import Box
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Vector

FLAT = 1e-3  # below this slope of the scaled violation, a search that stalls is at a minimum
RESOLUTION = 1e-12  # a scaled violation below this may be rounding alone
ALIKE, FALLEN = 0.9, 0.1  # ratios of two violations
CLEAR = 1e-2  # a scaled violation; below it, a crawl may be due to ill-conditioning alone
NUDGE = 1e-2  # of each variable's size: enough to leave a saddle point or a kink


def beside(x: Vector, box: Box, way: float = 1.0, sizes: Vector | None = None) -> Vector:
    """A nearby point that shares no symmetry with x."""
    return box.project(x + way * NUDGE * box.inward(x, sizes))


class Verdict(NamedTuple):
    point: Candidate
    feasible: bool  # to the tolerance or to rounding
    stationary: bool  # if neither, something else has stopped the search
    repeated: bool = False  # one from far above has crawled down to the same violation


Seeking: TypeAlias = Generator[Candidate, None, Verdict]


class Reducer(Protocol):
    @property
    def scales(self) -> Scales:
        """By which the latest search has weighed the rows."""

    def reduce_violation(self, start: Sample) -> Iterator[Candidate]:
        """One local search."""


class FeasibilitySearch:
    """`is_feasible` is the stopping test's opinion of the rows."""

    def __init__(
        self, model: Model, judge: Judge, method: Reducer, is_feasible: Callable[[Candidate], bool]
    ) -> None:
        self._model = model
        self._judge = judge
        self._method = method
        self._is_feasible = is_feasible

    def seek(self, start: Sample, first_start: Sample) -> Seeking:
        """A stationary point may be a saddle, or one that the objective has led to.

        So it stands only if searches from beside it and from beside the first start fail too.
        """
        best = yield from self.descend(start)
        for origin, way in (best.point.x, 1.0), (first_start.x, -1.0):
            if best.feasible:
                break
            x = beside(origin, self._model.box, way, self._method.scales.sizes(origin))
            if not np.array_equal(x, origin) and (sample := self._model.evaluate(x)).is_usable():
                other = yield from self.descend(sample)
                ours, theirs = best.point.violation, other.point.violation
                if other.feasible or (other.stationary and theirs < ALIKE * ours):
                    best = other
                elif ALIKE * ours < theirs < min(ours / ALIKE, FALLEN * largest(sample.violations)):
                    is_clear = self._method.scales.violation(best.point.sample) > CLEAR
                    best = best._replace(repeated=is_clear)
        return best

    def descend(self, start: Sample) -> Seeking:
        point = self._judge.assess_bare(start)
        if self._is_feasible(point):
            return Verdict(point, feasible=True, stationary=False)
        for point in self._method.reduce_violation(start):
            yield point
            if self._is_feasible(point):
                return Verdict(point, feasible=True, stationary=False)
        scales = self._method.scales
        if scales.violation(point.sample) <= RESOLUTION:
            return Verdict(point, feasible=True, stationary=False)
        return Verdict(point, False, self._slope(point.sample, scales) <= FLAT)

    def _slope(self, sample: Sample, scales: Scales) -> float:
        """Of the scaled violation, as far as the bounds let the variables follow it."""
        model, sizes = self._model, scales.variables
        excess = (sample.values - np.clip(sample.values, model.lower, model.upper)) / scales.rows
        worst = largest(excess)
        slopes = sample.transpose_product(excess / worst / scales.rows) * sizes
        room = model.box.gaps(sample.x, slopes) / sizes / min(worst, 1.0)
        return largest(np.minimum(np.abs(slopes), room))
