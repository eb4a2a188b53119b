"""What all attempts on one problem share."""

from collections.abc import Iterable
from itertools import islice

from regqn_backend.constrained.history import History
from regqn_backend.constrained.optimality import Candidate, Judge
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.hessians import Hessians
from regqn_backend.constrained.standard_form.kkt import KktSystem
from regqn_backend.constrained.standard_form.model import Model, Sample
from regqn_backend.constrained.standard_form.scaling import Scaling, gradient_based
from regqn_backend.constrained.standard_form.sizes import Scales, guess_units, measure_scales
from regqn_backend.options.declarations import Options
from regqn_backend.run.stopping import EXHAUSTED, SETTLED, STALLED, OptimalityTest

CHEAP_STEPS = 50  # the budget of a cheap try
ROUNDED = 1e-10  # a scaled violation above this is not rounding, and needs no closer look


class Context:
    def __init__(self, model: Model, options: Options, start: Sample) -> None:
        self.model, self.options = model, options
        self.has_factors = options.method == "auto" and model.has_jacobian
        self.scales = measure_scales(model, start, guess_units(model, start))
        self.hessians = Hessians(model, options, self.scales)
        self.judge = Judge(model, options, self.hessians, start)
        self.start = self.judge.assess(start, model.guess)
        self.test = OptimalityTest(options, model.box, self.start)
        self.history = History(self.start, options.constr_viol_tol)
        # A solution on the central path, to fall back on if the active set cannot be told
        self.interior_solution: Candidate | None = None
        self._system: KktSystem | None = None

    @property
    def system(self) -> KktSystem:
        """On the standard form in use."""
        if self._system is None:
            return self.rescale(
                gradient_based(self.model, self.start.sample, self.scales.units, self.options)
            )
        return self._system

    def rescale(self, scaling: Scaling) -> KktSystem:
        self.close()
        self._system = KktSystem(StandardForm(self.model, self.hessians, scaling))
        return self._system

    def measure(self, sample: Sample) -> Scales:
        """Estimates the sizes anew."""
        self.scales = self.hessians.scales = measure_scales(self.model, sample, self.scales.units)
        return self.scales

    def close(self) -> None:
        if self._system is not None:
            self._system.close()

    def constraint_hessians(self, form: StandardForm) -> Hessians:
        """Of yᵀg alone."""
        scales = self.scales
        unit = Scales(scales.units, scales.variables, scales.constraints, 1 / form.objective_scale)
        return self.hessians.without_objective(self.options, unit)

    def is_feasible(self, point: Candidate) -> bool:
        within = point.violation <= self.options.constr_viol_tol
        if not within and self.scales.violation(point.sample) > ROUNDED:
            return False
        return self.test.is_feasible(point, SETTLED)

    def keep_if_solution(self, point: Candidate) -> bool:
        if self.model.is_differenced:
            return False
        interior = self.judge.as_interior(point)
        if is_solution := self.test.holds(interior, EXHAUSTED):
            self.interior_solution = interior
        return is_solution

    def if_successful(self, steps: Iterable[Candidate]) -> list[Candidate]:
        """The iterates of a cheap try if it solves the problem, and otherwise none.

        So a try that fails costs the caller no iterations, and leaves no trace in the result.
        """
        iterates = []
        for candidate in islice(steps, CHEAP_STEPS):
            iterates.append(candidate)
            if self.test.accepts(candidate):
                return iterates
        is_rounded = iterates and iterates[-1].error_in(self.scales) <= ROUNDED
        return iterates if is_rounded and self.test.holds(iterates[-1], STALLED) else []
