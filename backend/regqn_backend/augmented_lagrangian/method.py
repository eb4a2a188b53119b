"""The safeguarded method of multipliers, around any method for bounds, on products Jᵀv."""

import math
from collections.abc import Iterator

import numpy as np

from regqn_backend.augmented_lagrangian.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.certificates.infeasible import certify_by_least_squares
from regqn_backend.constrained.ending import Ending, Reason, Steps
from regqn_backend.constrained.iterate import ConstrainedIterate, KktConditions
from regqn_backend.constrained.standard_form.form import StandardForm
from regqn_backend.constrained.standard_form.model import Evaluation
from regqn_backend.constrained.standard_form.sizes import Scales, measure_scales
from regqn_backend.evaluation.noise import SmoothedOracle
from regqn_backend.linear.vectors import EPSILON, largest
from regqn_backend.loop import Setup, Strategy, descend
from regqn_backend.methods import build_strategy
from regqn_backend.problem import Vector
from regqn_backend.run.iterate import LastStep
from regqn_backend.run.stagnation import Stagnation
from regqn_backend.warm_start import WarmStart

# ρ is that of the scaled problem. A large one slows a first-order method, so it grows with care.
FIRST_PENALTY, PENALTY_GROWTH, MAX_PENALTY = 30.0, 10.0, 1e12
TIGHTENING = 1e3  # the factor on ρ after a runaway
CONTRACTION = 0.25  # of the violation from one update of λ to the next, or ρ grows
MAX_SHIFT, MAX_MULTIPLIER = 100.0, 1e12  # the safeguard, on the scaled λ/ρ and λ
SETTLED = 0.1  # the inner error that is left, beside the change that the multipliers call for
LOOSEST_ERROR = 1e-2  # of a scaled gradient
MAX_RESCALINGS = 50  # so that in the end the method works on one fixed problem
MAX_IDLE = 4  # inner solves in a row that bring no progress
ROUNDING = 100 * EPSILON  # of a scaled residual
SLOW, FLAT = 1e-5, 1e-7  # a fall and a slope, both relative, at which the violation is minimized


