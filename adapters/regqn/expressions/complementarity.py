"""Complementarity conditions as pairs of nonnegative rows, of which one must be 0."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import casadi
import numpy as np

from regqn.expressions.graph import LEAVES, PARAMETER, VARIABLE, Graph, Node
from regqn_backend.problem import Vector


@dataclass(frozen=True)
class Condition:
    """lower ≤ body ≤ upper, and function is ≥ 0 at the lower bound, ≤ 0 at the upper, else 0."""

    body: Node
    lower: Node | None
    upper: Node | None
    function: Node
    name: Callable[[], str]
    index: int  # of the constraint as which the conflict report lists it
    variable: int | None = None  # if given, the body, and that constraint is the function


class Pairs:
    """Adds their rows and the penalty term to `graph`, which has each variable and parameter once.

    The penalty is exact only while both sides stay nonnegative. So each side is a bound on one
    variable: the user's, or a slack that the caller makes for each node in `slacks`.
    """

    def __init__(self, graph: Graph, conditions: Sequence[Condition], first_row: int) -> None:
        self._graph, self.first_row = graph, first_row
        self._first_variable = graph.operations.count(VARIABLE)
        self.rows: list[Node] = []  # each has the lower bound 0
        self.row_upper: list[float] = []
        self.row_owners: list[Condition] = []
        self.variable_owners: list[Condition] = []  # these variables have the lower bound 0 too
        self.slacks: dict[Node, Condition] = {}
        self._derivatives: list[tuple[float, float]] = []  # of each row by the body and function
        pairs = [pair for condition in conditions for pair in self._add(condition)]
        self.sides = first_row + np.array(pairs, np.intp).reshape(-1, 2).T  # rows, a pair a column
        products = [graph.apply(casadi.OP_MUL, (self.rows[a], self.rows[b])) for a, b in pairs]
        weights = enumerate(products, graph.operations.count(PARAMETER))
        self.penalty = graph.sum(
            [graph.apply(casadi.OP_MUL, (graph.leaf(PARAMETER, k), each)) for k, each in weights]
        )

    def __len__(self) -> int:
        return self.sides.shape[1]

    def name(self, pair: int) -> str:
        return self.row_owners[self.sides[0, pair] - self.first_row].name()

    def credit(self, duals: Vector, reduced_costs: Vector) -> None:
        """Adds the multipliers of our rows to those of the user's row and variable, if any."""
        owners = zip(self.row_owners, self._derivatives, strict=True)
        for row, (condition, (by_body, by_function)) in enumerate(owners, self.first_row):
            if condition.variable is not None:
                reduced_costs[condition.variable] += by_body * duals[row]
                duals[condition.index] += by_function * duals[row]

    def _add(self, condition: Condition) -> list[tuple[int, int]]:
        graph, function, pairs = self._graph, condition.function, []
        if condition.upper is not None:
            if condition.lower is None:
                negative_part = self._row(condition, graph.apply(casadi.OP_NEG, (function,)), 0, -1)
            else:  # function = positive part - negative part
                part = graph.leaf(VARIABLE, self._first_variable + len(self.variable_owners))
                self.variable_owners.append(condition)
                negative_part = self._row(condition, part, 0, 0)
                function = graph.sum([function, part])
            gap = graph.apply(casadi.OP_SUB, (condition.upper, condition.body))
            pairs.append((self._row(condition, gap, -1, 0), negative_part))
        if condition.lower is not None:
            gap = graph.apply(casadi.OP_SUB, (condition.body, condition.lower))
            pairs.append((self._row(condition, gap, 1, 0), self._row(condition, function, 0, 1)))
        if not pairs:
            self._row(condition, function, 0, 1, upper=0.0)
        return pairs

    def _row(
        self,
        owner: Condition,
        node: Node,
        by_body: float,
        by_function: float,
        upper: float = math.inf,
    ) -> int:
        if upper and not self._is_bound(node):
            node = self._graph.sum([node], [1.0])  # a node that no other expression uses
            self.slacks[node] = owner
        self.rows.append(node)
        self.row_upper.append(upper)
        self.row_owners.append(owner)
        self._derivatives.append((by_body, by_function))
        return len(self.rows) - 1

    def _is_bound(self, node: Node) -> bool:
        graph = self._graph
        terms = graph.operands_of(node) if graph.operations[node] == casadi.OP_SUB else [node]
        kinds = [graph.operations[term] for term in terms]
        return kinds.count(VARIABLE) == 1 and all(kind in LEAVES for kind in kinds)
