"""Measures a Hessian that the model makes known, and counts what that costs."""

import math
from collections.abc import Callable

from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.curvature.sparse_metric import SparseHessian
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.sparse import Sparse
from regqn_backend.problem import Vector

# Costs are in operations of a model's pass. These were fitted to timings of each part.
CALLS = 20_000  # the Python of one iteration, or of one factorization
PER_VARIABLE = 10  # an iteration's passes over the pairs
PER_ENTRY = 10  # of the Hessian, for gathering it and handing it to the factors
PER_ELIMINATION = 0.2  # a multiplication inside the factorization
PER_FACTOR_ENTRY = 1.0  # an iteration's two solves: for the step, and to judge the metric
SEARCH_PASSES, SEARCH_PER_VARIABLE = 30, 4000  # to find, colour and analyse a pattern

# Iterations before the first measurement
FIRST_WITH_MATRIX = 0  # it needs no preparation
FIRST_WITH_PATTERN = 10  # colouring and analysing a given pattern take about as long
FIRST_WITH_EXPRESSIONS = 40  # the least that the search for a pattern costs

FEW_COLOURS = 32  # enough for a mesh. More are allowed as the iterations come to outweigh them,
BUFFERED_NUMBERS = 2**22  # while the points of a measurement stay this small


class KnownGauge:
    """The iterations between two measurements cost as much as one of them.

    So whichever of the two does not help at most doubles the work.
    """

    def __init__(self, hessian: ObjectiveHessian, size: int, units: Vector | None) -> None:
        self._hessian, self._size, self._units = hessian, size, units
        if hessian.told.matrix is not None:
            self.first_wait = FIRST_WITH_MATRIX
        elif hessian.told.gradients is None:
            self.first_wait = FIRST_WITH_PATTERN
        else:
            self.first_wait = FIRST_WITH_EXPRESSIONS
        self.factor_cost = 0.0
        self._latest: SparseHessian | None = None

    def wait(self, point: Point, sizes: Callable[[], Vector], iterations: int) -> float:
        hessian, size, one_pass = self._hessian, self._size, self._hessian.told.gradient_cost()
        iteration = CALLS + PER_VARIABLE * size + one_pass
        if one_pass and not hessian.is_ready:
            search = SEARCH_PASSES * one_pass + SEARCH_PER_VARIABLE * size
            self.first_wait = max(self.first_wait, int(search / iteration))
            if iterations < self.first_wait:
                return math.inf
        # Powers of two, as each new limit takes a new attempt at a colouring.
        colours = min(1 << iterations.bit_length(), BUFFERED_NUMBERS // size)
        # Without a pattern each variable takes a colour, where a guessed band may take three.
        hessian.prepare(max(FEW_COLOURS, colours if hessian.told.pattern else 0))
        if hessian.meter is not None:
            pattern, passes = hessian.meter.pattern, hessian.meter.evaluations
        elif hessian.is_ready and (upper := hessian.latest or self._at(point, sizes)):
            pattern, passes = upper.pattern, 1
        else:
            return math.inf
        if (analysis := hessian.analysis(pattern)) is None:
            return math.inf
        work = analysis.factors.work
        # With even columns, the factor has this many entries.
        solves = PER_FACTOR_ENTRY * math.sqrt(work * size)
        factorization = CALLS + PER_ENTRY * pattern.rows.size + PER_ELIMINATION * work
        self.factor_cost = factorization / (iteration + solves)
        # A black box may be dear, so each of its gradients counts as a whole iteration.
        measuring = passes * (one_pass / iteration if one_pass else 1.0)
        return measuring + self.factor_cost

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
