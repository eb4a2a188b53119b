"""What the parameters' present values decide, whatever the variables are.

A factor of 0 switches a term off, even one that is undefined: sqrt(w * x) has no derivative
anywhere while w is 0, yet it is simply 0. And w * log(w) is undefined at every point.
"""

import math
from collections.abc import Sequence

import casadi

from regqn.expressions.graph import (
    CONSTANT,
    EXTERNAL,
    MASK,
    PARAMETER,
    STEPS,
    SUM,
    VARIABLE,
    Graph,
    Node,
)
from regqn.expressions.scalar import evaluate
from regqn_backend.problem import Vector

# (operation, the place of an operand that is 0): the result, whatever the other operand is
_DECIDED_BY_ZERO = {
    (casadi.OP_MUL, 0): 0.0,
    (casadi.OP_MUL, 1): 0.0,
    (casadi.OP_DIV, 0): 0.0,
    (casadi.OP_POW, 0): 0.0,
    (casadi.OP_POW, 1): 1.0,
    (MASK, 0): 0.0,
}
# These may give a finite result for an infinite operand, and the first two for NaN.
_EXTREMES = (casadi.OP_FMIN, casadi.OP_FMAX)
_LIMITING = frozenset(
    getattr(casadi, f"OP_{name}") for name in ("EXP", "POW", "ATAN", "ATAN2", "TANH", "FMOD")
)
_SIGNS = {casadi.OP_ADD: (1.0, 1.0), casadi.OP_SUB: (1.0, -1.0), casadi.OP_NEG: (-1.0,)}


class Folding:
    """One pass over the graph that evaluates all that does not depend on a variable.

    Parameters beyond those that are given count as variables.
    """

    def __init__(self, graph: Graph, parameters: Vector) -> None:
        self._graph = graph
        self._values: dict[Node, float] = {}
        self._causes: dict[Node, Node] = {}  # for an undefined node, the constant to blame
        self._infinite: dict[Node, float] = {}  # ±inf, for a node that has this value everywhere
        self.drops_terms = False
        for node, operation, operands in graph.nodes():
            if operation == CONSTANT:
                self._record(node, graph.numbers[node])
            elif operation == PARAMETER and graph.numbers[node] < len(parameters):
                self._record(node, float(parameters[int(graph.numbers[node])]))
            elif operation not in (VARIABLE, PARAMETER, EXTERNAL):
                self._fold(node, operation, operands)

    def is_undefined(self, node: Node) -> bool:
        return node in self._causes

    def infinity(self, node: Node) -> float:
        """±inf if an infinite constant is added to `node`, and otherwise 0."""
        return self._infinite.get(node, 0.0)

    def blamed_parameters(self, node: Node) -> list[int]:
        """The indices of the parameters that make `node` undefined."""
        graph, reached = self._graph, {self._causes[node]}
        for candidate in range(self._causes[node], -1, -1):
            if candidate in reached:
                reached.update(graph.operands_of(candidate))
        leaves = (leaf for leaf in sorted(reached) if graph.operations[leaf] == PARAMETER)
        return [int(graph.numbers[leaf]) for leaf in leaves]

    def folded_graph(self) -> Graph:
        """A graph with the same numbering, in which every known node is a constant."""
        graph, folded = self._graph, Graph()
        folded.numbers, folded.externals = dict(graph.numbers), dict(graph.externals)
        folded.weights = {
            node: weights for node, weights in graph.weights.items() if node not in self._values
        }
        for node, operation, operands in graph.nodes():
            if node in self._values:
                folded.constant(self._values[node])
            else:
                folded.apply(operation, operands)
        return folded

    def _fold(self, node: Node, operation: int, operands: Sequence[Node]) -> None:
        if self._values.keys().isdisjoint(operands) and self._causes.keys().isdisjoint(operands):
            return
        known = [self._values.get(operand) for operand in operands]
        cause = self._inherited_cause(operation, operands)
        if operation == casadi.OP_DIV and known[1] == 0:
            cause = operands[1]
        if operation in STEPS or (operation == MASK and not known[0]):
            cause = None  # a condition may keep an undefined value out of the result
        if None not in known:
            numbers = [casadi.DM(value) for value in known]
            self._record(node, float(evaluate(casadi.DM, self._graph, node, numbers)), cause)
        elif cause is not None:
            self._causes[node] = cause
            if math.isinf(total := self._infinite_part(node, operands, known)):
                self._infinite[node] = total
        elif 0 in known and (decided := (operation, known.index(0))) in _DECIDED_BY_ZERO:
            self._values[node] = _DECIDED_BY_ZERO[decided]
            self.drops_terms = True

    def _inherited_cause(self, operation: int, operands: Sequence[Node]) -> Node | None:
        for place, operand in enumerate(operands):
            if operand not in self._causes:
                continue
            cause = self._causes[operand]
            is_limiting = operation in _LIMITING or (operation, place) == (casadi.OP_DIV, 1)
            may_be_finite = is_limiting and not math.isnan(self._values[cause])
            if not (may_be_finite or operation in _EXTREMES):
                return cause
        return None

    def _infinite_part(
        self, node: Node, operands: Sequence[Node], known: Sequence[float | None]
    ) -> float:
        """The sum of the infinite terms, if `node` is linear in its unknown operands."""
        operation, first, last = self._graph.operations[node], known[0], known[-1]
        weights: Sequence[float]
        if operation == SUM:
            weights = self._graph.weights.get(node) or [1.0] * len(operands)
        elif operation == casadi.OP_MUL and math.isfinite(factor := first or last or math.nan):
            weights = (0.0, factor) if first else (factor, 0.0)
        elif operation == casadi.OP_DIV and last and math.isfinite(last):
            weights = (last, 0.0)  # only its sign counts
        elif operation in _SIGNS:
            weights = _SIGNS[operation]
        else:
            return math.nan
        terms = zip(operands, weights, strict=True)
        undefined = ((each, weight) for each, weight in terms if each in self._causes)
        return sum(weight * self._infinite.get(each, math.nan) for each, weight in undefined)

    def _record(self, node: Node, value: float, cause: Node | None = None) -> None:
        self._values[node] = value
        if not math.isfinite(value):
            self._causes[node] = node if cause is None else cause
        if math.isinf(value):
            self._infinite[node] = value
