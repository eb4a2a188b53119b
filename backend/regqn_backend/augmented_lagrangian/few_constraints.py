"""The search of `auto` on many variables and few constraints: limited memory goes first."""

from collections.abc import Generator, Iterator
from functools import cached_property
from itertools import count

import numpy as np

from regqn_backend.augmented_lagrangian.method import MultiplierMethod
from regqn_backend.constrained.attempts import ATTEMPTS, START, Attempt
from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.face import FEW_CONSTRAINTS, FaceMethod
from regqn_backend.constrained.history import History
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.search import MAX_NEAR_MISSES, ConstrainedSearch
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation, LagrangianOracle, Model
from regqn_backend.curvature.policy import CALLS, FEW_COLOURS, MeasuringPolicy
from regqn_backend.curvature.probes import BandGuess, Prober
from regqn_backend.problem import SecondOrder
from regqn_backend.run.saddles import unexplored
from regqn_backend.run.stopping import LAST_RESORT
from regqn_backend.warm_start import WarmStart

MANY_VARIABLES = 200  # with fewer, the interior-point method's steps cost no more than these
SHORT_RUN = 100  # iterations. Limited memory is not tried if Newton's method costs less.
FEW_BOUNDS = 0.02  # the share of the variables that the augmented Lagrangian may find on bounds
EXACT_SYMMETRY = 1e-4  # of the usual nearness, which two of many variables would show by chance
NEAR_MISSES = 10  # times as many as Newton's method may take to gain the last digits
# An iteration's operations for each variable: on pairs and bounds, and for each constraint
OWN_WORK, WORK_PER_CONSTRAINT = 40, 15
OWN_CALLS = 6 * CALLS  # its Python, with two projections


def has_few_constraints(size: int, count: int) -> bool:
    return size >= MANY_VARIABLES and count <= FEW_CONSTRAINTS


class FewConstraintsSearch(ConstrainedSearch):
    """Its own attempts may cost what the interior-point method would, and then hand over to it."""

    def __init__(self, model: Model, start: Evaluation, warm_start: WarmStart | None) -> None:
        super().__init__(model, start, warm_start)
        self._face = FaceMethod(model, start, warm_start)
        self._multipliers = MultiplierMethod(self.form.conditions, self.form.scales, warm_start)
        self._method: FaceMethod | MultiplierMethod | None = None  # that of the latest attempt
        self._is_resumed = bool(warm_start and warm_start.barrier)
        self.attempts = [
            Attempt("on the faces of the constraints", self._suits_faces, START, self._on_faces),
            Attempt("augmented Lagrangian", self._suits_penalty, START, self._with_penalty),
            *ATTEMPTS,
        ]

    def descend(
        self, point: ConstrainedIterate
    ) -> Generator[ConstrainedIterate, None, ConstrainedIterate]:
        """Limited memory may settle in what it takes for noise, where the test asks for more."""
        point = yield from super().descend(point)
        if self._method and not self.test.holds(point, LAST_RESORT):
            self.attempts = ATTEMPTS
            point = yield from super().descend(point)
        return point

    def _suits_faces(self, form: StandardForm, history: History) -> bool:
        return not self._is_resumed and self._face.is_possible and self._is_worth_trying

    def _suits_penalty(self, form: StandardForm, history: History) -> bool:
        """Only a Hessian that is dear to measure is worth the several runs that this takes."""
        is_first = not (history.endings or self._is_resumed or self._face.is_possible)
        return is_first and self._column_entries > FEW_COLOURS and self._is_worth_trying

    def _on_faces(self, form: StandardForm, start: ConstrainedIterate) -> Steps:
        self._method = self._face
        return self._within_budget(self._face.search(form, start))

    def _with_penalty(self, form: StandardForm, start: ConstrainedIterate) -> Steps:
        self._method = self._multipliers
        return self._within_budget(self._off_the_bounds(form, start))

    def _off_the_bounds(self, form: StandardForm, start: ConstrainedIterate) -> Steps:
        """Projections on the bounds work against the penalty, where a barrier does not."""
        lower, upper, movable = self.box.lower, self.box.upper, form.layout.movable
        for point in self._multipliers.search(form, start):
            yield point
            if movable @ ((point.x == lower) | (point.x == upper)) > FEW_BOUNDS * form.size:
                return Ending(Reason.DROPPED)
        return Ending(Reason.STALLED)

    def _within_budget(self, steps: Steps) -> Steps:
        self.most_near_misses *= NEAR_MISSES
        for taken in count():
            if self._newton_costs_less(taken):
                break
            try:
                yield next(steps)
            except StopIteration as end:
                return end.value
        return Ending(Reason.DROPPED)

    @property
    def _is_worth_trying(self) -> bool:
        return not self._newton_costs_less(SHORT_RUN)

    def _newton_costs_less(self, iterations: int) -> bool:
        """Without a Hessian, the interior-point method is no quicker."""
        is_known = self.form.hessians.is_known
        return is_known and self._policy.newton_costs_less(iterations, self._column_entries)

    @cached_property
    def _policy(self) -> MeasuringPolicy:
        model = self._model
        work = OWN_WORK + WORK_PER_CONSTRAINT * model.layout.count
        return MeasuringPolicy(
            model.second_order or SecondOrder(), self.start.x.size, work, OWN_CALLS
        )

    @cached_property
    def _column_entries(self) -> int:
        """Of the Lagrangian's Hessian, by two probes."""
        model, start, scales = self._model, self.start.evaluation, self.form.scales
        if model.is_differenced or not model.options.probes:
            return 0
        oracle = LagrangianOracle(model, scales.objective / scales.constraints)
        guess = BandGuess(model.box)
        guess.sample(Prober(oracle, model.box, oracle.at(start), scales.variables))
        return guess.column_entries

    def _follow(self, attempt: Attempt) -> Steps:
        self._method, self.most_near_misses = None, MAX_NEAR_MISSES
        return super()._follow(attempt)

    def polish(self, point: ConstrainedIterate) -> Iterator[ConstrainedIterate]:
        """Newton's steps would need the factors that limited memory has done without."""
        return iter(()) if self._method else super().polish(point)

    def escape(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """After a descent it looks only where a symmetry may have held it, as without rows."""
        if self._method:
            x, box, sizes = point.x, self.box, EXACT_SYMMETRY * self.test.sizes.extents()
            is_free = box.free(x, point.gradient) | (point.gradient == 0) & (box.lower < box.upper)
            if not np.any(unexplored(self.start.x, x, sizes) & is_free):
                return None
            self.form.hessians.stop_searching()
        return super().escape(point)

    def _curvature(self) -> WarmStart | None:
        return self._method.save() if self._method else super()._curvature()
