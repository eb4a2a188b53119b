"""The iteration table and the summary."""

import math
import sys
import textwrap
from typing import TextIO

from regqn_backend.kernels.library import COMPILED
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Progress, Result


class Log:
    """Each line is flushed, so that the table appears as the run goes."""

    def __init__(self, problem: Problem, options: Options, stream: TextIO | None) -> None:
        self.shows_table = options.print_level >= 2
        self._level = options.print_level
        self._method = options.method
        self._stream = stream
        self._sign = -1.0 if problem.negated else 1.0
        self._factor = self._sign * options.obj_scaling_factor  # of the objective during the run
        self._variables = problem.start.size
        self._rows = 0 if problem.constraints is None else problem.constraints.lower.size
        self._lines = 0
        self._unprinted = ""

    def _write(self, text: str) -> None:
        stream = sys.stdout if self._stream is None else self._stream
        if stream is not None:  # a program without a console has no stdout
            try:
                stream.write(text + "\n")
            except UnicodeEncodeError:  # a name in a script that the stream's encoding lacks
                stream.write(text.encode("ascii", "backslashreplace").decode() + "\n")
            stream.flush()

    def heading(self) -> None:
        if self._level:
            rows = f", {_count(self._rows, 'constraint')}" if self._rows else ""
            self._write(
                f"regqn, method {self._method}: {_count(self._variables, 'variable')}{rows}"
            )

    def iteration(self, progress: Progress) -> None:
        violation = f" {progress.violation:10.2e}" if self._rows else ""
        if progress.attempt:
            self.note(f"Attempt: {progress.attempt}")
        self._unprinted = (
            f"{progress.iteration:6d}{'r' if progress.is_restoration else ' '}"
            f"{progress.evaluations:7d}"
            f" {progress.objective / self._factor:16.8e} {progress.optimality:10.2e}{violation}"
            f" {progress.step_norm:10.2e} {progress.parameter:10.2e}"
        )
        if self._rows:
            size = progress.regularization
            self._unprinted += (
                f" {f'{math.log10(size):.1f}' if size else '-':>6} {progress.dual_share:8.2e}"
                f" {progress.primal_share:8.2e} {progress.trials:3d}"
            )
        # The thinned table shows 0 to 10, 20 to 100, 200 to 1000 and so on.
        spacing = 10 ** (len(str(progress.iteration)) - 1)
        if self._level > 2 or progress.iteration % spacing == 0:
            self._write_row()

    def note(self, text: str) -> None:
        if self._level:
            self._write(text)

    def _write_row(self) -> None:
        if self._lines % 40 == 0:
            columns = "       step  parameter"
            if self._rows:
                columns = f"  violation{columns} lg(rg) alpha_du alpha_pr  ls"
            self._write(f"  iter   evals        objective optimality{columns}")
        self._write(self._unprinted)
        self._lines, self._unprinted = self._lines + 1, ""

    def summary(self, result: Result) -> None:
        if not self._level:
            return
        if self._unprinted:
            self._write_row()
        solution, counts = result.solution, result.counts
        evaluations = f"{counts.objective} objective, {counts.gradient} gradient"
        entries = {
            "objective": f"{self._sign * solution.objective:.12g}",
            "optimality": f"{solution.optimality:.2e}",
        }
        if self._rows:
            entries["violation"] = f"{solution.violation:.2e}"
            evaluations += f", {counts.constraints} constraint, {counts.jacobian} Jacobian"
        entries["iterations"] = str(result.iterations)
        entries["evaluations"] = evaluations
        entries["time"] = (
            f"{result.seconds:.3f} s: {counts.seconds:.3f} s evaluating,"
            f" {result.seconds - counts.seconds:.3f} s in the solver"
        )
        entries["kernels"] = "compiled" if COMPILED else "NumPy, which is slower than compiled ones"
        lines = textwrap.wrap(result.message, 100, break_long_words=False, break_on_hyphens=False)
        self._write("\n".join(lines + [f"  {key:12}{text}" for key, text in entries.items()]))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}" + "s" * (number != 1)
