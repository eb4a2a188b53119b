"""What a solve of a Pyomo model adds to that of its expressions."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from regqn.expressions.data import Answer, Data
from regqn.expressions.model import AlgebraicModel
from regqn.pyomo.components import listed
from regqn.pyomo.conflicts import with_components
from regqn_backend.errors import InputError
from regqn_backend.problem import Problem
from regqn_backend.result import Result, Solution


class ComponentModel(AlgebraicModel):
    """`components` are the constraints, then the complementarity conditions and the grey boxes."""

    def __init__(
        self, *graph: Any, variables: Sequence[Any], components: Sequence[Any], **keywords: Any
    ) -> None:
        super().__init__(*graph, **keywords)
        self._variables, self._components = variables, components
        self._block_boxes = keywords.get("boxes", ())

    def solve(self, problem: Problem, data: Data, run: "partial[Result]") -> Result:
        if data.integers:
            integers = [self._variables[index] for index in data.integers]
            if not run.keywords["options"].has_ipopts_meaning:
                raise discrete_error(integers[0])
            warnings.warn(
                f"As Ipopt does, regqn treats these integer variables as continuous:"
                f" {listed(integers)}.",
                stacklevel=1,
            )
        result = super().solve(problem, data, run)
        if not result.conflicts:
            return result
        conflicts = with_components(result.conflicts, self._variables, self._components)
        return replace(result, conflicts=conflicts)

    def answer(self, solution: Solution) -> Answer:
        answer, boxes = super().answer(solution), self._block_boxes
        first = len(answer.duals) - sum(box.rows for box in boxes)
        if not boxes or first < self._row_count:  # which it is if no run began
            return answer
        duals = iter(answer.duals[first:].tolist())
        by_block = [
            (box.block, {box.row_name(row): next(duals) for row in range(box.rows)})
            for box in boxes
        ]
        return replace(answer, block_duals=by_block)


def discrete_error(variable: Any) -> InputError:
    return InputError(
        f"Variable '{variable.name}' is integer or otherwise discrete, and regqn solves"
        " continuous models. Fix it, or apply the transformation core.relax_integer_vars."
    )
