"""What each part of `auto` earns.

The parts are switched off from outside, so that the solver needs no flags for it.
"""

import math
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Any
from unittest import mock

from regqn_models.benchmark.campaign import with_progress
from regqn_models.benchmark.comparison import Comparison
from regqn_models.benchmark.judge import Rules
from regqn_models.benchmark.measurement import measure
from regqn_models.benchmark.records import Run
from regqn_models.benchmark.selection import Reference, from_cutest
from regqn_models.benchmark.solvers import Settings, Solver
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker

RULES = Rules(seconds=600.0)  # only the evaluation limit binds, so the table repeats exactly

# Each variant's options, and its replacements for names in regqn_backend
VARIANTS: dict[str, tuple[Settings, dict[str, Any]]] = {
    "auto": ({}, {}),
    "no diagonal": ({}, {"auto.selection.MARGIN": math.inf, "auto.selection.HEAD_START": 0.0}),
    "no probes": ({"probes": False}, {}),
    "no units from the start": ({}, {"auto.opening.MIN_SPREAD": math.inf}),
    "first trial of length 1": ({}, {"auto.opening.REACH": 0.0}),
    "no conjugate pairs": ({}, {"curvature.inverse.ASYMMETRY": 0.0}),
    "no cubic correction": ({}, {"curvature.safeguard.CUBIC_RANGE": (1.0, 1.0)}),
    "no damped pairs": ({}, {"curvature.safeguard.DAMPING": 0.0}),
    "no rounding rule": ({"rounding_rule": False}, {}),
    "monotone": ({"nonmonotone": 0}, {}),
    "always 10 pairs": ({"memory": 10}, {}),
}


def run_variant(reference: Reference, label: str) -> Run:
    options, replacements = VARIANTS.get(label, ({}, {}))
    solver = Solver(label, "auto" if label in VARIANTS else label, options)
    with ExitStack() as stack:
        for name, value in replacements.items():
            stack.enter_context(mock.patch(f"regqn_backend.{name}", value))
        blank = Run(reference.source, reference.label, label, "", RULES.tolerance)
        return measure(blank, reference, solver, RULES)


def ablate(sets: Sequence[str]) -> str:
    """A row for each variant, and a column for each item, which is one as `--cutest` takes."""
    chosen = {name: from_cutest([name]) for name in sets}  # a bad name fails before any run
    labels = [*VARIANTS, "scipy"]
    with closing(Worker()) as worker:
        columns = [_column(worker, references, labels) for references in chosen.values()]
    header = ["variant", *(f"{name}, of {len(references)}" for name, references in chosen.items())]
    note = "Problems solved, at the geometric mean of the evaluations over those of auto."
    return "\n".join([format_table(header, list(zip(labels, *columns, strict=True))), "", note])


def _column(worker: Worker, references: Sequence[Reference], labels: Sequence[str]) -> list[str]:
    runs = (
        worker.call(run_variant, reference, label, seconds=math.inf)
        for reference in references
        for label in labels
    )
    comparison = Comparison(with_progress(runs, len(references) * len(labels)))
    return [
        f"{sum(run.solved for run in comparison.runs(label))}"
        f" at {comparison.mean_ratio(label, 'auto', 'functions'):.2f}"
        for label in labels
    ]
