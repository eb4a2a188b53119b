"""What a Pyomo user waits for, from `solve` to the result: regqn beside Ipopt's executable."""

import logging
import shutil
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from statistics import geometric_mean
from typing import Any, NamedTuple

import pyomo.environ as pyo

import regqn  # noqa: F401  (registers the solver)
from regqn_backend.errors import InputError
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker, WorkerFailure
from regqn_models.problems.pyomo_models import MODELS
from regqn_models.spelling import unknown_name

_LONGEST_SOLVE = 90  # seconds
_OBJECTIVE_TOLERANCE = 1e-4


class Timing(NamedTuple):
    variables: int
    is_solved: bool  # both times
    objective: float  # as minimized
    first: float  # seconds
    again: float  # with the same solver, from the same start


def measure(build: Callable[[], Any], executable: str | None) -> Timing:
    """With regqn, if there is no executable."""

    def new_solver() -> Any:
        if executable:
            solver = pyo.SolverFactory("ipopt", executable=executable)
        else:
            solver = pyo.SolverFactory("regqn")
        solver.options["max_cpu_time"] = _LONGEST_SOLVE
        return solver

    logging.disable(logging.WARNING)  # the table tells of failures
    new_solver().solve(_chain())  # loads the libraries
    model, solver = build(), new_solver()
    start = [(x, x.value) for x in model.component_data_objects(pyo.Var)]
    seconds, is_solved = [], True
    for _ in range(2):
        for x, value in start:
            x.set_value(value, skip_validation=True)
        began = time.perf_counter()
        results = solver.solve(model)
        seconds.append(time.perf_counter() - began)
        is_solved &= pyo.check_optimal_termination(results)
    goal = next(model.component_data_objects(pyo.Objective, active=True))
    return Timing(len(start), is_solved, int(goal.sense) * pyo.value(goal), *seconds)


def _chain(size: int = 200) -> Any:
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(size), initialize=2)
    model.links = pyo.Constraint(range(size - 1), rule=lambda _, i: x[i] * x[i + 1] >= 1)
    model.size = pyo.Objective(expr=sum(entry**2 for entry in x.values()))
    return model


def choose_models(names: Sequence[str]) -> dict[str, Callable[[], Any]]:
    """All of them, if none is named."""
    for name in names:
        if name not in MODELS:
            raise unknown_name("model", name, MODELS, f"There are {', '.join(MODELS)}.")
    return {name: MODELS[name] for name in names or MODELS}


def race(models: Mapping[str, Callable[[], Any]], ipopt: str, repeats: int) -> str:
    """A table with a row for each model. The solvers take turns, each run in a new process."""
    if not (executable := shutil.which(ipopt)):
        raise InputError(f"The executable {ipopt} was not found. Name Ipopt's with --ipopt.")
    rows, both_solve = [], []
    for name, build in models.items():
        runs = [_in_new_process(build, each) for each in [None, executable] * repeats]
        ours, theirs = _quickest(runs[::2]), _quickest(runs[1::2])
        seconds = ours.first, theirs.first, ours.again, theirs.again
        cells = [f"{each:.3f}" for each in seconds]
        rows.append([name, str(ours.variables), *cells, _verdict(ours, theirs)])
        if ours.is_solved and theirs.is_solved:
            both_solve.append((ours.first / theirs.first, ours.again / theirs.again))
    header = ["model", "variables", "regqn s", "Ipopt s", "regqn again", "Ipopt again", "objective"]
    lines = [format_table(header, rows)]
    if both_solve:
        first, again = zip(*both_solve, strict=True)
        lines += [
            f"\nregqn's time over Ipopt's, on the {len(first)} that both solve:"
            f" {geometric_mean(first):.2f} in the geometric mean, {max(first):.2f} at worst,"
            f" and {geometric_mean(again):.2f} to solve again."
        ]
    return "\n".join(lines)


def _in_new_process(build: Callable[[], Any], executable: str | None) -> Timing:
    with closing(Worker()) as worker:
        timing = worker.call(measure, build, executable, seconds=float("inf"))
        with suppress(WorkerFailure):  # if killed, it would leak a semaphore of Pyomo's
            worker.call(sys.exit, seconds=10)
    return timing


def _quickest(runs: list[Timing]) -> Timing:
    return runs[0]._replace(
        is_solved=all(run.is_solved for run in runs),
        first=min(run.first for run in runs),
        again=min(run.again for run in runs),
    )


def _verdict(ours: Timing, theirs: Timing) -> str:
    if failed := [name for name, run in (("regqn", ours), ("Ipopt", theirs)) if not run.is_solved]:
        return f"{' and '.join(failed)} failed"
    gap = (ours.objective - theirs.objective) / max(1, abs(theirs.objective))
    if abs(gap) <= _OBJECTIVE_TOLERANCE:
        return "the same"
    return f"regqn's is {'worse' if gap > 0 else 'better'} by {abs(gap):.0e}"
