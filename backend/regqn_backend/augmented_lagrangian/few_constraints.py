"""The search of `auto` on many variables and few constraints: limited memory goes first."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from regqn_backend.augmented_lagrangian.method import MultiplierMethod
from regqn_backend.constrained.attempts import ATTEMPTS, START, Attempt
from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.face import FaceMethod
from regqn_backend.constrained.history import History
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.search import ConstrainedSearch
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation, LagrangianOracle, Model
from regqn_backend.curvature.policy import FEW_COLOURS, MeasuringPolicy
from regqn_backend.curvature.probes import BandGuess, Prober
from regqn_backend.run.saddles import unexplored
from regqn_backend.warm_start import WarmStart

MANY_VARIABLES = 200  # with fewer, the interior-point method's steps cost no more than these
SHORT_RUN = 100  # iterations. Limited memory is not tried if Newton's method costs less.
FEW_BOUNDS = 0.02  # the share of the variables that the augmented Lagrangian may find on bounds
# An iteration's operations for each variable: on pairs and bounds, and for each constraint
OWN_WORK, WORK_PER_CONSTRAINT = 40, 15


class FewConstraintsSearch(ConstrainedSearch):
    """Its own attempts may cost what the interior-point method would, and then hand over to it."""

    def __init__(self, model: Model, start: Evaluation, warm_start: WarmStart | None) -> None:
        super().__init__(model, start, warm_start)
        self._face = FaceMethod(model, start, warm_start)
        self._multipliers = MultiplierMethod(self.form.conditions, self.form.scales, warm_start)
        self._method: FaceMethod | MultiplierMethod | None = None  # that of the latest attempt
        self._is_resumed = bool(warm_start and warm_start.barrier)
        self.attempts = [
            Attempt("on the faces of the constraints", self._suits_faces, START, self._face.search),
            Attempt("augmented Lagrangian", self._suits_penalty, START, self._penalized),
            *ATTEMPTS,
        ]

    def _suits_faces(self, form: StandardForm, history: History) -> bool:
        return not self._is_resumed and self._face.is_possible and self._budget >= SHORT_RUN

    def _suits_penalty(self, form: StandardForm, history: History) -> bool:
        """Only a Hessian that is dear to measure is worth the several runs that this takes."""
        is_first = not (history.endings or self._is_resumed or self._face.is_possible)
        return is_first and self._column_entries > FEW_COLOURS and self._budget >= SHORT_RUN

    def _penalized(self, form: StandardForm, start: ConstrainedIterate) -> Steps:
        """Projections on the bounds work against the penalty, where a barrier does not."""
        lower, upper, movable = self.box.lower, self.box.upper, form.layout.movable
        for point in self._multipliers.search(form, start):
            yield point
            if movable @ ((point.x == lower) | (point.x == upper)) > FEW_BOUNDS * form.size:
                return Ending(Reason.DROPPED)
        return Ending(Reason.STALLED)

    @cached_property
    def _budget(self) -> float:
        """In iterations on pairs. Without a Hessian the interior-point method is no quicker."""
        model = self._model
        if not self.form.hessians.is_known:
            return math.inf
        assert model.second_order is not None
        work = OWN_WORK + WORK_PER_CONSTRAINT * model.layout.count
        policy = MeasuringPolicy(model.second_order, self.start.x.size, work)
        return math.ceil(policy.newton_cost(self._column_entries))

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
        own: dict[object, FaceMethod | MultiplierMethod]
        own = {self._face.search: self._face, self._penalized: self._multipliers}
        self._method = own.get(attempt.run)
        return super()._follow(attempt._replace(budget=self._budget) if self._method else attempt)

    def polish(self, point: ConstrainedIterate) -> Iterator[ConstrainedIterate]:
        """Newton's steps would need the factors that limited memory has done without."""
        return iter(()) if self._method else super().polish(point)

    def escape(self, point: ConstrainedIterate) -> ConstrainedIterate | None:
        """After a descent it looks only where a symmetry may have held it, as without rows."""
        if self._method:
            x, box = point.x, self.box
            is_free = box.free(x, point.gradient) | (point.gradient == 0) & (box.lower < box.upper)
            if not np.any(unexplored(self.start.x, x, self.test.sizes.extents()) & is_free):
                return None
            self.form.hessians.stop_searching()
        return super().escape(point)

    def _curvature(self) -> WarmStart | None:
        return self._method.save() if self._method else super()._curvature()
