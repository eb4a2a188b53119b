"""Variables of our own that stand for expressions. Each has the row: expression - variable = 0."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from regqn.expressions.graph import VARIABLE, Graph, Node
from regqn.expressions.runs import Runs, started_at, with_status
from regqn_backend.problem import Constraints, Problem, Vector
from regqn_backend.result import Result, Solution
from regqn_backend.status import Status

_PUSH = 0.01  # into the bounds, as the interior-point method moves its start
_ROUNDING = 1e-13  # of a row's terms
_SAFETY = 0.1


def with_variables(graph: Graph, nodes: Sequence[Node], first: int) -> tuple[Graph, list[Node]]:
    """A graph with the same numbering, in which `nodes` are variables, and their defining rows."""
    counts, replaced = np.diff(graph.starts), np.zeros(len(graph), bool)
    replaced[list(nodes)] = True
    made = Graph()
    made.operations, made.numbers = list(graph.operations), dict(graph.numbers)
    made.operands = np.array(graph.operands)[~replaced.repeat(counts)].tolist()
    made.starts += np.cumsum(counts * ~replaced).tolist()
    made.weights, made.externals = dict(graph.weights), dict(graph.externals)
    rows = []
    for index, node in enumerate(nodes, first):
        rows.append(made.apply(casadi.OP_SUB, (made.copy(node, graph.operands_of(node)), node)))
        made.operations[node], made.numbers[node] = VARIABLE, index
        made.weights.pop(node, None)
        made.externals.pop(node, None)
    return made, rows


@dataclass(frozen=True)
class Definitions:
    """In an order in which each expression holds only earlier variables."""

    variables: slice
    rows: slice
    evaluate: Callable[[Vector], Vector]  # the expressions, from the user's variables alone

    def started(self, problem: Problem) -> Problem:
        """With our variables and multipliers at the values that the user's start implies."""
        rows, lower, upper = problem.constraints, problem.lower, problem.upper
        assert rows is not None and lower is not None and upper is not None
        if not np.isfinite(problem.start).all():
            return problem  # the backend names the entry
        with np.errstate(all="ignore"):
            x = self._consistent(np.clip(problem.start, lower, upper))
            if not np.isfinite(rows.values(x)).all():  # as x / Σx at bounds of 0
                push = _PUSH * np.fmin(np.maximum(np.abs(x), 1), upper - lower)
                x = self._consistent(np.clip(x, lower + push, upper - push))
            start = problem.start.copy()
            start[self.variables] = x[self.variables]
            if rows.multipliers is not None and rows.jacobian is not None:
                rows = replace(rows, multipliers=self._multipliers(problem, x))
        return replace(problem, start=start, constraints=rows)

    def solve(self, runs: Runs, problem: Problem) -> Result:
        """A result for the user's own rows, which may magnify what a defining row misses."""
        result, excess = self._substituted(problem, runs(problem), runs.options.constr_viol_tol)
        if result.success and excess > 1:
            tolerance = _SAFETY * runs.options.constr_viol_tol / excess
            given = runs.options.given | {"constr_viol_tol"}
            again = runs(
                started_at(problem, result.solution), constr_viol_tol=tolerance, given=given
            )
            result, excess = self._substituted(problem, again, runs.options.constr_viol_tol)
        if result.success and excess > 1:
            detail = f"The constraints hold only to {result.solution.violation:.3g}. Rescale them."
            result = with_status(result, Status.STALLED, detail)
            runs.note(result.message)
        return result

    def _consistent(self, x: Vector) -> Vector:
        x, values = x.copy(), self.evaluate(x)[: self.rows.stop - self.rows.start]
        x[self.variables] = np.where(np.isfinite(values), values, x[self.variables])
        return x

    def _multipliers(self, problem: Problem, x: Vector) -> Vector:
        """Those that make the Lagrangian stationary in our variables."""
        rows, evaluate = problem.constraints, problem.objective.value_and_gradient
        assert rows and rows.jacobian and rows.multipliers is not None and evaluate
        multipliers, jacobian = rows.multipliers.copy(), rows.jacobian(x)
        gradient = evaluate(x)[1] + jacobian.transpose_times(multipliers)
        if np.isfinite(jacobian.values).all():
            places = jacobian.pattern.columns, jacobian.pattern.rows
            transpose = sparse.csr_array((jacobian.values, places))[self.variables, self.rows]
            multipliers[self.rows] = spsolve(transpose, -gradient[self.variables], "NATURAL")
        return multipliers

    def _substituted(
        self, problem: Problem, result: Result, tolerance: float
    ) -> tuple[Result, float]:
        """The result with each definition exact, and the violation that this adds over what may."""
        rows, evaluate = problem.constraints, problem.objective.value_and_gradient
        assert rows is not None and evaluate is not None
        before = result.solution
        if not np.isfinite(before.constraint_values).all():
            return result, 0.0
        with np.errstate(all="ignore"):
            x = self._consistent(before.x)
            after = replace(before, x=x, objective=evaluate(x)[0])
            after.constraint_values = rows.values(x).copy()
            violations = _violations(rows, after)
            after.violation = float(violations.max())
            added = violations - _violations(rows, before)
            allowed: Any = tolerance
            if added.max() > tolerance and rows.jacobian is not None:
                allowed = tolerance + _ROUNDING * self._terms(rows.jacobian(x), x)
            excess = float(np.max(added / allowed, where=added > 0, initial=0.0))
        return replace(result, solution=after, feasible=result.feasible and excess <= 1), excess

    def _terms(self, jacobian: Any, x: Vector) -> Vector:
        """The size of each row's terms, with our variables as large as the terms within them."""
        magnitudes, sizes = jacobian.magnitudes(), np.abs(x)
        sizes[self.variables] = magnitudes.times(sizes)[self.rows]
        return magnitudes.times(sizes)


def _violations(rows: Constraints, solution: Solution) -> Vector:
    values = solution.constraint_values
    amounts = np.maximum(np.maximum(rows.lower - values, values - rows.upper), 0.0)
    return np.where(np.isnan(amounts), np.inf, amounts)
