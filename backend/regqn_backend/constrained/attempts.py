"""What is tried on a problem with general constraints, in which order, and on what budget.

1. A cheap try: Newton's method on a square system, or the active set of a warm start.
2. The interior-point method: from beside the start, if the linearized constraints conflict there.
3. The same on the ℓ1 penalty function, which needs no constraint qualification.
4. The interior-point method as it is published: the monotone barrier update, from a cold start.
5. The interior-point method from the best point, scaled anew, with a tight limit on the violation.
6. A search for a feasible point, and the interior-point method from there.
7. The augmented Lagrangian. It alone serves a named method, or a Jacobian that cannot be factored.

The driver stops the list at the first iterate that passes the stopping test.
"""

from collections.abc import Callable, Generator, Iterator
from itertools import chain, islice

import numpy as np

from regqn_backend.constrained.active_set import active_set_steps
from regqn_backend.constrained.augmented_lagrangian.method import MultiplierMethod
from regqn_backend.constrained.certificates.diagnosis import check_derivatives_nearby, check_kink
from regqn_backend.constrained.certificates.infeasible import (
    Infeasibility,
    certify_infeasible,
    is_global,
    least_squares_multipliers,
)
from regqn_backend.constrained.context import Context
from regqn_backend.constrained.interior_point.barrier import Barrier
from regqn_backend.constrained.interior_point.method import Attempt, InteriorPoint, Settings
from regqn_backend.constrained.optimality import Candidate
from regqn_backend.constrained.square import is_square, solve_square
from regqn_backend.constrained.standard_form.kkt import TooLarge
from regqn_backend.constrained.standard_form.model import Sample
from regqn_backend.constrained.standard_form.scaling import equilibrated
from regqn_backend.constrained.standard_form.sizes import beside, measure_scales
from regqn_backend.errors import StopSolve
from regqn_backend.run.stopping import EXHAUSTED
from regqn_backend.status import Status

WARM_ALLOWANCE = 10.0  # the first step from a warm start may raise the error by this factor
WARM_PATIENCE = 32  # setbacks in guessing its active set; a barrier run costs dozens of guesses
# A start with multipliers gets a barrier in proportion to its error. A larger one would push it
# away, and a smaller one would leave it stuck at the bounds of its old active set.
WARM_SHARE, CLOSEST = 10.0, 1e-3
TIGHT_CEILING = 10.0  # θ_max, as a multiple of the first violation
ALIKE = 0.9  # the ratio of two violations
LAST_STEPS = 500  # of the augmented Lagrangian, where it comes last
REACHED = 1e-7  # a relative error: the run has found the answer, and no other attempt will help


