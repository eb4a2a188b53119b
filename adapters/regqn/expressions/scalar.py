"""A graph as SX expressions, one operation at a time: the best form for small or deep models."""

from collections.abc import Sequence
from typing import Any

import casadi

from regqn.expressions.graph import CONSTANT, PARAMETER, SUM, VARIABLE, Graph, Node
from regqn_backend.problem import Mask


def scalar_expressions(
    graph: Graph, used: Mask, outputs: Sequence[Sequence[Node]], x: casadi.SX, p: casadi.SX
) -> list[casadi.SX]:
    """A column for each list of nodes in `outputs`."""
    symbols = {VARIABLE: x.elements(), PARAMETER: p.elements()}
    values: list[Any] = [None] * len(graph)
    for node in used.nonzero()[0].tolist():
        operation = graph.operations[node]
        if operation == CONSTANT:
            values[node] = casadi.SX(graph.numbers[node])
        elif operation in symbols:
            values[node] = symbols[operation][int(graph.numbers[node])]
        else:
            operands = [values[operand] for operand in graph.operands_of(node)]
            values[node] = evaluate(casadi.SX, graph, node, operands)
    return [casadi.SX(casadi.vcat([values[node] for node in nodes])) for nodes in outputs]


def evaluate(kind: Any, graph: Graph, node: Node, operands: Sequence[Any]) -> Any:
    """The operation of `node` on scalars of the type `kind`, which is SX or DM."""
    # These entry points skip the overload resolution that makes `a * b` six times as slow.
    operation = graph.operations[node]
    if operation != SUM:
        return (kind.unary if len(operands) == 1 else kind.binary)(operation, *operands)
    total, weights = kind(0.0), graph.weights.get(node) or [1.0] * len(operands)
    for operand, weight in zip(operands, weights, strict=True):
        term = operand if weight == 1 else kind.binary(casadi.OP_MUL, kind(weight), operand)
        total = kind.binary(casadi.OP_ADD, total, term)
    return total
