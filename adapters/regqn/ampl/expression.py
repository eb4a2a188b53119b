"""An expression of an .nl file, in prefix notation, into a graph. Any depth works."""

from collections.abc import Callable
from typing import NamedTuple

import casadi

from regqn.ampl.source import Source
from regqn.expressions.graph import VARIABLE, Graph, Node

_NUMBER_LAYOUTS = {"n": "d", "s": "h", "l": "i"}


class _Operator(NamedTuple):
    arity: int | None  # None if the next line gives it
    build: Callable[[Graph, list[Node]], Node]


class Variables(dict[int, Node]):
    """The nodes of the variables and the defined variables. A leaf is made at its first use."""

    def __init__(self, source: Source, graph: Graph, count: int, defined: int) -> None:
        self._source, self._graph, self._count = source, graph, count
        self.limit = count + defined

    def __missing__(self, index: int) -> Node:
        if index >= self._count:
            raise self._source.error(
                f"the defined variable v{index} is used before its definition."
            )
        node = self[index] = self._graph.leaf(VARIABLE, index)
        return node


def read_expression(source: Source, graph: Graph, variables: Variables) -> Node:
    waiting: list[tuple[_Operator, int, list[Node]]] = []
    while True:
        kind = source.letter("an expression")
        if kind == "o":
            operator, arity = _read_operator(source)
            operands: list[Node] = []
            if operator is _IF and waiting and _lacks_only_its_else(*waiting[-1]):
                operands = waiting.pop()[2]
            waiting.append((operator, len(operands) + arity, operands))
            continue
        if kind == "v":
            (index,) = source.fields("i", "a variable")
            node = variables[source.integer(index, "a variable", variables.limit)]
        elif kind in _NUMBER_LAYOUTS:
            (number,) = source.fields(_NUMBER_LAYOUTS[kind], "a number")
            node = graph.constant(source.number(number))
        else:
            raise source.unexpected_letter("an operator, a variable or a number")
        while waiting:
            operator, arity, operands = waiting[-1]
            operands.append(node)
            if len(operands) < arity:
                break
            waiting.pop()
            node = operator.build(graph, operands)
        else:
            return node


def _lacks_only_its_else(operator: _Operator, arity: int, operands: list[Node]) -> bool:
    return operator is _IF and len(operands) == arity - 1


def _read_operator(source: Source) -> tuple[_Operator, int]:
    code = source.integer(source.fields("i", "an operator")[0], "an operator")
    if code not in _OPERATORS:
        what = _REFUSED.get(code, "unknown, or is not a function of real numbers")
        raise source.error(f"regqn cannot handle the operator o{code}, which is {what}.")
    operator = _OPERATORS[code]
    arity = operator.arity or source.length(
        source.record("i", "a number of operands")[0], "operands"
    )
    if not arity:
        raise source.error("an operator needs at least one operand.")
    return operator, arity


def _plain(arity: int, code: int) -> _Operator:
    return _Operator(arity, lambda graph, operands: graph.apply(code, operands))


def _reversed(code: int) -> _Operator:
    return _Operator(2, lambda graph, operands: graph.apply(code, operands[::-1]))


def _reduction(code: int) -> _Operator:
    return _Operator(None, lambda graph, operands: graph.reduce(code, operands))


def _function(name: str) -> _Operator:
    return _Operator(1, lambda graph, operands: graph.function(name, operands))


def _less(graph: Graph, operands: list[Node]) -> Node:
    return graph.apply(casadi.OP_FMAX, (graph.apply(casadi.OP_SUB, operands), graph.constant(0.0)))


def _equivalent(graph: Graph, operands: list[Node]) -> Node:
    return graph.apply(casadi.OP_EQ, [graph.apply(casadi.OP_NOT, (each,)) for each in operands])


_IF = _Operator(3, Graph.select)

_FUNCTIONS = {
    13: "floor",
    14: "ceil",
    15: "abs",
    37: "tanh",
    38: "tan",
    39: "sqrt",
    40: "sinh",
    41: "sin",
    42: "log10",
    43: "log",
    44: "exp",
    45: "cosh",
    46: "cos",
    47: "atanh",
    49: "atan",
    50: "asinh",
    51: "asin",
    52: "acosh",
    53: "acos",
}

_OPERATORS = {
    0: _plain(2, casadi.OP_ADD),
    1: _plain(2, casadi.OP_SUB),
    2: _plain(2, casadi.OP_MUL),
    3: _plain(2, casadi.OP_DIV),
    4: _plain(2, casadi.OP_FMOD),
    5: _Operator(2, Graph.power),
    6: _Operator(2, _less),
    11: _reduction(casadi.OP_FMIN),
    12: _reduction(casadi.OP_FMAX),
    16: _plain(1, casadi.OP_NEG),
    20: _plain(2, casadi.OP_OR),
    21: _plain(2, casadi.OP_AND),
    22: _plain(2, casadi.OP_LT),
    23: _plain(2, casadi.OP_LE),
    24: _plain(2, casadi.OP_EQ),
    28: _reversed(casadi.OP_LE),
    29: _reversed(casadi.OP_LT),
    30: _plain(2, casadi.OP_NE),
    34: _plain(1, casadi.OP_NOT),
    35: _IF,
    48: _plain(2, casadi.OP_ATAN2),
    54: _Operator(None, Graph.sum),
    70: _reduction(casadi.OP_AND),
    71: _reduction(casadi.OP_OR),
    72: _IF,
    73: _Operator(2, _equivalent),
} | {code: _function(name) for code, name in _FUNCTIONS.items()}

_REFUSED = {
    55: "div",
    56: "precision",
    57: "round",
    58: "trunc",
    64: "a piecewise-linear term",
}
