"""The safeguarded method of multipliers, around any method for bounds, on products Jᵀv."""

import math
from collections.abc import Iterator

import numpy as np

from regqn_backend.constrained.augmented_lagrangian.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.optimality import Candidate, Judge
from regqn_backend.constrained.standard_form.model import Model, Sample
from regqn_backend.constrained.standard_form.sizes import Scales, measure_scales
from regqn_backend.evaluation.noise import SmoothedOracle
from regqn_backend.linear.vectors import EPSILON, largest
from regqn_backend.loop import Setup, Strategy, descend
from regqn_backend.methods import build_strategy
from regqn_backend.options.declarations import Options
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

    def __init__(self, model: Model, judge: Judge, options: Options, scales: Scales) -> None:
        self.scales = scales
        self._model = model
        self._judge = judge
        self._options = options
        self._parameter = FIRST_PENALTY
        self._rescalings = 0
        self._pairs: WarmStart | None = None
        self._strategy: Strategy | None = None

    def search(self, start: Candidate) -> Iterator[Candidate]:
        """Every iterate, until neither new multipliers nor a larger ρ bring progress."""
        current, multipliers = start, start.estimates
        large_violation = 10 * max(1.0, self.scales.violation(start.sample))
        previous, least_error, idle = math.inf, math.inf, 0
        while idle < MAX_IDLE:
            penalty = self._penalty(multipliers)
            multipliers = penalty.at(current.sample).multipliers
            for last_step, point, is_settled in self._minimize(
                penalty, self.scales, current.sample
            ):
                multipliers = point.multipliers
                yield (
                    current := self._judge.assess(
                        point.sample, multipliers, last_step, point.gradient
                    )
                )
                if is_settled:
                    break
            residual = largest(penalty.residuals(current.sample.values) / self.scales.constraints)
            if residual > max(CONTRACTION * previous, ROUNDING):
                self._parameter = min(PENALTY_GROWTH * self._parameter, MAX_PENALTY)
            error = current.error_in(self.scales)
            idle = 0 if error < 0.9 * least_error else idle + 1
            least_error, previous = min(least_error, error), residual
            # Larger scales would only excuse a large violation.
            if self.scales.violation(current.sample) <= large_violation and self._rescale(
                current.sample
            ):
                least_error, previous = current.error_in(self.scales), math.inf

    def reduce_violation(self, start: Sample) -> Iterator[Candidate]:
        self.scales = measured = measure_scales(self._model, start, self.scales.units)
        scales = Scales(measured.units, measured.variables, measured.constraints, 1.0)
        weights = scales.weights(1 / max(scales.violation(start), ROUNDING))
        penalty = Penalty(self._model, np.zeros_like(weights), weights, with_objective=False)
        value, fall = penalty.at(start).value, 0.0
        inner = MultiplierMethod(self._model, self._judge, self._options, scales)  # its own pairs
        for last_step, point, _ in inner._minimize(penalty, scales, start):
            yield self._judge.assess_bare(point.sample, last_step)
            earlier_fall, fall, value = fall, value - point.value, point.value
            # Ill-conditioned constraints have a small slope too, but there the steps gather speed.
            if abs(fall) <= min(SLOW * value, abs(earlier_fall)):
                gradient = self._model.box.free_gradient(point.x, point.gradient)
                if largest(gradient * scales.variables) <= FLAT * largest(
                    point.multipliers * scales.constraints
                ):
                    return

    def restart(self, start: Sample, ran_away: bool) -> None:
        """A stall may have driven ρ up for nothing, whereas a runaway shows it to be too weak."""
        self._strategy = self._pairs = None
        if ran_away:
            self.scales = measure_scales(self._model, start, self.scales.units)
            self._parameter = min(TIGHTENING * self._parameter, MAX_PENALTY)
        else:
            self._parameter = math.sqrt(self._parameter * FIRST_PENALTY)

    def save(self) -> WarmStart | None:
        if self._strategy is not None:
            self._pairs, self._strategy = self._strategy.step.save() or self._pairs, None
        return self._pairs

    def restore(self, warm_start: WarmStart) -> None:
        self._pairs = warm_start

    def _minimize(
        self, penalty: Penalty, scales: Scales, start: Sample
    ) -> Iterator[tuple[LastStep, PenaltyPoint, bool]]:
        """Each step, and whether new multipliers now promise more than further steps do."""
        model, box, origin = self._model, self._model.box, penalty.at(start)
        if not origin.is_usable():
            return
        noise = sum(differences.noise for differences in model.calibrations)
        oracle = SmoothedOracle(penalty, origin, noise + scales.rounding(start, origin.multipliers))
        pairs, self._strategy = self.save(), None  # the old store goes before the new one comes
        strategy = self._strategy = build_strategy(Setup(start.x.size, self._options, oracle, box))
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

    def _rescale(self, sample: Sample) -> bool:
        """Measures the scales again; returns whether they had drifted far enough to be replaced."""
        if self._rescalings >= MAX_RESCALINGS:
            return False
        scales = measure_scales(self._model, sample, self.scales.units, self.scales.objective)
        if not scales.differ_from(self.scales):
            return False
        self.scales, self._rescalings = scales, self._rescalings + 1
        return True
