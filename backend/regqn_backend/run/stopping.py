"""The one stopping test, for points with bounds and with constraints. See docs/statuses.md.

A tolerance that the user gives is absolute. A default one also asks that each residual be small
beside its own terms, a componentwise backward error that no change of units alters; and it
yields where rounding or noise in those terms puts it out of reach.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.kernels.vectors import all_within, finite_entries
from regqn_backend.linear.vectors import EPSILON, dot, largest
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Scaling, Vector
from regqn_backend.run.iterate import ConstraintState, Iterate
from regqn_backend.run.sizes import Sizes
from regqn_backend.run.tolerances import Tolerances


class Standard(NamedTuple):
    """What a default tolerance asks of a residual, in shares of the residual's own terms."""

    relative: float  # it must be below this
    rounding: float  # below this, the absolute tolerance is waived
    noise: float  # and so it is below this many times its measured error
    # At a degenerate minimum the terms vanish with the gradient, and so do those of a multiplier
    # that should be 0. Such an entry passes at this share of its peak, or of the largest term.
    vanished: float


# A relative 1e-7 leaves four digits at a condition number of 1,000.
DESIRED = Standard(1e-7, 0.0, 0.0, 1e-14)
WITHIN_ROUNDING = Standard(
    1e-7, 4 * EPSILON, 0.0, 1e-14
)  # x itself is rounded, so no step could do better
WITHIN_NOISE = Standard(1e-7, 100 * EPSILON, 2.0, 1e-10)  # a long sum loses two more digits
LAST_RESORT = Standard(1e-6, 100 * EPSILON, 2.0, 1e-8)  # restarts have not helped either

# Of a constraint's terms: what rounding in the sums behind its data may leave. At the last resort
# a smaller violation passes, and only a larger one is evidence of infeasibility.
DATA_ROUNDING = 1e3 * EPSILON
SHORT_STEP = 1e-9  # of the largest variable: only after such a step can rounding be the obstacle
# Beyond tol, noise excuses an entry only at this share of its peak or of its terms.
NOISY_PEAK, NOISY_TERMS = 1e-3, 1e-6
NEAR_NOISE = 30.0  # errors that do within tol: the last digit above noise costs most of a run
LOSS_OF_FALL = 1e-3  # of the objective's change so far: its scale where the gradient vanishes
NEGLIGIBLE_GAIN = 1e-9  # of that scale; a weakly active bound is then within its root
CREDIBLE_TERM = 1e4  # times the objective's values and its terms at the start
IPOPTS_TOL = 1e-8
FAR, FADED = 100.0, 1e-3  # in units of the start's size, and of the fall so far


class Shortfall(NamedTuple):
    """The worst entry of a condition that fails."""

    option: str
    quantity: str  # "derivative", "violation", "gap" or "complementarity"
    entry: int  # of the variable for a derivative, and of the constraint for a violation or a gap
    amount: float
    limit: float


