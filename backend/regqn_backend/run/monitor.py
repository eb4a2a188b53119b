"""Counts iterations, and shows each to the log and the user's callback."""

from collections.abc import Callable

from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.evaluator import Evaluator
from regqn_backend.options.declarations import Options
from regqn_backend.result import Callback, Progress, Solution
from regqn_backend.run.iterate import LastStep
from regqn_backend.run.log import Log
from regqn_backend.status import Status


class Monitor:
    def __init__(
        self, options: Options, evaluator: Evaluator, log: Log, callback: Callback | None
    ) -> None:
        self.iterations = 0
        self._max_iterations = options.max_iter
        self._evaluator = evaluator
        self._log = log
        self._callback = callback

    def show(
        self,
        last_step: LastStep | None,
        objective: float,
        optimality: float,
        violation: float,
        solution: Callable[[], Solution],
    ) -> None:
        """Reports the start (no last_step) or an accepted step."""
        self.iterations += last_step is not None
        if self._callback is None and not self._log.shows_table:
            return
        length, parameter, primal_share, dual_share = last_step or LastStep(0.0, 0.0)
        progress = Progress(
            self.iterations,
            self._evaluator.counts.objective,
            objective,
            optimality,
            violation,
            length,
            parameter,
            solution,
            primal_share,
            dual_share,
        )
        if self._log.shows_table:
            self._log.iteration(progress)
        if self._callback and self._evaluator.call(self._callback, progress)[0]:
            raise StopSolve(Status.STOPPED)

    def check_iteration_limit(self) -> None:
        """Call it before each further step."""
        if self.iterations >= self._max_iterations:
            raise StopSolve(Status.ITERATION_LIMIT)