class MultiplierMethod:
    """Keeps the scales, the penalty parameter and the pairs from one search to the next."""

    def __init__(self, conditions: KktConditions, scales: Scales, pairs: WarmStart | None) -> None:
        self.scales = scales
        self._model, self._conditions = conditions.model, conditions
        self._parameter = FIRST_PENALTY
        self._rescalings = 0
        self._pairs = pairs
        self._strategy: Strategy | None = None

    def search(self, form: StandardForm, start: ConstrainedIterate) -> Steps:
        """Every iterate, until neither new multipliers nor a larger ρ bring progress."""
        current, multipliers = start, start.estimates
        large_violation = 10 * max(1.0, self.scales.violation(start.evaluation))
        previous, least_error, idle = math.inf, math.inf, 0
        while idle < MAX_IDLE:
            penalty = self._penalty(multipliers)
            multipliers = penalty.at(current.evaluation).multipliers
            for last_step, point, is_settled in self._minimize(
                penalty, self.scales, current.evaluation
            ):
                multipliers = point.multipliers
                yield (
                    current := self._conditions.iterate(
                        point.evaluation, multipliers, last_step, point.gradient
                    )
                )
                if is_settled:
                    break
            residual = largest(
                penalty.residuals(current.evaluation.values) / self.scales.constraints
            )
            if residual > max(CONTRACTION * previous, ROUNDING):
                self._parameter = min(PENALTY_GROWTH * self._parameter, MAX_PENALTY)
            error = current.kkt_error(self.scales)
            idle = 0 if error < 0.9 * least_error else idle + 1
            least_error, previous = min(least_error, error), residual
            # Larger scales would only excuse a large violation.
            if self.scales.violation(current.evaluation) <= large_violation and self._rescale(
                current.evaluation
            ):
                least_error, previous = current.kkt_error(self.scales), math.inf
        return Ending(Reason.STALLED)

    def reduce_violation(self, form: StandardForm, reached: ConstrainedIterate) -> Steps:
        start = reached.evaluation
        self.scales = measured = measure_scales(self._model, start, self.scales.units)
        scales = Scales(measured.units, measured.variables, measured.constraints, 1.0)
        weights = scales.weights(1 / max(scales.violation(start), ROUNDING))
        penalty = Penalty(self._model, np.zeros_like(weights), weights, with_objective=False)
        value, fall = penalty.at(start).value, 0.0
        inner = MultiplierMethod(self._conditions, scales, None)  # its own pairs
        for last_step, point, _ in inner._minimize(penalty, scales, start):
            yield (reached := self._conditions.iterate(point.evaluation, None, last_step))
            earlier_fall, fall, value = fall, value - point.value, point.value
            # Ill-conditioned constraints have a small slope too, but there the steps gather speed.
            if abs(fall) <= min(SLOW * value, abs(earlier_fall)):
                gradient = self._model.box.free_gradient(point.x, point.gradient)
                if largest(gradient * scales.variables) <= FLAT * largest(
                    point.multipliers * scales.constraints
                ):
                    break
        evidence = certify_by_least_squares(form, reached, scales.constraints)
        return Ending(Reason.INFEASIBLE if evidence else Reason.STALLED, evidence=evidence)

    def tightened(self, form: StandardForm, start: ConstrainedIterate) -> Steps:
        """After a runaway, which shows ρ to be too weak."""
        self._strategy = self._pairs = None
        self.scales = measure_scales(self._model, start.evaluation, self.scales.units)
        self._parameter = min(TIGHTENING * self._parameter, MAX_PENALTY)
        return self.search(form, start)

    def relaxed(self, form: StandardForm, start: ConstrainedIterate) -> Steps:
        """After a stall, which may have driven ρ up for nothing."""
        self._strategy = self._pairs = None
        self._parameter = math.sqrt(self._parameter * FIRST_PENALTY)
        return self.search(form, start)

    def save(self) -> WarmStart | None:
        return self._strategy.step.save() if self._strategy else self._pairs

    def _minimize(
        self, penalty: Penalty, scales: Scales, start: Evaluation
    ) -> Iterator[tuple[LastStep, PenaltyPoint, bool]]:
        """Each step, and whether new multipliers now promise more than further steps do."""
        model, box, origin = self._model, self._model.box, penalty.at(start)
        if not origin.is_usable():
            return
        noise = sum(differences.noise for differences in model.calibrations)
        oracle = SmoothedOracle(penalty, origin, noise + scales.rounding(start, origin.multipliers))
        pairs, self._strategy = self.save(), None  # the old store goes before the new one comes
        strategy = self._strategy = build_strategy(Setup(start.x.size, model.options, oracle, box))
        if pairs is not None and strategy.step.restore(pairs):
            strategy.opening = None
        self._pairs = pairs = None
        stagnation, sizes = Stagnation(), scales.variables
        for move in descend(strategy, oracle, oracle.iterate):
            point = oracle.accept(move.point)
            assert isinstance(point, PenaltyPoint)
            gradient = box.projected_gradient(point.x, point.gradient * sizes**2 / scales.objective)
            residuals = (point.multipliers - penalty.multipliers) / penalty.weights
            error = largest(gradient / sizes)
            is_settled = error <= min(
                LOOSEST_ERROR, SETTLED * largest(residuals / scales.constraints)
            )
            yield LastStep(move.proposal.length, move.parameter), point, is_settled
            vanished = move.proposal.length <= EPSILON * largest(point.x)
            if vanished or stagnation.has_set_in(move.point.value, error):
                return

    def _penalty(self, multipliers: Vector) -> Penalty:
        scales, parameter = self.scales, self._parameter
        limit = min(MAX_MULTIPLIER, MAX_SHIFT * parameter) * scales.objective / scales.constraints
        safe = np.clip(np.nan_to_num(multipliers), -limit, limit)
        return Penalty(self._model, safe, scales.weights(parameter))

    def _rescale(self, evaluation: Evaluation) -> bool:
        """Measures the scales again; returns whether they had drifted far enough to be replaced."""
        if self._rescalings >= MAX_RESCALINGS:
            return False
        scales = measure_scales(self._model, evaluation, self.scales.units, self.scales.objective)
        if not scales.differ_from(self.scales):
            return False
        self.scales, self._rescalings = scales, self._rescalings + 1
        return True
