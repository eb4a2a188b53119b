"""One descent with constraints: the method's steps, and what to do when the rows stay violated."""

import math
from collections.abc import Generator, Iterator
from itertools import islice

from regqn_backend.constrained.barrier import BarrierMethod
from regqn_backend.constrained.diagnosis import check_derivatives_nearby
from regqn_backend.constrained.feasibility import FeasibilitySearch, beside
from regqn_backend.constrained.history import History
from regqn_backend.constrained.kkt import TooLarge
from regqn_backend.constrained.multipliers import MultiplierMethod
from regqn_backend.constrained.newton_parts import NewtonParts
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import measure_scales
from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.point import Point
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Vector
from regqn_backend.run.divergence import Runaway
from regqn_backend.run.stopping import SETTLED, OptimalityTest
from regqn_backend.status import Status

MAX_RESTORATIONS = 3
MAX_PROJECTION_STEPS = 200  # from a runaway back to the rows; they do not count as iterations
CHEAP_CHECK = 200  # variables; up to here even a clear verdict has its derivatives checked
ROUNDED = 1e-10  # a scaled violation above this is not rounding, and needs no closer look
FAR_VIOLATION = 1e-9  # relative to the size of a row's terms, as rounding is

Moving = Generator[Candidate, None, Candidate]  # yields iterates, and returns where to go on from


class FeasibleObjective:
    """The `Oracle` of the look-ahead: the objective where the rows hold, and NaN elsewhere."""

    def __init__(self, model: Model, units: Vector) -> None:
        self._model = model
        self._units = units

    def evaluate(self, x: Vector) -> Point:
        sample = self._model.evaluate(x)
        return sample.objective if self.rows_hold(sample) else Point(x, math.nan, x)

    def rows_hold(self, sample: Sample) -> bool:
        """As well as can be told far out."""
        if not sample.is_finite:
            return False
        return measure_scales(self._model, sample, self._units).violation(sample) <= FAR_VIOLATION


class ConstrainedDescent:
    """Its caller puts each iterate in `history` before it asks for the next."""

    def __init__(
        self, parts: NewtonParts, options: Options, start: Candidate, test: OptimalityTest
    ) -> None:
        self._parts, self._model, self._options = parts, parts.model, options
        self._start, self._test = start, test
        self.history = History(start, options.constr_viol_tol)
        self.oracle = FeasibleObjective(parts.model, parts.scales.units)
        self.method: BarrierMethod | MultiplierMethod
        if options.method == "auto" and parts.model.has_jacobian:
            self.method = BarrierMethod(parts)
        else:
            self.method = self._with_products()

    def iterates(
        self, point: Candidate, caution: float, runaway: Runaway | None
    ) -> Iterator[Candidate]:
        if self._model.fixed.all():
            raise StopSolve(Status.INFEASIBLE, "No variable is free to move.")
        if runaway is not None:
            point = yield from self._judge_runaway(runaway)
        try:
            yield from self._optimize(point, caution)
        except TooLarge:
            self.method = self._with_products()
            yield from self._optimize(point, caution)

    def objective_looks_constant(self) -> bool:
        start, model = self._start, self._model
        if start.objective.gradient.any():
            return False
        return model.evaluator.sample(beside(start.x, model.box)) == start.objective.value

    def _optimize(self, point: Candidate, caution: float) -> Iterator[Candidate]:
        history, method = self.history, self.method
        if caution == 1 and isinstance(method, BarrierMethod):
            yield from method.shortcuts(point)
        if point is self._start and self._is_least_squares():
            point = yield from self._restore_feasibility(point.sample)
        for _ in range(MAX_RESTORATIONS):
            yield from method.search(point, caution)
            last = history.latest
            if self._is_feasible(last) or self._is_feasible(history.best(method.scales, False)):
                return
            point = yield from self._restore_feasibility(last.sample)
            if not self._is_feasible(point):
                return

    def _with_products(self) -> MultiplierMethod:
        self._model.prefer_products()
        scales = measure_scales(self._model, self._start.sample, self._parts.scales.units)
        return MultiplierMethod(self._model, self._parts.judge, self._options, scales)

    def _is_least_squares(self) -> bool:
        """With no objective, multipliers only disturb a method that cannot take Newton's step."""
        model = self._model
        if isinstance(self.method, BarrierMethod) and model.degrees_of_freedom >= 0:
            return False
        return not self._is_feasible(self._start) and self.objective_looks_constant()

    def _is_feasible(self, point: Candidate) -> bool:
        within = point.violation <= self._options.constr_viol_tol
        if not within and self.method.scales.violation(point.sample) > ROUNDED:
            return False
        return self._test.is_feasible(point, SETTLED)

    def _restore_feasibility(self, start: Sample) -> Moving:
        """Stops the solve if there is no feasible point nearby."""
        history, method = self.history, self.method
        search = FeasibilitySearch(self._model, self._parts.judge, method, self._is_feasible)
        point, feasible, stationary, repeated = yield from search.seek(start, self._start.sample)
        history.latest = point
        if feasible:
            history.note_feasible(point)
            return point
        if not stationary or point.x.size <= CHEAP_CHECK:
            check_derivatives_nearby(self._model, point.sample, with_objective=False)
        if history.feasible:  # the objective has led the iterates astray
            method.restart(history.feasible.sample, ran_away=True)
            return history.feasible
        if stationary or repeated:
            raise StopSolve(Status.INFEASIBLE)
        return point

    def _judge_runaway(self, runaway: Runaway) -> Moving:
        """Stops the solve if the model is unbounded, and not just the method's merit function."""
        history, rows_hold, far = self.history, self.oracle.rows_hold, self.history.latest
        if runaway.point.x is not far.x:  # a probe of the look-ahead, or an earlier iterate
            far = self._parts.judge.assess_bare(self._model.evaluate(runaway.point.x))
        feasible = rows_hold(far.sample)
        if not feasible and far.sample.is_usable():
            points = islice(self.method.reduce_violation(far.sample), MAX_PROJECTION_STEPS)
            nearest = next((each for each in points if rows_hold(each.sample)), None)
            if nearest and nearest.objective.value < min(far.objective.value / 100, 0.0):
                far, feasible = nearest, True
        history.restart(point := self._parts.judge.assess_bare(self._start.sample))
        self.method.restart(point.sample, ran_away=True)
        # Far out, rounding would hide a contradiction between rows.
        if not (feasible and history.feasible):
            point = yield from self._restore_feasibility(point.sample)
        if feasible and history.feasible:
            history.latest = far
            raise StopSolve(Status.UNBOUNDED, runaway.detail)
        return point
