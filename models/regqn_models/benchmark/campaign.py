"""Every solver on every problem, one run at a time, whatever happens to a run."""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace

from regqn_models.benchmark import measurement
from regqn_models.benchmark.judge import Rules
from regqn_models.benchmark.records import Outcome, Run
from regqn_models.benchmark.selection import Reference
from regqn_models.benchmark.solvers import Solver
from regqn_models.benchmark.worker import Worker, WorkerFailure

_LOAD_SECONDS = 600.0  # the first trace of a large CUTEst problem takes minutes
_GRACE_SECONDS = 10.0


def run_all(
    references: Sequence[Reference], solvers: Sequence[Solver], rules: Rules
) -> Iterator[Run]:
    """Yields each run as it ends."""
    with closing(Worker()) as worker:
        for reference in references:
            yield from _run_problem(worker, reference, solvers, rules)


def _run_problem(
    worker: Worker, reference: Reference, solvers: Sequence[Solver], rules: Rules
) -> Iterator[Run]:
    # A solver stops itself at the time limit. The rest is for its set-up and its last iteration.
    patience = (1 if rules.race else 2) * rules.seconds + _GRACE_SECONDS
    runs = [_blank_run(reference, solver, rules) for solver in solvers]
    for index, (run, solver) in enumerate(zip(runs, solvers, strict=True)):
        try:
            # Free unless the last run took the worker down with it.
            size = worker.call(measurement.dimensions, reference, seconds=_LOAD_SECONDS)
        except WorkerFailure as failure:
            message = f"The problem could not be built. {failure}"
            yield from (replace(r, outcome=failure.outcome, message=message) for r in runs[index:])
            return
        run.variables, run.constraints = size
        try:
            yield worker.call(measurement.measure, run, reference, solver, rules, seconds=patience)
        except WorkerFailure as failure:
            # In a race the limit covers building the solver, which nothing but a kill can stop.
            is_late = rules.race and failure.outcome is Outcome.HUNG
            outcome = Outcome.TIME_LIMIT if is_late else failure.outcome
            yield replace(run, outcome=outcome, message=str(failure))


def _blank_run(reference: Reference, solver: Solver, rules: Rules) -> Run:
    options = " ".join(f"{key}={value}" for key, value in solver.options.items())
    identity = reference.source, reference.label, solver.label, options
    return Run(*identity, rules.tolerance, command="race" if rules.race else "run")


def with_progress(runs: Iterable[Run], total: int) -> Iterator[Run]:
    """Shows a bar on a terminal that has tqdm, and a line for each run anywhere else."""
    try:
        from tqdm import tqdm
    except ImportError:
        tqdm = None
    if tqdm is None or not sys.stderr.isatty():
        for count, run in enumerate(runs, start=1):
            print(f"[{count}/{total}] {_describe(run)}", file=sys.stderr, flush=True)
            yield run
        return
    with tqdm(total=total, unit="run", leave=False) as bar:
        for run in runs:
            bar.set_postfix_str(_describe(run), refresh=False)
            bar.update()
            yield run


def _describe(run: Run) -> str:
    if run.is_race:
        cost = f", {run.iterations} iterations, {run.total_seconds:.3f} s"
    else:
        cost = f", {run.functions} evaluations, {run.seconds:.3f} s"
    return f"{run.problem} {run.solver}: {run.outcome}{cost if run.functions else ''}"
