"""What each part of `auto` earns: `python -m regqn_models.benchmark.ablation SET...`.

A developer's tool. It switches parts off from outside, so that the solver needs no flags for it.
"""

import math
import sys
from collections.abc import Sequence
from contextlib import ExitStack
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

RULES = Rules(seconds=600.0)  # only the evaluation limit binds, so the table repeats exactly

# Each variant's options, and its replacements for names in regqn_backend
VARIANTS: dict[str, tuple[Settings, dict[str, Any]]] = {
    "auto": ({}, {}),
    "no diagonal": ({}, {"auto.selection.MARGIN": math.inf, "auto.selection.HEAD_START": 0.0}),
    "no probes": ({"probes": False}, {}),
    "no units from the start": ({}, {"auto.opening.MIN_SPREAD": math.inf}),
    "first trial of length 1": ({}, {"auto.opening.REACH": 0.0}),
    "no conjugate pairs": ({}, {"curvature.inverse.ASYMMETRY": 0.0}),
    "no cubic correction": ({}, {"auto.step.CUBIC_RANGE": (1.0, 1.0)}),
    "no damped pairs": ({}, {"auto.step.DAMPING": 0.0}),
    "no rounding rule": ({"rounding_rule": False}, {}),
    "monotone": ({"nonmonotone": 0}, {}),
    "always 10 pairs": ({"memory": 10}, {}),
}


def _run(reference: Reference, label: str) -> Run:
    options, replacements = VARIANTS.get(label, ({}, {}))
    solver = Solver(label, "auto" if label in VARIANTS else label, options)
    with ExitStack() as stack:
        for name, value in replacements.items():
            stack.enter_context(mock.patch(f"regqn_backend.{name}", value))
        blank = Run(reference.source, reference.label, label, "", RULES.tolerance)
        return measure(blank, reference, solver, RULES)


def ablate(references: Sequence[Reference]) -> str:
    """A row for each variant: problems solved, and evaluations over those of `auto`."""
    labels = [*VARIANTS, "scipy"]
    runs = (_run(reference, label) for reference in references for label in labels)
    comparison = Comparison(with_progress(runs, len(references) * len(labels)))
    rows = [
        [
            label,
            str(sum(run.solved for run in comparison.runs(label))),
            f"{comparison.mean_ratio(label, 'auto', 'functions'):.2f}",
        ]
        for label in labels
    ]
    return format_table(["variant", f"solved of {len(references)}", "evaluations"], rows)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        print(name, ablate(from_cutest([name])), sep="\n", flush=True)
