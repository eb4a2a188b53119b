"""The known Hessian of a problem with at most bounds, for its steps and for its verdict."""

from functools import partial
from typing import Any

import numpy as np

from regqn_backend.curvature.known import KnownHessian
from regqn_backend.curvature.measured import HessianMeter, difference_moves
from regqn_backend.curvature.sparse_metric import Analysis, analysis_of
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.sparse import Pattern, Sparse
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Matrix, SecondOrder, Vector


class ObjectiveHessian:
    """It builds no pattern before `prepare`. The problem's constraints are all linear."""

    def __init__(
        self,
        model: SecondOrder,
        constraints: int,
        reuse: Reuse,
        evaluator: Evaluator,
        box: Box,
        probes: bool,
    ) -> None:
        self.reuse = reuse
        self._evaluator, self._box = evaluator, box
        self._multipliers = np.zeros(constraints)
        self._call = partial(_call, evaluator)  # a method would tie this object into a cycle
        may_difference = probes and evaluator.differences is None
        self._known = KnownHessian(
            model, len(box.lower), reuse, self._call, evaluator.counts, may_difference
        )
        self.told = self._known.told
        self.meter: HessianMeter | None = None
        self.latest: Sparse | None = None
        self._measured_at = np.empty(0)

    @property
    def is_obtainable(self) -> bool:
        return self._known.is_obtainable

    @property
    def is_ready(self) -> bool:
        return self._known.has_matrix or self.meter is not None

    def prepare(self, most_colours: int) -> None:
        if not self.is_ready:
            self.meter = self._known.meter(most_colours)

    def analysis(self, pattern: Pattern) -> Analysis | None:
        return analysis_of(pattern, self.reuse)

    def at(self, point: Point, sizes: Vector) -> Sparse | None:
        """The upper triangle, or None if it is not finite. It must be ready."""
        x = point.x
        if self.latest is not None and self._measured_at is x:
            return self.latest
        if self.meter is None:
            upper = self._known.matrix(x, 1.0, self._multipliers.copy())
        else:
            moves = difference_moves(x, sizes, self._box)
            upper = self.meter.measure(lambda points: self._gradients(point, points), x, moves)
        self.latest, self._measured_at = upper, x
        return upper

    def near(self, point: Point, sizes: Vector, share: float) -> Sparse | None:
        """What costs no gradient: the latest if within this share of the sizes, or the model's."""
        if self.latest is not None and largest((point.x - self._measured_at) / sizes) <= share:
            return self.latest
        return self.at(point, sizes) if self._known.has_matrix else None

    def product(self, x: Vector, vector: Vector) -> Vector:
        assert self.told.product is not None
        return self._call(self.told.product, x.copy(), 1.0, self._multipliers.copy(), vector)

    def _gradients(self, point: Point, points: Matrix) -> Matrix:
        if (batch := self._known.gradients(points, 1.0, self._multipliers.copy())) is not None:
            return batch
        probes = [point, *(self._evaluator.evaluate(x.copy()) for x in points[1:])]
        unknown = np.full_like(point.x, np.nan)
        return np.array([probe.gradient if probe.is_usable() else unknown for probe in probes])


def _call(evaluator: Evaluator, *function_and_arguments: Any) -> Any:
    evaluator.check_time()
    output, seconds = evaluator.call_model(*function_and_arguments)
    evaluator.counts.objective_seconds += seconds
    return output