class Attempts:
    def __init__(self, context: Context) -> None:
        self._context, self._history = context, context.history
        self.evidence: Infeasibility | None = None  # that with the least violation
        self._is_adaptive = context.options.mu_strategy == "adaptive"
        self.current: Iterator[Candidate] = iter(())
        self._first_barrier: Barrier | None = None
        self._is_abandoned = False
        self._is_repeated = False  # two attempts have ended at about the same violation
        self._multiplier_method: MultiplierMethod | None = None

    def iterates(
        self, start: Candidate, closeness: float = 1.0
    ) -> Generator[Candidate, None, None]:
        """Stops the solve if the problem is infeasible. `closeness` is as in `Settings`."""
        context = self._context
        context.interior_solution = None
        if context.model.fixed.all():
            self._weigh(self._least_squares_evidence(start), is_final=True)
            return
        while self._context.has_factors:
            try:
                yield from self._run(
                    lambda: self._cheap_try(start, closeness),
                    lambda: self._interior_point(start, closeness),
                    lambda: self._method(Settings(False)).minimize_penalty(start.sample),
                    lambda: self._as_published(start, closeness),
                    self._rescaled,
                    self._from_a_feasible_point,
                    lambda: self._augmented_lagrangian(self._best(), LAST_STEPS),
                )
                return
            except TooLarge:  # the Hessian's entries may be all that makes the factors so large
                self._context.has_factors = context.hessians.is_measured
                context.hessians.stop_measuring()
        yield from self._run(
            lambda: self._augmented_lagrangian(start),
            self._from_a_feasible_point,
        )

    def _run(self, *attempts: Callable[[], Attempt]) -> Iterator[Candidate]:
        context, history = self._context, self._history
        for attempt in attempts:
            latest, earlier = history.latest, self.evidence
            if self._is_repeated and not history.feasible:
                attempt = self._from_a_feasible_point
            self.current = attempt()
            self._weigh((yield from self._until_abandoned(self.current)))
            if context.interior_solution:
                history.restart(context.interior_solution)
                return
            if history.latest is latest:
                continue
            if earlier:
                least, most = sorted([earlier.point.violation, history.latest.violation])
                self._is_repeated = least > ALIKE * most
            best = self._best()
            if context.test.holds(best, EXHAUSTED) or self._has_reached(best):
                return
            if not context.model.is_differenced:
                check_derivatives_nearby(context.model, best.sample)
            if context.is_feasible(best):
                check_kink(context.model, best)
        self._weigh(self.evidence, is_final=True)

    def abandon(self) -> None:
        """Ends the current attempt, which has run away."""
        self._is_abandoned = True
        if self._multiplier_method is not None:
            self._multiplier_method.restart(self._context.start.sample, ran_away=True)

    def _until_abandoned(self, attempt: Attempt) -> Attempt:
        self._is_abandoned = False
        while not self._is_abandoned:
            try:
                candidate = next(attempt)
            except StopIteration as end:
                return end.value
            yield candidate
        return None

    def _cheap_try(self, start: Candidate, closeness: float) -> Attempt:
        context = self._context
        if closeness == 1 and is_square(context.model):
            yield from solve_square(context, start.sample)
        elif closeness == 1 and start.estimates.any():
            steps = active_set_steps(context, context.system, start, WARM_ALLOWANCE, WARM_PATIENCE)
            if iterates := context.if_successful(steps):
                # The stopping test learns sizes from these iterates, and may then ask for more.
                yield from chain(iterates, steps)
        return None

    def _interior_point(self, start: Candidate, closeness: float) -> Attempt:
        multipliers = start.estimates if start.estimates.any() else None
        if multipliers is not None:
            error = start.error_in(self._context.scales)
            closeness = min(closeness, max(WARM_SHARE * error, CLOSEST))
            multipliers = multipliers if closeness < 1 else None
        method = self._method(settings := Settings(self._is_adaptive, closeness))
        steps = method.minimize(start.sample, multipliers)
        first = list(islice(steps, 1))
        if method.is_inconsistent:  # as at a start of zeros, or at one that is symmetric
            model, sizes = self._context.model, self._context.scales.sizes(start.x)
            move = beside(start.x, model.box, sizes=sizes) - start.x
            move[move * start.objective.gradient > 0] *= -1  # the objective chooses the basin
            if (near := model.evaluate(model.box.project(start.x + move))).is_usable():
                method, first = self._method(settings), []
                steps = method.minimize(near, multipliers)
        self._first_barrier = method.barrier
        yield from first
        return (yield from steps)

    def _as_published(self, start: Candidate, closeness: float) -> Attempt:
        """Unless the first run was just that."""
        if start.estimates.any() or (self._first_barrier and self._first_barrier.has_been_free):
            self._context.hessians.forget()
            return (yield from self._method(Settings(False, closeness)).minimize(start.sample))
        return None

    def _rescaled(self) -> Attempt:
        context = self._context
        start = context.start if self.evidence else self._best()
        context.hessians.forget()
        context.rescale(equilibrated(context.measure(start.sample)))
        return self._method(Settings(False, ceiling=TIGHT_CEILING)).minimize(start.sample)

    def _from_a_feasible_point(self) -> Attempt:
        if not self._history.feasible:
            yield from self.seek_feasibility(self._best().sample)
        if (start := self._history.feasible) is None:
            self._weigh(self.evidence, is_final=True)
            return None
        if not self._context.has_factors:
            self.multiplier_method.restart(start.sample, ran_away=True)
            return (yield from self._augmented_lagrangian(start))
        self._context.hessians.forget()
        return (yield from self._method(Settings(False, CLOSEST, CLOSEST)).minimize(start.sample))

    def _augmented_lagrangian(self, start: Candidate, budget: int | None = None) -> Attempt:
        yield from islice(self.multiplier_method.search(start), budget)
        return None

    def seek_feasibility(self, start: Sample) -> Generator[Candidate, None, None]:
        """A stationary point of the violation may be a saddle, or where the objective has led.

        So the search starts beside this point, and then beside the first start.
        """
        context, model = self._context, self._context.model
        for origin, way in (start.x, 1.0), (context.start.x, -1.0):
            x = beside(origin, model.box, way, context.scales.sizes(origin))
            if (sample := model.evaluate(x)).is_usable():
                self._weigh((yield from self._reduce_violation(sample)))
            if context.is_feasible(self._history.latest):
                self._history.note_feasible(self._history.latest)
                return

    def _reduce_violation(self, start: Sample) -> Attempt:
        if self._context.has_factors:
            return (yield from self._method(Settings(False)).seek_feasibility(start))
        point = self._context.judge.assess_bare(start)
        for point in self.multiplier_method.reduce_violation(start):
            yield point
            if self._context.is_feasible(point):
                return None
        return self._least_squares_evidence(point)

    def _least_squares_evidence(self, point: Candidate) -> Infeasibility | None:
        weights = self.multiplier_method.scales.constraints**-2
        multipliers = least_squares_multipliers(self._context, point, weights)
        return certify_infeasible(self._context, point, multipliers)

    def _weigh(self, evidence: Infeasibility | None, is_final: bool = False) -> None:
        """Local evidence decides only once every attempt has failed to find a feasible point."""
        if evidence is None or self._history.feasible:
            return
        is_decisive = is_final or is_global(self._context, evidence)
        if (
            is_decisive
            or not self.evidence
            or evidence.point.violation < self.evidence.point.violation
        ):
            self.evidence = evidence
        if is_decisive:
            if not self._context.model.is_differenced:
                check_derivatives_nearby(self._context.model, evidence.point.sample, False)
            raise StopSolve(Status.INFEASIBLE)

    def _has_reached(self, point: Candidate) -> bool:
        context = self._context
        if context.has_factors and self._first_barrier is None:
            return False  # only a cheap try has run
        scales = measure_scales(context.model, point.sample, context.scales.units)
        is_credible = not (point.constraints and np.any(point.constraints.rounding()))
        return is_credible and point.error_in(scales) <= REACHED

    def _best(self) -> Candidate:
        return self._history.best(self._context.scales, stalled=False)

    def _method(self, settings: Settings) -> InteriorPoint:
        return InteriorPoint(self._context, self._context.system, settings)

    @property
    def multiplier_method(self) -> MultiplierMethod:
        if self._multiplier_method is None:
            context = self._context
            if not self._context.has_factors:
                context.model.prefer_products()
            self._multiplier_method = MultiplierMethod(
                context.model, context.judge, context.options, context.scales
            )
        return self._multiplier_method
