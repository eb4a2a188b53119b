"""The option `output_file`: a second log, at a level of its own."""

import io
import os
from dataclasses import replace
from typing import TextIO

import numpy as np

from regqn_backend.errors import InputError
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Progress, Result
from regqn_backend.run.log import Log


def open_log(problem: Problem, options: Options, stream: TextIO | None) -> Log:
    return (_LogWithFile if options.output_file else Log)(problem, options, stream)


class _LogWithFile(Log):
    def __init__(self, problem: Problem, options: Options, stream: TextIO | None) -> None:
        super().__init__(problem, options, stream)
        self._file = file = _File(options.output_file, options.file_append)
        self._file_log = Log(problem, replace(options, print_level=options.file_print_level), file)
        self._file_level = options.file_print_level
        self._problem = problem
        self._tables = [self._file_log.iteration] if self._file_log.shows_table else []
        if self.shows_table:
            self._tables.append(super().iteration)
        self.shows_table = bool(self._tables)

    def heading(self) -> None:
        super().heading()
        self._file_log.heading()

    def iteration(self, progress: Progress) -> None:
        for add_row in self._tables:
            add_row(progress)

    def summary(self, result: Result) -> None:
        super().summary(result)
        self._file_log.summary(result)
        if self._file_level:
            self._file.write(_closing_lines(self._problem, result))


def _closing_lines(problem: Problem, result: Result) -> str:
    """The end of Ipopt's log, which parmest and IDAES search this file for."""
    solution, evaluating = result.solution, result.counts.seconds
    solving = result.seconds - evaluating
    objective = -solution.objective if problem.negated else solution.objective
    # Rows that are bounds are met before the first step. Ipopt counts one, and IDAES divides by it.
    iterations = result.iterations or int(np.any(solution.x != problem.start))
    return (
        "\niter    objective    inf_pr   inf_du lg(mu)  ||d||  lg(rg) alpha_du alpha_pr  ls\n"
        f"{iterations:4d} {objective:14.7e} {solution.violation:8.2e}"
        f" {solution.optimality:8.2e}      -      -       -        -        -   -\n\n"
        f"Number of Iterations....: {iterations}\n"
        f"Total CPU secs in IPOPT (w/o function evaluations)   = {solving:.3f}\n"
        f"Total CPU secs in NLP function evaluations           = {evaluating:.3f}\n"
    )


class _File(io.StringIO):
    """Open only while it writes, so that nothing is left to close however the solve ends."""

    def __init__(self, path: str, append: bool) -> None:
        super().__init__()
        self._path = os.path.abspath(path)  # the model's code may change the working folder
        self._put("", "a" if append else "w")

    def write(self, text: str) -> int:
        return self._put(text, "a")

    def _put(self, text: str, mode: str) -> int:
        try:
            with open(self._path, mode, encoding="utf-8") as file:
                return file.write(text)
        except OSError as error:
            raise InputError(f"Cannot write output_file {self._path}: {error.strerror}.") from None
