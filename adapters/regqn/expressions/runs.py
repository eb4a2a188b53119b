"""Several runs of the backend that the user sees as one solve."""

import sys
import time
from dataclasses import astuple, replace
from functools import partial
from operator import add
from typing import Any

from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Counts, Result, Solution
from regqn_backend.status import Status

# No further run may follow one of these.
INTERRUPTIONS = (
    *(Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT),
    *(Status.MEMORY_LIMIT, Status.STOPPED),
)


class Runs:
    """Each gets what the earlier ones have left of the limits, and its result has the totals.

    `solve` is the backend's, with the user's `options` among its keywords.
    """

    def __init__(self, solve: "partial[Result]") -> None:
        self.options: Options = solve.keywords["options"]
        self._solve = solve
        self._began = time.perf_counter()
        self._last: Result | None = None

    def __call__(self, problem: Problem, **changes: Any) -> Result:
        """`changes` are options for this run alone."""
        options, last = self.options, self._last
        if last is not None:
            if last.counts.objective >= options.max_eval:
                return with_status(last, Status.EVALUATION_LIMIT)
            changes |= {
                "max_iter": options.max_iter - last.iterations,
                "max_eval": options.max_eval - last.counts.objective,
                "time_limit": max(options.time_limit - (time.perf_counter() - self._began), 0.0),
                "file_append": True,
            }
        keywords: dict[str, Any] = {"options": replace(options, **changes)} if changes else {}
        pairs = self._solve.keywords.get("warm_start")
        if pairs is not None and pairs.size != problem.start.size:  # it has variables of our own
            keywords["warm_start"] = None
        result = self._solve(problem, **keywords)
        if last is not None:
            result = replace(
                result,
                iterations=last.iterations + result.iterations,
                counts=Counts(*map(add, astuple(last.counts), astuple(result.counts))),
                seconds=time.perf_counter() - self._began,
            )
        self._last = result
        return result

    def with_totals(self, result: Result) -> Result:
        """An earlier result, with the work of all runs so far."""
        last = self._last or result
        return replace(result, iterations=last.iterations, counts=last.counts, seconds=last.seconds)

    def note(self, line: str) -> None:
        """Tells the reader of the log what the runs are for."""
        stream = self._solve.keywords.get("stream") or sys.stdout
        if self.options.print_level and stream is not None:
            try:
                stream.write(f"{line}\n")
            except UnicodeEncodeError:  # a name in a script that the stream's encoding lacks
                stream.write(f"{line}\n".encode("ascii", "backslashreplace").decode())


def with_status(result: Result, status: Status, detail: str = "") -> Result:
    return replace(result, status=status, message=status.explain(detail), conflicts=())


def started_at(problem: Problem, solution: Solution) -> Problem:
    """The problem with that point and its multipliers as the start."""
    assert problem.constraints is not None
    rows = replace(problem.constraints, multipliers=solution.constraint_multipliers)
    return replace(problem, start=solution.x, constraints=rows)
