"""The evidence that the objective falls without limit: feasible points far out, with that fall."""

import math

import numpy as np

from regqn_backend.constrained.iterate import ConstrainedIterate
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.kkt import HUGE
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.constrained.standard_form.sizes import constraint_slopes
from regqn_backend.linear.vectors import EPSILON, all_finite, dot, largest
from regqn_backend.problem import Vector
from regqn_backend.run.divergence import DIVERGENCE, describe_runaway

FAR_VIOLATION = 1e-9  # of a constraint's terms, as rounding is
REAL_FALL = 1e-6  # of the objective's terms: a smaller fall may be what is left when they cancel
LEAST_FALL = 1e9  # times the objective's size at the start
FIRST_LOOK, STRIDE = 1e7, 100.0  # in sizes: the move that is worth a ray, and the next's factor
FIRST_WINDOW, STEADY_REACH, STEADY = 8, 10.0, 0.9  # steps, sizes, and the slope that they keep
SETTLING = 1e-4  # of a ray's largest entry: a smaller one is on its way to a finite value
DEPENDENT = 1e-10  # δ_c, for constraints that depend on each other
PROJECTIONS, POLYAK_STEPS = 3, 10


class RunawayWatch:
    def __init__(self, form: StandardForm, start: Evaluation) -> None:
        self._form, self._model, self._start = form, form.model, start
        self._units, self._sizes = form.scales.units, form.scales.variables
        self._next_look = FIRST_LOOK
        self._steps, self._earlier = 0, start

    def suspect(
        self, point: ConstrainedIterate, feasible: ConstrainedIterate | None
    ) -> Evaluation | None:
        """Call it at each iterate. A point far out, if the run is at one or heads for one."""
        evaluation, start = point.evaluation, self._start
        self._steps += 1
        if not evaluation.objective.value < start.objective.value:
            return None
        reach = largest((evaluation.x - start.x) / self._sizes)
        if reach >= self._next_look:
            self._next_look = STRIDE * reach
            if end := self._end_of_ray(feasible.evaluation if feasible else start, evaluation):
                return end
        if reach > DIVERGENCE or self._fall(evaluation) > DIVERGENCE * max(1.0, self._scale()):
            return evaluation
        # A method whose steps are capped would take for ever to get there.
        if self._steps >= FIRST_WINDOW and self._steps.bit_count() == 1:
            earlier, self._earlier = self._earlier, evaluation
            fall = earlier.objective.value - evaluation.objective.value
            slope = dot(evaluation.objective.gradient, evaluation.x - earlier.x)
            if reach > STEADY_REACH and -slope > STEADY * fall > 0:
                return self._end_of_ray(earlier, evaluation)
        return None

    def proof(self, feasible: Evaluation, far: Evaluation) -> Evaluation | None:
        """The point to return if the problem is unbounded. `feasible` is of ordinary size."""
        if end := self._end_of_ray(feasible, far):
            return end
        terms = dot(np.abs(far.objective.gradient), np.abs(far.x)) if far.is_usable() else math.inf
        has_fallen = self._fall(far) > max(LEAST_FALL * max(1.0, self._scale()), REAL_FALL * terms)
        return far if has_fallen and self._is_feasible(far) else None

    def describe(self, far: Evaluation) -> str:
        return describe_runaway(self._start.x, far.objective, self._model.names)

    def _end_of_ray(self, origin: Evaluation, far: Evaluation) -> Evaluation | None:
        """Follows the way from one point to the other, as long as it is no less feasible.

        The fall must keep its rate until rounding hides it, and the constraints must hold beyond.
        """
        if not far.is_usable() or (ray := self._ray(origin, far)) is None:
            return None
        hessian, sizes = self._form.hessians.latest, np.abs(ray)
        curvature = dot(sizes, hessian.terms(sizes)) if hessian and hessian.upper else 0.0
        length, rate, end = FIRST_LOOK, 0.0, None
        while length < STRIDE * DIVERGENCE:
            probe = self._model.evaluate(self._model.box.project(origin.x + length * ray))
            if not self._is_feasible(probe, origin.violations):
                return None
            fall = origin.objective.value - probe.objective.value
            if end is None or rate > STRIDE * EPSILON * curvature * length:
                if not fall / length > rate / 2:
                    return None
                rate, end = fall / length, probe
            length *= STRIDE
        slopes = dot(np.abs(origin.objective.gradient), sizes)
        return (
            end
            if end and self._fall(end) > LEAST_FALL * self._scale() and rate > REAL_FALL**2 * slopes
            else None
        )

    def _ray(self, origin: Evaluation, far: Evaluation) -> Vector | None:
        """Their difference, without the variables that are settling."""
        ray = (far.x - origin.x) / largest((far.x - origin.x) / self._sizes)
        ray[np.abs(ray / self._sizes) < SETTLING] = 0
        if self._model.multiplies_by_matrix:
            return self._within_bounds(ray, far)
        # With products alone, Polyak's steps bring a point on the ray back to the constraints.
        model, x = self._model, origin.x + FIRST_LOOK * ray
        for _ in range(POLYAK_STEPS):
            probe = model.evaluate(model.box.project(x))
            rise = probe.values - origin.values
            excess = rise * np.isfinite(np.where(rise > 0, model.upper, model.lower))
            if largest(excess) <= EPSILON * largest(x) or not probe.is_usable():
                break
            gradient = probe.transpose_product(excess) * (ray != 0)
            if not largest(gradient):
                break
            x = x - dot(excess, excess) / dot(gradient, gradient) * gradient
        return (x - origin.x) / FIRST_LOOK

    def _within_bounds(self, whole: Vector, far: Evaluation) -> Vector | None:
        """The ray, cleared of whatever would carry it across a bound."""
        form, system, size = self._form, self._form.system, self._form.size
        sizes = self._sizes.take(form.layout.free) / form.variable_units
        ray, padding = whole.take(form.layout.free) / form.variable_units, np.zeros(form.count)
        held = np.append(ray == 0, padding.astype(bool))
        system.load(far)
        for _ in range(PROJECTIONS):
            moves = np.append(ray, system.times(np.append(ray, padding))[size:])
            held |= np.isfinite(np.where(moves > 0, form.all_upper, form.all_lower))
            ray[held[:size]] = 0
            drift = system.times(np.append(ray, padding))[size:] * held[size:]
            primal = np.where(held[:size], HUGE, sizes**-2)
            system.factor(np.append(primal, np.where(held[size:], -DEPENDENT, -HUGE)))
            ray -= system.solver.solve(np.append(np.zeros(size), drift))[:size] * ~held[:size]
        if not (all_finite(ray) and largest(ray / sizes) > SETTLING):
            return None
        whole[form.layout.free] = ray * form.variable_units * (np.abs(ray / sizes) > FAR_VIOLATION)
        return whole

    def _fall(self, evaluation: Evaluation) -> float:
        return self._start.objective.value - evaluation.objective.value

    def _scale(self) -> float:
        start = self._start.objective
        return max(abs(start.value), largest(start.gradient * self._sizes))

    def _is_feasible(self, evaluation: Evaluation, excused: Vector | float = 0.0) -> bool:
        """As well as can be told far out.

        Large terms that cancel could hide a violation that pays for the fall. So it must also be
        small beside the move of the variable that has done most to lower the objective.
        """
        if not evaluation.is_usable():
            return False
        model, units, move = self._model, self._units, evaluation.x - self._start.x
        leading = int(np.argmin(evaluation.objective.gradient * move))
        sizes = np.maximum(units, np.abs(evaluation.x))
        terms = constraint_slopes(model, evaluation, sizes)
        within = np.minimum(sizes, units * max(1.0, abs(move[leading]) / units[leading]))
        allowed = FAR_VIOLATION * constraint_slopes(model, evaluation, within) + excused
        return bool((evaluation.violations + EPSILON * terms <= allowed).all())
