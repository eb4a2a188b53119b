"""The evidence that the objective falls without limit: feasible points far out, with that fall."""

import math

import numpy as np

from regqn_backend.constrained.context import Context
from regqn_backend.constrained.standard_form.kkt import HUGE
from regqn_backend.constrained.standard_form.model import Sample
from regqn_backend.constrained.standard_form.sizes import constraint_slopes
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.vectors import EPSILON, all_finite, dot, largest
from regqn_backend.problem import Vector
from regqn_backend.run.divergence import DIVERGENCE

FAR_VIOLATION = 1e-9  # of a constraint's terms, as rounding is
REAL_FALL = 1e-6  # of the objective's terms: a smaller fall may be what is left when they cancel
LEAST_FALL = 1e9  # times the objective's size at the start
FIRST_LOOK, STRIDE = (
    1e7,
    100.0,
)  # in sizes: the move that is worth a ray, and the factor to the next
SETTLING = 1e-4  # of a ray's largest entry: a smaller one is on its way to a finite value
DEPENDENT = 1e-10  # δ_c, for constraints that depend on each other
PROJECTIONS = 3


class UnboundedTest:
    """Also the `Oracle` of the driver's look-ahead: the objective where the constraints hold."""

    def __init__(self, context: Context) -> None:
        self._context, self._model = context, context.model
        self._start, self._units = context.start.sample, context.scales.units
        self._sizes = context.scales.variables
        self._next_look = FIRST_LOOK

    def evaluate(self, x: Vector) -> Point:
        sample = self._model.evaluate(x)
        return sample.objective if self._is_feasible(sample) else Point(x, math.nan, x)

    def is_proof(self, far: Sample) -> bool:
        """Given that the problem has a feasible point of ordinary size."""
        terms = dot(np.abs(far.objective.gradient), np.abs(far.x)) if far.is_usable() else math.inf
        return self._fall(far) > max(self._least_fall(), REAL_FALL * terms) and self._is_feasible(
            far
        )

    def suspect(self, sample: Sample) -> Sample | None:
        """Call it at each iterate. The end of a falling ray, if the run seems to follow one."""
        if not self._fall(sample) > 0:
            return None
        if (reach := largest((sample.x - self._start.x) / self._sizes)) < self._next_look:
            return None
        self._next_look, feasible = STRIDE * reach, self._context.history.feasible
        return self.end_of_ray(feasible.sample if feasible else self._start, sample)

    def end_of_ray(self, origin: Sample, far: Sample) -> Sample | None:
        """Follows the way from one point to the other, as long as it is no less feasible.

        The fall must keep its rate until rounding hides it, and the constraints must hold beyond.
        """
        if not far.is_usable() or (ray := self._ray(origin, far)) is None:
            return None
        hessian, sizes = self._context.hessians.latest, np.abs(ray)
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
            if end and self._fall(end) > self._least_fall() and rate > REAL_FALL**2 * slopes
            else None
        )

    def _ray(self, origin: Sample, far: Sample) -> Vector | None:
        """Their difference, without the variables that are settling."""
        ray = (far.x - origin.x) / largest((far.x - origin.x) / self._sizes)
        ray[np.abs(ray / self._sizes) < SETTLING] = 0
        return self._within_bounds(ray, far) if self._context.has_factors else ray

    def _within_bounds(self, whole: Vector, far: Sample) -> Vector | None:
        """The ray, cleared of whatever would carry it across a bound."""
        system = self._context.system
        form, size = system.form, system.form.size
        sizes = self._sizes.take(form.free) / form.variable_scales
        ray, padding = whole.take(form.free) / form.variable_scales, np.zeros(form.count)
        held = np.append(ray == 0, padding.astype(bool))
        system.load(far, None)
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
        whole[form.free] = ray * form.variable_scales * (np.abs(ray / sizes) > FAR_VIOLATION)
        return whole

    def _fall(self, sample: Sample) -> float:
        return self._start.objective.value - sample.objective.value

    def _least_fall(self) -> float:
        start = self._start.objective
        return LEAST_FALL * max(abs(start.value), largest(start.gradient * self._sizes))

    def _is_feasible(self, sample: Sample, excused: Vector | float = 0.0) -> bool:
        """As well as can be told far out.

        Large terms that cancel could hide a violation that pays for the fall. So it must also be
        small beside the move of the variable that has done most to lower the objective.
        """
        if not sample.is_usable():
            return False
        model, units, move = self._model, self._units, sample.x - self._start.x
        leading = int(np.argmin(sample.objective.gradient * move))
        sizes = np.maximum(units, np.abs(sample.x))
        terms = constraint_slopes(model, sample, sizes)
        within = np.minimum(sizes, units * max(1.0, abs(move[leading]) / units[leading]))
        allowed = FAR_VIOLATION * constraint_slopes(model, sample, within) + excused
        return bool((sample.violations + EPSILON * terms <= allowed).all())
