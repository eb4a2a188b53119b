"""A run with general constraints: from the start to a status and the best point."""

import math
from contextlib import closing

from regqn_backend.constrained.diagnosis import (
    check_derivatives,
    check_derivatives_nearby,
    check_edge,
    describe_unusable_start,
)
from regqn_backend.constrained.feasibility import FeasibilitySearch, beside
from regqn_backend.constrained.history import History
from regqn_backend.constrained.inner import InnerSolvers, Iterate
from regqn_backend.constrained.optimality import Candidate, Judge
from regqn_backend.constrained.outer import MultiplierMethod
from regqn_backend.constrained.penalty import Penalty, PenaltyPoint
from regqn_backend.constrained.runaway import Runaway, RunawayWatch, rows_hold
from regqn_backend.constrained.sampling import Model, Sample
from regqn_backend.errors import StopSolve
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Outcome
from regqn_backend.run.monitor import Monitor
from regqn_backend.run.start import nudge_start
from regqn_backend.run.stopping import StoppingTest
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

MAX_SEARCHES = 12
MAX_FINAL_STEPS = 4
FINAL_GAIN = 0.3  # a final step that leaves more of the error than this is the last
EXACT = 1e-12  # a scaled error that a final step has no need to lower
UNSUSPICIOUS = 1e-7  # wrong derivatives would not have brought the scaled error this low
CHEAP_CHECK = 200  # variables