class OptimalityTest:
    def __init__(
        self, options: Options, box: Box, start: Iterate, scaling: Scaling | None = None
    ) -> None:
        self.sizes = Sizes(start.x)
        self.tolerances = Tolerances(options, box, start, scaling)
        self._options = options
        self._box = box
        self._start, self._start_value = start.x, start.objective.value
        # The objective's own, as past multipliers say nothing of the model. A firm tol needs none.
        self._peak_gradient = (
            np.empty(0) if self.tolerances.tol_is_firm else np.abs(start.objective.gradient)
        )
        self._observed = 0

    def observe(self, point: Iterate) -> None:
        """Call it at each iterate. Sizes change early in a run, so later ones are only sampled."""
        self._observed += 1
        if self._observed.bit_count() == 1:
            self.sizes.observe(point.x)
            if not self.tolerances.tol_is_firm:
                slopes = np.abs(point.objective.gradient)
                np.fmax(self._peak_gradient, slopes, out=self._peak_gradient)

    def accepts(self, point: Iterate) -> bool:
        """The test of every iterate. Most fail it on two numbers."""
        optimal = self.tolerances.may_hold(point)
        feasible = point.violation <= self._options.constr_viol_tol
        if optimal and feasible:
            return self.holds(point, DESIRED)
        may_yield = (optimal or not self.tolerances.tol_is_firm) and (
            feasible or not self.tolerances.violation_is_firm
        )
        last_step = point.last_step
        if may_yield and last_step and last_step.length <= SHORT_STEP * self.sizes.widest:
            return self.holds(point, WITHIN_ROUNDING)
        return False

    def holds(self, point: Iterate, standard: Standard) -> bool:
        if not math.isfinite(point.optimality + point.violation):
            return False
        return not (any(self.shortfalls(point, standard)) or self.is_running_away(point))

    def is_feasible(self, point: Iterate, standard: Standard = WITHIN_NOISE) -> bool:
        if point.constraints is None or not math.isfinite(point.violation):
            return point.constraints is None
        shortfalls = self._constraint_shortfalls(point, point.constraints, standard)
        return all(each.quantity != "violation" for each in shortfalls)

    def shortfalls(self, point: Iterate, standard: Standard) -> Iterator[Shortfall]:
        """Lazily, and the cheapest first."""
        product = self._negligible_product(point, standard)
        if point.constraints:
            yield from self._constraint_shortfalls(point, point.constraints, standard, product)
        residuals = self.residuals(point)
        if product:
            residuals[residuals * self._box.gaps(point.x, point.gradient) <= product] = 0
        if largest(residuals):
            limits = self._gradient_limits(point, residuals, standard)
            yield from _worst("tol", "derivative", residuals, limits)
            yield from _worst("dual_inf_tol", "derivative", residuals, self._options.dual_inf_tol)
        option, limit = self.tolerances.complementarity(point)
        if limit < math.inf:
            yield from _worst(option, "complementarity", self._products(point), limit)

    def residuals(self, point: Iterate) -> Vector:
        """The most that each entry of the gradient can be, less what a bound takes up."""
        x, box, slopes = point.x, self._box, np.abs(point.gradient)
        error = 0.0 if point.error is None else point.error
        if point.constraints:
            error = error + point.constraints.rounding()
        if not box.bounded:
            return slopes + error
        near = self.tolerances.distance()
        if not self.tolerances.tol_is_firm:
            near = np.minimum(near, DESIRED.relative * self.sizes.own(x))
        falling = np.where(x - box.lower <= near, 0.0, error + point.gradient)
        rising = np.where(box.upper - x <= near, 0.0, error - point.gradient)
        return np.maximum(np.maximum(falling, rising), 0.0)

    def targets(self, point: Iterate) -> Vector | float:
        """How small each entry of the gradient has to be, and so how well it must be known."""
        limits = self._gradient_limits(point, self.residuals(point), DESIRED)
        return np.minimum(limits, self._options.dual_inf_tol)

    def _gradient_limits(
        self, point: Iterate, residuals: Vector, standard: Standard
    ) -> Vector | float:
        tolerance = self.tolerances.gradient(point)
        if self.tolerances.tol_is_firm:
            return tolerance
        # Differences can stall far from a solution, in a variable whose peak was out of scale.
        share = DESIRED.vanished if point.differenced else standard.vanished
        sizes, vanished = self.sizes.at(point.x), share * self._peak_gradient
        enough = np.where(residuals > vanished, residuals / standard.relative, 0.0)
        if standard.rounding:
            enough = np.where(residuals > tolerance, residuals / standard.rounding, enough)
        terms = finite_entries(point.terms(sizes, enough))  # an overflow excuses nothing
        reach = np.maximum(self.sizes.extents(), 1.0)  # a small one may not have moved yet
        # Far out on a level ray the terms are huge and cancel, which says nothing of the scale.
        values = abs(point.objective.value) + abs(self._start_value)
        first_terms = largest(self._peak_gradient * np.maximum(np.abs(self._start), 1.0))
        scale = min(largest(terms * sizes), CREDIBLE_TERM * (values + first_terms))
        vanished = np.maximum(vanished, share * scale / reach)
        limits = np.minimum(tolerance, np.maximum(standard.relative * terms, vanished))
        limits = np.maximum(limits, standard.rounding * terms)
        if standard.noise and point.error is not None:
            credible = np.maximum(NOISY_PEAK * self._peak_gradient, NOISY_TERMS * terms)
            credible = np.maximum(credible, tolerance)
            # The residuals include the error once already.
            limits = np.maximum(limits, np.minimum((standard.noise + 1) * point.error, credible))
            if not point.differenced:
                near_noise = np.minimum(NEAR_NOISE * point.error, NOISY_PEAK * self._peak_gradient)
                limits = np.maximum(limits, np.minimum(near_noise, tolerance))
        return limits

    def _constraint_shortfalls(
        self, point: Iterate, rows: ConstraintState, standard: Standard, product: float = 0.0
    ) -> Iterator[Shortfall]:
        tolerances = self.tolerances
        violation: Vector | float = self._options.constr_viol_tol
        gap: Vector | float = tolerances.nearness
        terms = None
        floor: Vector | float = 0.0
        if point.violation or largest(rows.gaps):
            terms = finite_entries(rows.terms(self.sizes.at(point.x)))
        if terms is not None and not tolerances.violation_is_firm:
            rounding = DATA_ROUNDING if standard is LAST_RESORT else standard.rounding
            floor, small = rounding * terms, standard.relative * terms
            if standard.noise:  # the terms of a degenerate constraint vanish with its violation
                peak_terms = finite_entries(rows.terms(self.sizes.extents()))
                small = np.maximum(small, standard.vanished * peak_terms)
            if rows.noise is not None:
                floor = np.maximum(
                    floor, np.minimum(standard.noise * rows.noise, NOISY_TERMS * terms)
                )
            violation = np.maximum(np.minimum(violation, small), floor)
            if not tolerances.tol_is_firm:
                gap = np.minimum(gap, small)
            gap = np.maximum(gap, floor)
        yield from _worst("constr_viol_tol", "violation", rows.violations, violation)
        if (scaled := tolerances.scaled_violations()) is not None:
            if standard.rounding and terms is not None:  # where Ipopt would end as "acceptable"
                scaled = np.maximum(scaled, standard.rounding * terms)
            yield from _worst("tol", "violation", rows.violations, scaled)
        gaps = (
            rows.gaps * (np.abs(rows.multipliers) * rows.gaps > product) if product else rows.gaps
        )
        yield from _worst("tol", "gap", gaps, gap)
        if not tolerances.tol_is_firm and terms is not None:
            # Ill-conditioning gives large multipliers, by which small distances from the bounds,
            # on either side, are worth much of the objective.
            distances = np.maximum(
                gaps
                + rows.violations * (not tolerances.violation_is_firm)
                - np.maximum(floor, WITHIN_NOISE.rounding * terms),
                0.0,
            )
            loss = np.array([dot(np.abs(rows.multipliers), distances)])
            allowed = standard.relative * self._objective_size(point)
            yield from _worst("tol", "complementarity", loss, allowed)

    def _negligible_product(self, point: Iterate, standard: Standard) -> float:
        """A multiplier times its gap is what the objective could still gain from that bound."""
        tolerances = self.tolerances
        if not (point.is_interior and standard.noise):
            return 0.0
        if not tolerances.tol_is_firm:
            # Programs written for Ipopt, such as goal programming, may need the room it leaves.
            least = IPOPTS_TOL if self._options.has_ipopts_meaning else 0.0
            return max(NEGLIGIBLE_GAIN * self._objective_size(point), least)
        return tolerances.scaled_product(point) if self._options.tol_is_scaled else 0.0

    def _objective_size(self, point: Iterate) -> float:
        objective = point.objective
        fall = abs(self._start_value - objective.value)
        return dot(np.abs(objective.gradient), self.sizes.at(point.x)) + LOSS_OF_FALL * fall

    def _products(self, point: Iterate) -> Vector:
        """Each multiplier times its gap."""
        x, gradient, box = point.x, point.gradient, self._box
        multipliers = box.multipliers(x, gradient, self._options.tol)
        products = multipliers * np.where(multipliers == 0, 0.0, box.gaps(x, gradient))
        if point.constraints:
            products = np.r_[products, point.constraints.multipliers * point.constraints.gaps]
        return np.abs(products)

    def is_running_away(self, point: Iterate) -> bool:
        """Far from the start, a fading gradient can still promise a large fall, as for −ln x."""
        if self.tolerances.tol_is_firm:
            return False
        path = point.x - self._start
        if largest(path) < FAR * max(1.0, largest(self._start)):
            return False
        promised = -dot(self._box.projected_gradient(point.x, point.gradient), path)
        return promised > FADED * (self._start_value - point.objective.value) > 0


def _worst(
    option: str, quantity: str, amounts: Vector, limits: Vector | float
) -> Iterator[Shortfall]:
    """No amount is negative."""
    passes = (
        all_within(amounts, limits)
        if isinstance(limits, np.ndarray)
        else largest(amounts) <= limits
    )
    if not passes:
        index = int(np.where(amounts <= limits, 0.0, amounts / limits).argmax())
        limit = np.broadcast_to(limits, amounts.shape).item(index)
        yield Shortfall(option, quantity, index, amounts.item(index), limit)
