"""What all the factorized steps of one run share."""

from regqn_backend.constrained.hessians import Hessians
from regqn_backend.constrained.interior import Limits
from regqn_backend.constrained.kkt import KktSystem
from regqn_backend.constrained.optimality import Judge
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import Scales, measure_scales
from regqn_backend.linear.vectors import largest
from regqn_backend.options.declarations import Options

MAX_RESCALINGS = 50  # so that in the end a method works on one fixed problem
# Of the largest curvature, which stands in for a gradient that vanishes. It grows with the
# multipliers, and so may only hold the objective's scale up, never raise it.
CURVATURE_SHARE = 1e-2


class NewtonParts:
    def __init__(self, model: Model, options: Options, start: Sample, scales: Scales) -> None:
        self.model = model
        self.scales = scales.tempered()
        self.limits = Limits(model)
        self.system = KktSystem(model, Hessians(model, options))
        self.judge = Judge(model, options, self.system.hessians, start)
        self.is_square = (
            model.has_jacobian
            and not model.degrees_of_freedom
            and bool((model.lower == model.upper).all())
        )
        self._options = options
        self._rescalings = 0

    def feasibility_system(self) -> KktSystem:
        """One for the rows' curvature alone. It shares the main one's factors and analysis."""
        return KktSystem(self.model, Hessians(self.model, self._options, weight=0.0))

    def measure(self, sample: Sample) -> None:
        self.scales = self._scales_at(sample)

    def follow(self, sample: Sample) -> bool:
        """Replaces the scales if they have drifted far, and returns whether it did."""
        if self._rescalings >= MAX_RESCALINGS or not sample.objective.gradient.any():
            return False
        scales = self._scales_at(sample)
        if not scales.differ_from(self.scales):
            return False
        self.scales, self._rescalings = scales, self._rescalings + 1
        return True

    def _scales_at(self, sample: Sample) -> Scales:
        old, hessian, curvature = self.scales, self.system.hessians.latest, 0.0
        if hessian is not None:
            curvature = CURVATURE_SHARE * largest(hessian.terms(old.variables) * old.variables)
        return measure_scales(
            self.model, sample, old.units, min(curvature, old.objective)
        ).tempered()
