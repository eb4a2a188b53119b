"""A method for bounds on the faces of a few linear constraints, with feasible iterates."""

from functools import cached_property

import numpy as np

from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.history import History
from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation, Model
from regqn_backend.constrained.standard_form.sizes import beside
from regqn_backend.curvature.objective import ObjectiveHessian
from regqn_backend.evaluation.noise import NOISE_BAND, measure_noise
from regqn_backend.evaluation.point import Point
from regqn_backend.evaluation.polyhedron import TOUCHING, Polyhedron
from regqn_backend.linear.projection import Limits
from regqn_backend.linear.vectors import norm
from regqn_backend.loop import Setup
from regqn_backend.methods import METHODS
from regqn_backend.run.descent import Descent
from regqn_backend.run.iterate import LastStep
from regqn_backend.run.noise_watch import ERROR_BAND
from regqn_backend.run.stagnation import PATIENCE
from regqn_backend.run.stopping import WITHIN_NOISE
from regqn_backend.warm_start import WarmStart

# A projection takes the square of this for each variable. With more, sparse factors are cheaper.
FEW_CONSTRAINTS = 32
DENSE_ENTRIES, ALWAYS_DENSE = 2**24, 4  # a larger Jacobian must take less memory than the pairs
LINEAR = 1e-10  # of its terms: the most that a linear constraint seems to bend


class FaceMethod:
    """Keeps the pairs of its latest descent."""

    def __init__(self, model: Model, first: Evaluation, pairs: WarmStart | None) -> None:
        self._model, self._first, self._pairs = model, first, pairs
        self._descent: Descent | None = None

    @cached_property
    def is_possible(self) -> bool:
        """Whether the constraints are few, and are linear along one direction."""
        model, first, count = self._model, self._first, self._model.layout.count
        fits = count <= ALWAYS_DENSE or count * first.x.size <= DENSE_ENTRIES
        is_given = model.has_jacobian and model.differences is None
        if not (count <= FEW_CONSTRAINTS and fits and is_given):
            return False
        near, jacobian = beside(first.x, model.box), first.jacobian
        bend = model.values(near) - first.values - jacobian.times(near - first.x)
        terms = jacobian.row_terms(np.abs(near)) + np.abs(first.values)
        return bool((np.abs(bend) <= LINEAR * terms).all())

    def applies(self, form: StandardForm, history: History) -> bool:
        return METHODS[self._model.options.method].accepts_bounds and self.is_possible

    def search(self, form: StandardForm, start: ConstrainedIterate) -> Steps:
        """It drops out if it finds no feasible point, and leaves that verdict to others."""
        model, evaluation = self._model, start.evaluation
        matrix = evaluation.jacobian.toarray()
        offsets = evaluation.values - matrix @ start.x
        region = Polyhedron(model.box, matrix, Limits(model.lower - offsets, model.upper - offsets))
        if (x := region.nearest(start.x)) is None:
            return Ending(Reason.DROPPED)
        if not np.array_equal(x, start.x) and not (evaluation := model.evaluate(x)).is_usable():
            return Ending(Reason.DROPPED)
        last_step = LastStep(norm(x - start.x), 0.0) if evaluation is not start.evaluation else None
        yield (point := _iterate(form, region, evaluation, last_step))
        setup = Setup(x.size, model.options, model.evaluator, region, self._hessian())
        descent = self._begin(setup, evaluation.objective, self.save(), None)
        while True:
            if (move := next(descent, None)) is not None:
                evaluation = Evaluation(model, move.point, model.all_values(move.point.x))
                if not self._is_still_linear(region, evaluation):
                    return Ending(Reason.DROPPED)
                last_step = LastStep(move.proposal.length, move.parameter)
                yield (point := _iterate(form, region, evaluation, last_step))
                if model.is_differenced or not descent.suspects_noise():
                    continue
            if model.is_differenced:
                return Ending(Reason.SETTLED)  # finer differences come next
            sizes = np.maximum(np.abs(point.x), np.abs(start.x))
            noise, deviations = measure_noise(model.evaluator, point.objective, sizes, model.box)
            errors = WITHIN_NOISE.noise * ERROR_BAND * deviations
            if (np.abs(point.projected) <= np.maximum(errors, errors.mean())).all():
                return Ending(Reason.SETTLED)
            hides_gain = move is None or NOISE_BAND * noise > -move.proposal.slope
            if hides_gain and not descent.is_smoothed:
                descent = self._begin(setup, point.objective, move and self.save(), noise)
            elif move is None:
                return Ending(Reason.STALLED)

    @property
    def has_run(self) -> bool:
        return self._descent is not None

    def save(self) -> WarmStart | None:
        return self._descent.save() if self._descent else self._pairs

    def _begin(
        self, setup: Setup, start: Point, pairs: WarmStart | None, noise: float | None
    ) -> Descent:
        self._descent, self._pairs = Descent(setup, start, PATIENCE, pairs, noise), None
        return self._descent

    def _hessian(self) -> ObjectiveHessian | None:
        model = self._model
        if not (model.second_order and METHODS[model.options.method].takes_hessian):
            return None
        count = model.bounds.constraints.lower.size
        hessian = ObjectiveHessian(
            model.second_order, count, model.reuse, model.evaluator, model.box, model.options.probes
        )
        return hessian if hessian.is_obtainable else None

    def _is_still_linear(self, region: Polyhedron, evaluation: Evaluation) -> bool:
        """If so, it also corrects the limits for the rounding of a distant start."""
        model = self._model
        ours, first = evaluation.jacobian, self._first.jacobian
        if not (evaluation.is_finite and np.array_equal(ours.values, first.values)):
            return False
        face = region.face(evaluation.x, evaluation.objective.gradient)
        if (evaluation.violations > TOUCHING / 10 * face.terms).any():
            offsets = evaluation.values - region.matrix @ evaluation.x
            region.limits = Limits(model.lower - offsets, model.upper - offsets)
        return True


def _iterate(
    form: StandardForm, region: Polyhedron, evaluation: Evaluation, last_step: LastStep | None
) -> ConstrainedIterate:
    multipliers = region.face(evaluation.x, evaluation.objective.gradient).multipliers
    return form.conditions.iterate(evaluation, multipliers, last_step)