class ConstrainedRun:
    """One search, as a rule. More follow a stall, a runaway or the refinement of differences."""

    def __init__(self, problem: Problem, options: Options, model: Model, monitor: Monitor) -> None:
        self._problem = problem
        self._options = options
        self._model = model
        self._monitor = monitor
        self._judge = Judge(model, options)
        self._solvers = InnerSolvers(model, options)
        self._start: Sample
        self._method: MultiplierMethod
        self._history: History
        self._test: StoppingTest
        self._watch: RunawayWatch
        self._calibrated: Sample | None = None

    def run(self, warm_start: WarmStart | None) -> Outcome:
        self._start = self._model.evaluate(self._model.box.project(self._problem.start.copy()))
        try:
            self._begin(warm_start)
        except StopSolve as stop:
            return Outcome(stop.status, stop.detail, self._judge.bare_solution(self._start))
        history, method = self._history, self._method
        try:
            self._iterate()
            status, detail = Status.SOLVED, ""
        except StopSolve as stop:
            status, detail = stop.status, stop.detail
        stalled = status is Status.STALLED
        at_end = status in (Status.SOLVED, Status.STOPPED, Status.INFEASIBLE, Status.UNBOUNDED)
        candidate = history.current if at_end else history.best(method.scales, stalled)
        if stalled:
            detail = f"The optimality is {candidate.optimality:.2g}. {detail}".strip()
        return Outcome(status, detail, self._judge.solution(candidate), method.inner.save())

    def _begin(self, warm_start: WarmStart | None) -> None:
        model, penalty = self._model, Penalty.plain(self._model)
        point = nudge_start(penalty, penalty.at(self._start), model.box)
        assert isinstance(point, PenaltyPoint)
        start = self._start = point.sample
        if not point.is_usable():
            raise StopSolve(Status.NOT_FINITE, describe_unusable_start(model, start))
        self._history = History(self._judge, self._monitor, self._judge.assess(start, model.guess))
        self._method = MultiplierMethod(model, self._judge, self._solvers, start)
        if warm_start is not None:
            self._method.inner.restore(warm_start, self._method.scales)
        model.evaluator.start_clock()
        self._test = StoppingTest(self._options, model.evaluator, model.box, start.objective)
        self._watch = RunawayWatch(model, start)

    def _iterate(self) -> None:
        """Returns only when the current point has earned success."""
        history, method = self._history, self._method
        history.record(history.current, None, method.scales)
        if self._options.check_derivatives:
            check_derivatives(self._model, self._start)
        if not self._judge.is_feasible(history.current):
            if not self._model.can_move:
                raise StopSolve(Status.INFEASIBLE, "No variable is free to move.")
            if self._objective_looks_constant():
                self._restore_feasibility(self._start)
        earlier = None  # where the previous search ended
        for _ in range(MAX_SEARCHES):
            try:
                met = self._is_met(history.current) or self._search()
            except Runaway as runaway:
                self._judge_runaway(runaway)
                continue
            if met and self._monitor.iterations:
                self._finish_if_allowed()
            elif not met:
                self._recover(first=earlier is None)
            if self._model.is_differenced:
                self._calibrate()
            if self._is_met(history.current) and self._is_certain(history.current):
                return
            if earlier and not self._has_improved(history.current, earlier):
                break
            earlier = history.current
        self._conclude()

    def _objective_looks_constant(self) -> bool:
        """Then multipliers would only disturb the search. A wrong guess costs a few steps."""
        start, model = self._start, self._model
        if start.objective.gradient.any():
            return False
        return model.evaluator.sample(beside(start.x, model.box)) == start.objective.value

    def _search(self) -> bool:
        """Whether it has reached a point that passes the test, as far as its derivatives tell."""
        history, method = self._history, self._method
        differences = None if self._calibrated else self._model.evaluator.differences
        self._monitor.check_iteration_limit()
        with closing(method.search(history.current)) as iterates:
            for move, candidate in iterates:
                history.record(candidate, move, method.scales)
                if self._is_met(candidate):
                    return True
                sample, length = candidate.sample, move.proposal.length
                self._watch.check(sample, length)
                self._monitor.check_iteration_limit()
                if (
                    differences
                    and self._judge.is_feasible(candidate)
                    and differences.are_outgrown(sample.x, length, candidate.optimality)
                ):
                    return True
        self._watch.check(history.current.sample, None)
        return False

    def _is_met(self, candidate: Candidate) -> bool:
        return (
            self._judge.passes(candidate)
            and self._judge.passes_row_guard(candidate, self._method.scales)
            and self._test.is_met(candidate.sample.objective, candidate.optimality)
        )

    def _is_certain(self, candidate: Candidate) -> bool:
        """Whether it meets the tolerances, whatever the error of its differences."""
        if self._model.is_differenced and candidate.sample is not self._calibrated:
            return False
        return self._judge.passes(candidate, sum(each.error for each in self._model.calibrations))

    def _has_improved(self, candidate: Candidate, earlier: Candidate) -> bool:
        scales = self._method.scales
        lower = candidate.excess_over(earlier, scales) < -UNSUSPICIOUS * scales.objective
        return lower or candidate.error(scales) < earlier.error(scales) / 2

    def _finish(self) -> None:
        """Newton steps on the active set, each kept only if it lowers the error."""
        history, judge, scales = self._history, self._judge, self._method.scales
        for _ in range(MAX_FINAL_STEPS):
            current = history.current
            error, passed = current.error(scales), judge.passes(current)
            if passed and error <= EXACT:
                return
            self._monitor.check_iteration_limit()
            if (step := self._method.final_step(current)) is None:
                return
            move, candidate = step
            if not candidate.error(scales) < error or (passed and not judge.passes(candidate)):
                return
            history.record(candidate, move, scales)
            if passed and candidate.error(scales) > FINAL_GAIN * error:
                return

    def _finish_if_allowed(self) -> None:
        """Success is earned already, so a limit that cuts the final steps short changes nothing."""
        try:
            self._finish()
        except StopSolve as stop:
            if stop.status is Status.STOPPED:
                raise

    def _recover(self, first: bool) -> None:
        """After a stall: stops the solve if the cause is known, or else prepares a new search."""
        history, method = self._history, self._method
        if self._judge.passes(history.closest):
            history.current = history.closest  # only a guard is unmet
        elif not self._judge.is_feasible(history.current):
            self._restore_feasibility(history.current.sample)
        self._finish()
        if first and history.current.error(method.scales) > UNSUSPICIOUS:
            check_derivatives_nearby(self._model, history.current.sample)
        method.restart()

    def _feasibility_search(self) -> FeasibilitySearch:
        def report(iterate: Iterate) -> None:
            candidate = self._judge.assess_bare(iterate.point.sample)
            self._history.record(candidate, iterate.move, self._method.scales)
            self._monitor.check_iteration_limit()

        self._monitor.check_iteration_limit()
        tolerance = self._options.constr_viol_tol
        return FeasibilitySearch(self._model, tolerance, self._solvers.new, report)

    def _restore_feasibility(self, start: Sample) -> None:
        """Moves to a feasible point. Stops the solve if there is none nearby."""
        history, model, scales = self._history, self._model, self._method.scales
        multipliers = history.current.multipliers
        sample, feasible, stationary = self._feasibility_search().run(start, self._start)
        kept = self._judge.assess(sample, multipliers)
        dropped = self._judge.assess_bare(sample)
        history.keep(kept if feasible and kept.optimality < dropped.optimality else dropped, scales)
        if feasible:
            history.feasible = history.current
            return
        if not stationary or sample.x.size <= CHEAP_CHECK:
            check_derivatives_nearby(model, sample, with_objective=False)
        if stationary and history.feasible:  # the objective has led the iterates astray
            history.current = history.feasible
            self._method.tighten(history.current.sample)
        elif stationary:
            raise StopSolve(Status.INFEASIBLE)

    def _judge_runaway(self, runaway: Runaway) -> None:
        """Stops the solve if the model is unbounded, or else goes back with a larger penalty."""
        history, far, feasible = self._history, self._history.current, runaway.feasible
        if not feasible:
            nearest = self._feasibility_search().descend(far.sample).sample
            as_low = nearest.objective.value < min(far.sample.objective.value / 100, 0.0)
            feasible = as_low and rows_hold(self._model, nearest)
            far = self._judge.assess_bare(nearest)
        history.restart(self._judge.assess_bare(self._start))
        # Far out, rounding would hide a contradiction between rows.
        if not (feasible and history.feasible):
            self._restore_feasibility(self._start)
        if feasible and history.feasible:
            history.current = far
            raise StopSolve(Status.UNBOUNDED, runaway.detail)
        self._method.tighten(history.current.sample)

    def _calibrate(self) -> None:
        current = self._history.current
        accuracy = self._test.target(current.sample.objective) / 10
        sample = self._model.calibrate(current.sample, current.multipliers, accuracy)
        candidate = self._judge.assess(sample, current.multipliers)
        if not math.isfinite(candidate.optimality):
            raise StopSolve(Status.NOT_FINITE, "The model is not finite around the last point.")
        self._calibrated = sample
        self._history.restart(candidate)

    def _conclude(self) -> None:
        """No further search helps."""
        history, model = self._history, self._model
        if self._is_certain(history.closest):
            history.current = history.closest  # only a guard is unmet
            return
        check_edge(model, history.current.sample)
        least_exact = max(model.calibrations, key=lambda each: each.error, default=None)
        detail = least_exact.describe_error(model.names) if least_exact else ""
        raise StopSolve(Status.STALLED, detail)
