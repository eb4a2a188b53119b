"""What a solve found, before either of Pyomo's interfaces puts it in its own kind of results."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from regqn.expressions.data import Answer, Data
from regqn.pyomo.conflicts import ComponentConflict
from regqn.pyomo.solution import Loader
from regqn.pyomo.translation import Translation
from regqn_backend.options.declarations import Options
from regqn_backend.problem import Problem
from regqn_backend.result import Result, Solution
from regqn_backend.status import Status


@dataclass(frozen=True)
class Solved:
    """What the sensitivities of a successful solve need."""

    translation: Translation
    data: Data
    solution: Solution
    options: Options


@dataclass(frozen=True)
class Report:
    solved: Solved | None  # None unless the solve succeeded
    loader: Loader | None  # None if there is no point to load
    incumbent: float | None  # the objective, at a feasible point
    problem: Problem | None  # None if the model is infeasible on its face
    tolerance: float  # for the constraints
    suffixes: list[tuple[str, Any]]  # the model's, as finding them takes a walk over its blocks
    conflicts: tuple[ComponentConflict, ...]
    log: str
    iteration_log: list[dict[str, Any]]  # empty unless the solver keeps one
    timer: Any
    seconds: float
    # By name and component, what a stand-in returns beside the loader's suffixes or in their place
    more_suffixes: Mapping[str, Mapping[Any, float]] = field(default_factory=dict)

    @property
    def is_proven_infeasible(self) -> bool:
        """Whether something with no free variable in it is violated."""
        if self.problem is None:
            return True
        rows = self.problem.constraints
        if rows is None or (simple := rows.simple) is None:
            return False
        offsets, lower, upper = simple.offsets, rows.lower[simple.rows], rows.upper[simple.rows]
        violated = np.maximum(lower - offsets, offsets - upper) > self.tolerance
        return bool(np.any(violated & (simple.slopes == 0)))


def was_evaluated(result: Result) -> bool:
    return math.isfinite(result.solution.objective + result.solution.violation)


def incumbent(result: Result, answer: Answer) -> float | None:
    return answer.objective if result.feasible and math.isfinite(answer.objective) else None


def infeasible_as_given(data: Data, conflicts: Sequence[ComponentConflict]) -> Result:
    """The result for a model whose variables are fixed outside their bounds."""
    worst = conflicts[0]
    others = f" So are {len(conflicts) - 1} more." if len(conflicts) > 1 else ""
    message = (
        f"Infeasible: Variable '{worst.name}' is fixed at {worst.component.value:.12g}, outside its"
        f" {worst.side} bound {worst.bound:.12g}.{others}"
        " Change the value or the bounds, or unfix the variable."
    )
    return Result.without_a_run(Status.INFEASIBLE, message, data.start, len(data.constraint_lower))
