"""Runs arranged by problem and solver, and the statistics that compare the solvers."""

import math
from collections.abc import Iterable

import numpy as np

from regqn_backend.errors import InputError
from regqn_backend.problem import Matrix
from regqn_models.benchmark.records import Run

# A count of 0, or a time below the clock's resolution, must not make a ratio infinite.
_SMALLEST_COST: dict[str, float] = {"functions": 1, "gradients": 1, "iterations": 1}
_SMALLEST_COST |= {"seconds": 1e-6, "total_seconds": 1e-6, "repeat_seconds": 1e-6}
_SAME_MINIMUM = 0.01  # relative to the reference's value, or to 1 if that is smaller
SLOW_FACTOR, SLOW_SECONDS = 5, 0.1  # a loss that a user notices, and that a mean would hide


class Comparison:
    """Covers the problems on which every solver has a run, so that all face the same ones."""

    def __init__(self, runs: Iterable[Run]) -> None:
        runs = list(runs)
        tolerances = sorted({run.tolerance for run in runs})
        if len(tolerances) > 1:
            raise InputError(f"Runs with different tolerances cannot be compared: {tolerances}.")
        if len({run.command for run in runs}) > 1:
            raise InputError("Runs of the commands run and race cannot be compared.")
        self.solvers = list(dict.fromkeys(run.solver for run in runs))
        problems: dict[tuple[str, str], dict[str, Run]] = {}
        for run in runs:
            first = problems.setdefault((run.source, run.problem), {}).setdefault(run.solver, run)
            if repr(first) != repr(run):  # as text, since a time of NaN is not equal to itself
                raise InputError(f"There are two runs of {run.solver} on {run.problem}.")
        self.rows = [row for row in problems.values() if len(row) == len(self.solvers)]
        self.left_out = len(problems) - len(self.rows)
        if not self.rows:
            raise InputError(
                "No problem has a run of every solver, so there is nothing to compare."
            )
        self.tolerance = tolerances[0]
        self.is_race = runs[0].is_race
        # Files of the older formats have no second solves.
        self.has_repeats = self.is_race and not any(
            run.solved and math.isnan(run.repeat_seconds) for run in runs
        )

    def runs(self, solver: str) -> list[Run]:
        return [row[solver] for row in self.rows]

    def solved_by_both(self, solver: str, reference: str) -> list[tuple[Run, Run]]:
        pairs = ((row[solver], row[reference]) for row in self.rows)
        return [(ours, theirs) for ours, theirs in pairs if ours.solved and theirs.solved]

    def mean_ratio(self, solver: str, reference: str, measure: str) -> float:
        """The geometric mean of solver's cost over reference's, where both solve; else NaN."""
        pairs = self.solved_by_both(solver, reference)
        ratios = [_cost(ours, measure) / _cost(theirs, measure) for ours, theirs in pairs]
        return float(np.exp(np.log(ratios).mean())) if ratios else np.nan

    def minima(self, solver: str, reference: str) -> tuple[int, int]:
        """On how many problems solver's minimum is clearly worse, and clearly better."""
        gaps = [
            (ours.objective - theirs.objective) / max(1.0, abs(theirs.objective))
            for ours, theirs in self.solved_by_both(solver, reference)
        ]
        return sum(gap > _SAME_MINIMUM for gap in gaps), sum(gap < -_SAME_MINIMUM for gap in gaps)

    def slow(self, solver: str, reference: str) -> int:
        """On how many problems solver takes far longer, set-up included."""
        return sum(
            ours.total_seconds > max(SLOW_FACTOR * theirs.total_seconds, SLOW_SECONDS)
            for ours, theirs in self.solved_by_both(solver, reference)
        )

    def performance_ratios(self, measure: str) -> Matrix:
        """Dolan and Moré's r[problem, solver]: the cost over the least; infinite if unsolved."""
        costs = np.array([[_cost(row[s], measure) for s in self.solvers] for row in self.rows])
        least = costs.min(axis=1, keepdims=True)
        return costs / np.where(np.isfinite(least), least, 1.0)


def _cost(run: Run, measure: str) -> float:
    return max(getattr(run, measure), _SMALLEST_COST[measure]) if run.solved else np.inf
