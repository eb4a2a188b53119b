"""The one policy for measuring the Hessian. It counts operations, so that runs repeat exactly.

Iterations on curvature pairs pay for each measurement before it is made. So whichever of the two
does not help at most doubles the work.
"""

import math
from functools import cached_property

from regqn_backend.curvature.band_pattern import BandPattern
from regqn_backend.linear.symmetric import DENSE_ADVANTAGE
from regqn_backend.problem import SecondOrder

# Costs are in operations of a model's pass. These were fitted to timings of each part.
CALLS = 20_000  # the Python of one iteration, or of one factorization
PER_VARIABLE = 10  # an iteration's passes over the pairs
PER_ENTRY = 10  # of the Hessian, for gathering it and handing it to the factors
PER_ELIMINATION = 0.2  # a multiplication inside the factorization
PER_FACTOR_ENTRY = 1.0  # an iteration's two solves: for the step, and to judge the metric
PER_STORED_ENTRY = 10.0  # of the factors, for the memory that they take
SEARCH_PASSES, SEARCH_PER_ENTRY = 30, 400  # to find, colour and order a pattern
# Before the pattern is known, it counts as no less than a mesh in the plane.
MESH_COLUMN, MESH_WORK = 10, 25.0  # entries, and multiplications over n^1.5
LEAST_FACTORIZATIONS = 3  # with the analysis, for a step, and in the last check for a saddle
HIDDEN_PASS = 10.0  # times the solver's own work, where calls hide the operations of a pass
ADVANCE = 4.0  # a run that will clearly repay the preparation needs to have paid only 1/ADVANCE

# Iterations before the first measurement
FIRST_WITH_MATRIX = 0  # it needs no preparation
FIRST_WITH_PATTERN = 10  # colouring and analysing a given pattern take about as long
FIRST_WITH_EXPRESSIONS = 40  # the least that the search for a pattern costs
FIRST_PROBE = 20  # of a black box; a run that ends sooner could not repay it

FEW_COLOURS = 40  # enough for a mesh. More are allowed as the iterations come to outweigh them,
BUFFERED_NUMBERS = 2**22  # while the points of a measurement stay this small
FREE_OPERATIONS = 1e6  # passes that take no longer than the Python of a short run
NEWTON_STEPS = 10  # a constant Hessian is measured once, and any other at least this often
NEWTON_RUN = 30  # the steps of a usual interior-point run
FEW_PROBES = 5  # enough for a five-point grid
PROBE_PATIENCE = 3.0  # iterations between measurements for each probe, which so take a quarter
LEAST_PROBE_COST = 4.0  # a measurement also discards the pairs


class MeasuringPolicy:
    """Its costs are in iterations, of which the solver's own work is a part.

    `work_per_variable` and `calls` are what an iteration on pairs takes beside the model's pass.
    """

    def __init__(
        self,
        model: SecondOrder,
        size: int,
        work_per_variable: float = PER_VARIABLE,
        calls: float = CALLS,
    ) -> None:
        self._model, self._size = model, size
        self._own_work = calls + work_per_variable * size

    @cached_property
    def _one_pass(self) -> float:
        """0 for a black box."""
        return self._model.gradient_cost()

    @property
    def _iteration(self) -> float:
        return self._own_work + self._one_pass

    @property
    def first_wait(self) -> int:
        if self._model.matrix is not None:
            return FIRST_WITH_MATRIX
        return FIRST_WITH_PATTERN if self._model.gradients is None else FIRST_WITH_EXPRESSIONS

    def may_prepare(self, iterations: int, remaining: float, column: int) -> bool:
        """Whether to search a model's expressions for the pattern, with all that follows from it.

        `remaining` is a forecast of the iterations that pairs alone would still take. A column
        has about `column` entries, and a measurement takes as many passes.
        """
        if self._model.gradients is None:
            return True  # the user has given the pattern
        passes, own = self._preparation(column)

        def is_repaid(cost: float) -> bool:
            advance = ADVANCE if remaining >= 2 * cost else 1.0
            return advance * iterations >= cost and remaining >= cost

        least = self._least_iterations(passes, own)
        return is_repaid(least) and is_repaid(self._in_iterations(passes, own))

    def newton_costs_less(self, iterations: int, column: int) -> bool:
        """Whether a whole run does, in which each step measures and factors the Hessian.

        It is for a model that makes its Hessian known, with about `column` entries in each.
        """
        passes, own = self._preparation(column) if self._model.gradients else (0, 0.0)
        work = self._factor_work(column)
        passes += NEWTON_RUN * (1 if self._model.matrix else column + 1)
        own += NEWTON_RUN * (CALLS + PER_ENTRY * column * self._size + PER_ELIMINATION * work)
        least = self._least_iterations(passes, own)
        return least < iterations and self._in_iterations(passes, own) < iterations

    def _preparation(self, column: int) -> tuple[int, float]:
        """The passes and the solver's own operations that a search for the pattern leads to."""
        work, column = self._factor_work(column), max(column, MESH_COLUMN)
        own = SEARCH_PER_ENTRY * column * self._size + LEAST_FACTORIZATIONS * PER_ELIMINATION * work
        return SEARCH_PASSES + column, own + PER_STORED_ENTRY * self._factor_entries(work)

    def _factor_work(self, column: int) -> float:
        band = min(self._size * column * column / 4, self._size**3 / 3 / DENSE_ADVANTAGE)
        return band if 0 < column < FEW_PROBES else max(MESH_WORK * self._size**1.5, band)

    def _least_iterations(self, passes: int, own: float) -> float:
        """Whatever a pass costs. Counting its operations is dear too, so this is tried first."""
        return min(passes, own / self._own_work)

    def _in_iterations(self, passes: int, own: float) -> float:
        one_pass = self._one_pass or HIDDEN_PASS * self._own_work
        return (passes * one_pass + own) / (self._own_work + one_pass)

    def most_colours(self, iterations: int, is_constant: bool = False) -> int:
        """How many passes a measurement may take, after so many iterations on pairs."""
        one_pass = self._one_pass
        free = max(FEW_COLOURS, int(FREE_OPERATIONS / one_pass) if one_pass else 0)
        # Powers of two, as each new limit takes a new attempt at a colouring.
        paid = 1 << int(iterations / self._pass_share).bit_length()
        if is_constant:
            free, paid = NEWTON_STEPS * free, NEWTON_STEPS * paid
        return max(free, min(paid, BUFFERED_NUMBERS // self._size))

    def most_probes(self, iterations: int) -> int:
        """The same for a black box's guessed band, where each step is to take a measurement."""
        return max(FEW_PROBES, iterations // (2 * NEWTON_STEPS))

    def measuring_cost(self, passes: int) -> float:
        return passes * self._pass_share

    def factor_cost(self, entries: int, work: float) -> float:
        """For a Hessian of so many entries, whose factorization takes so many multiplications."""
        factorization = CALLS + PER_ENTRY * entries + PER_ELIMINATION * work
        return factorization / (self._iteration + PER_FACTOR_ENTRY * self._factor_entries(work))

    def band_cost(self, pattern: BandPattern) -> float:
        """A guessed band may be wrong, so it waits longer than it costs."""
        cost = pattern.probes + pattern.factor_cost if pattern.fits else math.inf
        return PROBE_PATIENCE * max(cost, LEAST_PROBE_COST)

    @property
    def _pass_share(self) -> float:
        """A black box may be dear, so each of its gradients counts as a whole iteration."""
        return self._one_pass / self._iteration if self._one_pass else 1.0

    def _factor_entries(self, work: float) -> float:
        """With even columns"""
        return math.sqrt(work * self._size)
