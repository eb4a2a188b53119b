"""The safeguarded method of multipliers: when λ is updated, and when ρ grows."""

import math
from collections.abc import Generator
from contextlib import closing

import numpy as np

from regqn_backend.constrained.inner import InnerSolvers, Iterate, StructuredSolver
from regqn_backend.constrained.optimality import Candidate, Judge
from regqn_backend.constrained.penalty import Penalty
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.constrained.scaling import measure_scales
from regqn_backend.linear.vectors import EPSILON, largest
from regqn_backend.loop import Move
from regqn_backend.problem import Vector

MAX_MULTIPLIER = 1e12  # of the scaled problem: the safeguard
MAX_RESCALINGS = 50  # so that in the end the method works on one fixed problem
RECORD = 0.3  # an error this much below all earlier ones earns an update of λ
MAX_IDLE = 4  # inner solves in a row that bring no progress
ROUNDING = 100 * EPSILON  # of a scaled residual
FINAL_PENALTY = 1e9  # makes the step Newton's on the active set
TIGHTENING = 1e3  # the factor on ρ after a runaway


class MultiplierMethod:
    """Keeps the scales and the penalty parameter from one search to the next."""

    def __init__(self, model: Model, judge: Judge, solvers: InnerSolvers, start: Sample) -> None:
        self.inner = solvers.new(start)
        self.scales = measure_scales(model, start)
        self._parameter = self.inner.first_penalty
        self._model = model
        self._judge = judge
        self._solvers = solvers
        self._rescalings = 0
        self._wild_violation = 10 * max(1.0, self.scales.violation(start))

    def search(self, start: Candidate) -> Generator[tuple[Move, Candidate], None, None]:
        """Every iterate, until neither new multipliers nor a larger ρ bring progress."""
        current, multipliers = start, start.multipliers
        record, previous, least_error, idle = start.error(self.scales), math.inf, math.inf, 0
        while idle < MAX_IDLE:
            # A structured solver loses nothing by a new penalty function, so it gets one often.
            eager = isinstance(self.inner, StructuredSolver)
            if eager and not self._solvers.are_structured:  # the Jacobian has filled in
                self.inner, eager = self._solvers.new(current.sample), False
                self._parameter = self.inner.first_penalty
            inner, penalty = self.inner, self._penalty(multipliers, self._parameter)
            ended = True  # the inner solver has settled or stalled
            multipliers = penalty.at(current.sample).multipliers
            with closing(inner.iterates(penalty, self.scales, current.sample)) as iterates:
                for iterate in iterates:
                    multipliers, current = iterate.multipliers, self._assess(iterate)
                    yield iterate.move, current
                    if iterate.settled:
                        break
                    if eager and self._rescale(current.sample):
                        ended, multipliers = False, penalty.multipliers
                        record, previous = current.error(self.scales), math.inf
                        break
                    if eager and current.error(self.scales) < RECORD * record:
                        ended = False
                        break
            error = current.error(self.scales)
            record = min(record, error)
            if not ended:
                continue
            residual = largest(penalty.residuals(current.sample.values) / self.scales.rows)
            if residual > max(inner.contraction * previous, ROUNDING):
                self._raise_penalty(inner.penalty_growth)
            idle = 0 if error < 0.9 * least_error else idle + 1
            least_error, previous = min(least_error, error), residual
            if self._rescale(current.sample):
                record = least_error = current.error(self.scales)
                previous = math.inf

    def final_step(self, start: Candidate) -> tuple[Move, Candidate] | None:
        """One structured step with a very large ρ, whatever the method, if one can be had."""
        solver: StructuredSolver | None
        if isinstance(self.inner, StructuredSolver):
            solver = self.inner
        elif (solver := self._solvers.structured(start.sample)) is None:
            return None
        penalty = self._penalty(start.multipliers, max(self._parameter, FINAL_PENALTY))
        with closing(solver.iterates(penalty, self.scales, start.sample)) as iterates:
            iterate = next(iterates, None)
        return iterate and (iterate.move, self._assess(iterate))

    def restart(self) -> None:
        """After a stall, which may have driven ρ up for nothing."""
        self.inner.forget()
        self._parameter = math.sqrt(self._parameter * self.inner.first_penalty)

    def tighten(self, start: Sample) -> None:
        """After the objective has dragged the iterates away from the rows."""
        self.inner.forget()
        self.scales = measure_scales(self._model, start)
        self._raise_penalty(TIGHTENING)

    def _raise_penalty(self, factor: float) -> None:
        self._parameter = min(factor * self._parameter, self.inner.max_penalty)

    def _assess(self, iterate: Iterate) -> Candidate:
        point, multipliers = iterate.point, iterate.multipliers
        known = point.gradient if multipliers is point.multipliers else None
        return self._judge.assess(point.sample, multipliers, known)

    def _penalty(self, multipliers: Vector, parameter: float) -> Penalty:
        scales = self.scales
        scaled_limit = min(MAX_MULTIPLIER, self.inner.max_shift * parameter)
        limit = scaled_limit * scales.objective / scales.rows
        safe = np.clip(np.nan_to_num(multipliers), -limit, limit)
        return Penalty(self._model, safe, scales.weights(parameter))

    def _rescale(self, sample: Sample) -> bool:
        """Measures the scales again; returns whether they had drifted far enough to be replaced."""
        if self._rescalings >= MAX_RESCALINGS:
            return False
        if self.scales.violation(sample) > self._wild_violation:
            return False  # larger scales would only excuse it
        # The curvature grows with the multipliers and those with ρ, so it must never raise ρ.
        curvature = min(self.inner.curvature or math.inf, self.scales.objective)
        scales = measure_scales(self._model, sample, curvature)
        if not scales.differ_from(self.scales):
            return False
        self.scales, self._rescalings = scales, self._rescalings + 1
        return True
