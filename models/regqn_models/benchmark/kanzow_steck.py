"""Our evaluation counts beside those that Kanzow and Steck (2023) published."""

import csv
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from regqn_backend.errors import InputError
from regqn_models.benchmark.campaign import run_all, with_progress
from regqn_models.benchmark.judge import Rules
from regqn_models.benchmark.records import Run
from regqn_models.benchmark.selection import Reference, from_cutest
from regqn_models.benchmark.solvers import parse_solvers
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.text import read_text
from regqn_models.spelling import unknown_name

METHODS = (
    "reg-lbfgs",
    "reg-lbfgs-secant",
    "reg-lsr1",
    "reg-lpsb",
    "lbfgs-armijo",
    "lbfgs-wolfe",
    "tr-eig-inf2",
)
_RULES = Rules(evaluations=20_000, seconds=600.0)  # only the first binds, so the counts repeat
_CLOSE = 1.25


def published_counts() -> dict[tuple[str, str], int]:
    """By problem's name and solver, where the solver is written as for `--solvers`."""
    lines = read_text(Path(__file__).with_name("kanzow_steck.csv")).splitlines()
    return {
        (row["problem"], solver): int(count)
        for row in csv.DictReader(line for line in lines if not line.startswith("#"))
        for solver, count in row.items()
        if solver != "problem" and count
    }


def compare_with_published(methods: Sequence[str], names: Sequence[str], details: bool) -> str:
    """A row for each method and mode. No names stand for every problem of the set "paper"."""
    published = published_counts()
    labels = dict.fromkeys(label for _, label in published)
    solvers = parse_solvers(sorted(label for label in labels if label.partition(":")[0] in methods))
    references = _references(names)
    runs = with_progress(run_all(references, solvers, _RULES), len(references) * len(solvers))
    pairs = [
        (run, published[key])
        for run in runs
        if (key := (run.problem.partition(":")[0], run.solver)) in published
    ]
    if not pairs:
        raise InputError("No count was published for these methods on these problems.")
    header = ["solver", "problems", "unsolved", "ratio", "equal count", "within 25%"]
    rows = [
        [solver.label, *_agreement([pair for pair in pairs if pair[0].solver == solver.label])]
        for solver in solvers
    ]
    tables = [_details(pairs)] if details else []
    return "\n\n".join([*tables, format_table(header, rows)])


def _references(names: Sequence[str]) -> list[Reference]:
    known = {reference.name: reference for reference in from_cutest(["paper"])}
    for name in names:
        if name not in known:
            raise unknown_name("problem", name, known, f"The problems are {', '.join(known)}.")
    return [known[name] for name in dict.fromkeys(names or known)]


def _agreement(pairs: list[tuple[Run, int]]) -> list[str]:
    logs = np.log([run.functions / count for run, count in pairs if run.solved])
    ratio = f"{np.exp(logs.mean()):.2f}" if logs.size else "-"
    equal, close = np.sum(logs == 0), np.sum(np.abs(logs) <= np.log(_CLOSE))
    return [str(len(pairs)), str(len(pairs) - logs.size), ratio, str(equal), str(close)]


def _details(pairs: list[tuple[Run, int]]) -> str:
    rows = [
        [run.problem, run.solver, str(run.functions if run.solved else run.outcome), str(count)]
        for run, count in pairs
    ]
    return format_table(["problem", "solver", "ours", "theirs"], rows)
