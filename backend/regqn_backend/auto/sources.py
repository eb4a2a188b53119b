"""The two ways to `auto`'s Hessian: what the model makes known, and a guessed band."""

import math
from collections.abc import Callable

import numpy as np

from regqn_backend.curvature.bands import BandedHessian
from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.curvature.policy import FEW_COLOURS, FIRST_PROBE, MeasuringPolicy
from regqn_backend.curvature.probes import BandGuess, Prober
from regqn_backend.curvature.sparse_metric import SparseHessian
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.sparse import Sparse
from regqn_backend.loop import Setup
from regqn_backend.problem import Vector


class KnownSource:
    def __init__(
        self,
        hessian: ObjectiveHessian,
        policy: MeasuringPolicy,
        guess: BandGuess,
        units: Vector | None,
    ) -> None:
        self._hessian, self._policy, self._guess, self._units = hessian, policy, guess, units
        self.first_wait = policy.first_wait
        self.factor_cost = 0.0
        self._latest: SparseHessian | None = None

    def wait(
        self, point: Point, sizes: Callable[[], Vector], iterations: int, remaining: float
    ) -> float:
        hessian, policy, column = self._hessian, self._policy, self._guess.column_entries
        if not (hessian.is_ready or policy.may_prepare(iterations, remaining, column)):
            return math.inf
        # Without a pattern each variable takes a colour, where a guessed band may take three.
        hessian.prepare(policy.most_colours(iterations) if hessian.told.pattern else FEW_COLOURS)
        if hessian.meter is not None:
            pattern, passes = hessian.meter.pattern, hessian.meter.evaluations
        elif hessian.is_ready and (upper := hessian.latest or self._at(point, sizes)):
            pattern, passes = upper.pattern, 1
        else:
            return math.inf
        if (analysis := hessian.analysis(pattern)) is None:
            return math.inf
        self.factor_cost = policy.factor_cost(pattern.rows.size, analysis.factors.work)
        return policy.measuring_cost(passes) + self.factor_cost

    def measure(self, point: Point, sizes: Callable[[], Vector]) -> SparseHessian | None:
        upper = self._at(point, sizes)
        analysis = upper and self._hessian.analysis(upper.pattern)
        if not (upper and analysis):
            return None
        # The shift falls as a solution nears, but each try that fails costs a factorization.
        shift = max(self._latest.shift - 2, 0) if self._latest else 0
        self._latest = SparseHessian(analysis, upper.values, shift)
        return self._latest

    def doubt(self) -> None:
        return

    def _at(self, point: Point, sizes: Callable[[], Vector]) -> Sparse | None:
        if (units := self._units) is None:
            return self._hessian.at(point, sizes())
        original = Point(point.x * units, point.value, point.gradient / units)
        if (upper := self._hessian.at(original, sizes() * units)) is None:
            return None
        pattern = upper.pattern
        return Sparse(pattern, upper.values * units[pattern.rows] * units[pattern.columns])


class GuessedSource:
    first_wait = FIRST_PROBE

    def __init__(self, setup: Setup, policy: MeasuringPolicy, guess: BandGuess) -> None:
        self._setup, self._policy, self._guess = setup, policy, guess
        self.doubt = self._guess.doubt
        self.factor_cost = 0.0

    def wait(
        self, point: Point, sizes: Callable[[], Vector], iterations: int, remaining: float
    ) -> float:
        pattern = self._guess.pattern or self._guess.sample(self._prober(point, sizes))
        return self._policy.band_cost(pattern)

    def measure(self, point: Point, sizes: Callable[[], Vector]) -> BandedHessian | None:
        pattern = self._guess.pattern
        assert pattern is not None
        self.factor_cost = pattern.factor_cost
        return self._prober(point, sizes).hessian(pattern)

    def _prober(self, point: Point, sizes: Callable[[], Vector]) -> Prober:
        oracle, hessian = self._setup.oracle, self._setup.hessian
        if hessian is not None and hessian.told.product is not None:
            oracle = _Products(hessian, point.x, self._setup.units)
            point = Point(point.x, 0.0, np.zeros_like(point.x))
        return Prober(oracle, self._setup.box, point, sizes())


class _Products:
    """The `Oracle` whose gradient is the Hessian at a centre times the way from there."""

    def __init__(self, hessian: ObjectiveHessian, centre: Vector, units: Vector | None) -> None:
        self._hessian, self._centre = hessian, centre
        self._units = 1.0 if units is None else units

    def evaluate(self, x: Vector) -> Point:
        centre, units = self._centre, self._units
        return Point(x, 0.0, units * self._hessian.product(units * centre, units * (x - centre)))
