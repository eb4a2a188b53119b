"""Counts iterations, and shows each to the log and the user's callback."""

from collections.abc import Callable

from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.options.declarations import Options
from regqn_backend.result import Callback, Progress, Solution
from regqn_backend.run.iterate import Iterate, LastStep
from regqn_backend.run.log import Log
from regqn_backend.status import Status
from regqn_backend.warm_start import WarmStart

_NO_STEP = LastStep(0.0, 0.0, trials=0)


class Monitor:
    """`record` is like the callback, but is regqn's own code and cannot stop the run."""

    def __init__(
        self,
        options: Options,
        evaluator: Evaluator,
        log: Log,
        callback: Callback | None,
        record: Callback | None = None,
    ) -> None:
        self.iterations = 0
        self.evaluator, self.log = evaluator, log
        self.restore: Callable[[Solution], Solution] | None = None  # to the user's constraints
        self.save: Callable[[], WarmStart | None] | None = None  # that of the search
        self._max_iterations = options.max_iter
        self._callback, self._record = callback, record
        self._is_watched = bool(callback or record or log.shows_table)
        self._has_begun = False

    def show(self, point: Iterate, solution: Callable[[], Solution]) -> None:
        """Reports the start, once, or an accepted step."""
        if step := point.last_step:
            self.iterations += 1
        elif self._has_begun:
            return
        self._has_begun = True
        if not self._is_watched:
            return
        step, restore = step or _NO_STEP, self.restore
        progress = Progress(
            self.iterations,
            self.evaluator.counts.objective,
            point.objective.value,
            point.optimality,
            point.violation,
            step.length,
            step.parameter,
            (lambda: restore(solution())) if restore else solution,
            step.primal_share,
            step.dual_share,
            step.regularization,
            step.trials,
            step.is_restoration,
            step.attempt,
            self.save,
        )
        if self._record:
            self._record(progress)
        if self.log.shows_table:
            self.log.iteration(progress)
        if self._callback and self.evaluator.call(self._callback, progress)[0]:
            raise StopSolve(Status.STOPPED)

    def check_iteration_limit(self) -> None:
        """Call it before each further step."""
        if self.iterations >= self._max_iterations:
            raise StopSolve(Status.ITERATION_LIMIT)
