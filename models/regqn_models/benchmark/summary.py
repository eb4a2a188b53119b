"""A comparison as text."""

import math
from collections import Counter

from regqn_models.benchmark.comparison import SLOW_FACTOR, SLOW_SECONDS, Comparison
from regqn_models.benchmark.records import Outcome, Run
from regqn_models.benchmark.solvers import PEERS
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.text import printable
from regqn_models.spelling import unknown_name

_MEASURES = {
    "functions": "functions",
    "gradients": "gradients",
    "seconds": "time",
    "total_seconds": "with set-up",
}
# Evaluations say little in a race, where one solver's Hessian is the other's gradients.
_RACE_MEASURES = {"iterations": "iterations", "total_seconds": "time with set-up"}
_REPEAT_MEASURE = {"repeat_seconds": "solving again"}
_FAULTS = (Outcome.FALSE_SUCCESS, Outcome.ERROR, Outcome.CRASHED, Outcome.HUNG)


def choose_reference(solvers: list[str], given: str | None) -> str:
    """The solver that ratios refer to: the given one, else the first peer, else the first."""
    if given is None:
        return next((s for s in solvers if s.partition(":")[0] in PEERS), solvers[0])
    if given not in solvers:
        raise unknown_name("reference", given, solvers, f"The solvers are {', '.join(solvers)}.")
    return given


def summarize(comparison: Comparison, reference: str) -> str:
    """A row for each solver, then what became of the runs that were not solved."""
    costs = [*_measures(comparison).values(), *(["slow"] if comparison.is_race else [])]
    header = ["solver", "solved", "both", *costs, "worse", "better"]
    rows = [_summary_row(comparison, solver, reference) for solver in comparison.solvers]
    lines = [
        format_table(header, rows),
        "",
        f"Tolerance {comparison.tolerance:g}. Costs are geometric means of the ratio to"
        f" {reference}, on the problems that both solve.",
        f"Worse and better count the minima that differ from those of {reference} by over 1%.",
    ]
    if comparison.is_race:
        lines.append(f"Slow is over {SLOW_FACTOR} times as long, and over {SLOW_SECONDS} s.")
    if comparison.left_out:
        lines.append(f"Problems left out as not every solver ran them: {comparison.left_out}.")
    for solver in comparison.solvers:
        lines += _unsolved(solver, comparison.runs(solver))
    return "\n".join(lines)


def details(comparison: Comparison) -> str:
    """A row for each run."""
    costs = ["functions", "gradients", "seconds"]
    if comparison.is_race:
        costs = ["iterations", "set-up", "with set-up", "again"]
    header = ["problem", "solver", "outcome", *costs, "objective"]
    runs = (row[solver] for row in comparison.rows for solver in comparison.solvers)
    return format_table(header, [_detail_row(run) for run in runs])


def _measures(comparison: Comparison) -> dict[str, str]:
    if not comparison.is_race:
        return _MEASURES
    return _RACE_MEASURES | (_REPEAT_MEASURE if comparison.has_repeats else {})


def _summary_row(comparison: Comparison, solver: str, reference: str) -> list[str]:
    runs = comparison.runs(solver)
    attempted = sum(run.outcome is not Outcome.UNSUPPORTED for run in runs)
    measures = _measures(comparison)
    return [
        solver,
        f"{sum(run.solved for run in runs)}/{attempted}",
        str(len(comparison.solved_by_both(solver, reference))),
        *(_number(comparison.mean_ratio(solver, reference, key), ".2f") for key in measures),
        *([str(comparison.slow(solver, reference))] if comparison.is_race else []),
        *map(str, comparison.minima(solver, reference)),
    ]


def _detail_row(run: Run) -> list[str]:
    if run.is_race:
        times = run.setup_seconds, run.total_seconds, run.repeat_seconds
        costs = [str(run.iterations), *(_number(seconds, ".3f") for seconds in times)]
    else:
        costs = [str(run.functions), str(run.gradients), _number(run.seconds, ".3f")]
    name = printable(run.problem).replace("|", "\\|")
    return [name, run.solver, str(run.outcome), *costs, _number(run.objective, ".7g")]


def _unsolved(solver: str, runs: list[Run]) -> list[str]:
    """Counts by outcome, and the first fault of each kind in full."""
    counts = Counter(run.outcome for run in runs if not run.solved)
    if not counts:
        return []
    lines = [f"{solver}: " + ", ".join(f"{count} {kind}" for kind, count in counts.items())]
    for fault in (kind for kind in counts if kind in _FAULTS):
        first = next(run for run in runs if run.outcome is fault)
        lines.append(printable(f"  {fault} on {first.problem}: {first.message}"))
    return lines


def _number(value: float, style: str) -> str:
    return "-" if math.isnan(value) else format(value, style)
