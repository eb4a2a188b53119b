"""The option `output_file`: a second log, in Ipopt's form and at a level of its own."""

import os
from typing import Any, TextIO

import numpy as np

from regqn_backend.errors import InputError
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Progress, Result
from regqn_backend.run import ipopt_log
from regqn_backend.run.log import Log


def open_log(problem: Problem, options: Options, stream: TextIO | None) -> Log:
    return (_LogWithFile if options.output_file else Log)(problem, options, stream)


class _LogWithFile(Log):
    def __init__(self, problem: Problem, options: Options, stream: TextIO | None) -> None:
        super().__init__(problem, options, stream)
        self._path = os.path.abspath(options.output_file)  # the model's code may change the folder
        self._put("", "a" if options.file_append else "w")
        self._problem, self._file_level = problem, options.file_print_level
        self._has_own_table = self.shows_table
        self.shows_table = self.shows_table or self._file_level > 0
        self._last: dict[str, Any] | None = None

    def heading(self) -> None:
        super().heading()
        if self._file_level:
            self._put(f"regqn, in the form of Ipopt's log\n\n{ipopt_log.HEADING}\n")

    def iteration(self, progress: Progress) -> None:
        if self._has_own_table:
            super().iteration(progress)
        objective = progress.objective / self._factor
        self._last = ipopt_log.record(progress, progress.iteration, objective)
        if self._file_level > 1:
            self._put(ipopt_log.row(self._last) + "\n")

    def summary(self, result: Result) -> None:
        super().summary(result)
        if not self._file_level:
            return
        # Rows that are bounds are met before the first step. Ipopt counts one, and IDAES divides
        # by the count. parmest looks for the last row just above that line.
        has_moved = self._last is not None and np.any(result.solution.x != self._problem.start)
        iterations = result.iterations or int(has_moved)
        if self._last is None:
            self._put(ipopt_log.ROW_WITHOUT_VALUES + "\n")
        elif self._file_level == 1 or iterations > result.iterations:
            self._put(ipopt_log.row(self._last | {"iter": iterations}) + "\n")
        self._put(ipopt_log.closing_lines(self._problem, result, iterations) + "\n")

    def _put(self, text: str, mode: str = "a") -> None:
        """The file is open only meanwhile, so nothing is left to close however the solve ends."""
        try:
            with open(self._path, mode, encoding="utf-8") as file:
                file.write(text)
        except OSError as error:
            raise InputError(f"Cannot write output_file {self._path}: {error.strerror}.") from None
