"""Pyomo expressions into a graph: without recursion, and visiting a shared node once."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any, NamedTuple

import casadi
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as pyomo_expr
from pyomo.core.expr import numeric_expr

from regqn.expressions.graph import CONSTANT, PARAMETER, VARIABLE, Graph, Node
from regqn.pyomo.external import external_call, numeric_arguments
from regqn_backend.errors import InputError


class _Rule(NamedTuple):
    build: Callable[[Graph, Any, list[Node]], Node]  # from the expression and its operands
    arguments: Callable[[Any], Sequence[Any]] = attrgetter("args")


class Walker:
    """Collects the leaves as it goes. Expressions are known by `id`, so keep them alive."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.variables: list[Any] = []
        self.parameters: list[Any] = []  # mutable Params, fixed variables and units
        self.named: dict[int, Any] = {}  # named Expressions, by id
        self._nodes: dict[int, Node] = {}
        self._rules: dict[type, _Rule | None] = dict.fromkeys(native_types)  # None for a leaf

    def node(self, root: Any) -> Node:
        graph, nodes, rules = self.graph, self._nodes, self._rules
        stack: list[tuple[Any, Any, Any, list[Node]]] = []
        expression, rule, arguments = None, _NAMED, iter((root,))
        operands: list[Node] = []
        while True:
            for argument in arguments:
                node = nodes.get(id(argument))
                if node is None:
                    try:
                        inner = rules[type(argument)]
                    except KeyError:
                        inner = rules[type(argument)] = _rule_for(argument)
                    if inner is not None:
                        if inner is _NAMED:
                            self._enter_named(argument)
                        stack.append((expression, rule, arguments, operands))
                        expression, rule, operands = argument, inner, []
                        arguments = iter(rule.arguments(argument))
                        break
                    node = nodes[id(argument)] = self._leaf(argument)
                operands.append(node)
            else:
                if not stack:
                    return operands[0]
                node = nodes[id(expression)] = rule.build(graph, expression, operands)
                expression, rule, arguments, operands = stack.pop()
                operands.append(node)

    def _enter_named(self, expression: Any) -> None:
        if id(expression) in self.named:
            raise InputError(f"Expression '{expression.name}' contains itself.")
        if expression.expr is None:
            raise InputError(f"Expression '{expression.name}' has no value. Give it one.")
        self.named[id(expression)] = expression

    def _leaf(self, leaf: Any) -> Node:
        if type(leaf) in native_numeric_types or type(leaf) is bool:
            return self.graph.leaf(CONSTANT, float(leaf))
        if type(leaf) in native_types:
            raise InputError(f"{leaf!r} is not a number.")
        if leaf.is_variable_type() and not leaf.fixed:
            if not leaf.is_numeric_type():
                raise InputError(f"The Boolean variable '{leaf.name}' is not fixed. Fix it.")
            kind, leaves = VARIABLE, self.variables
        else:
            kind, leaves = PARAMETER, self.parameters
        leaves.append(leaf)
        return self.graph.leaf(kind, len(leaves) - 1)


def _rule_for(expression: Any) -> _Rule | None:
    if not hasattr(expression, "is_expression_type"):
        raise InputError(f"{expression!r} is not a number or a Pyomo expression.")
    if not expression.is_expression_type():
        return None
    if expression.is_named_expression_type():
        return _NAMED
    for kind in type(expression).__mro__:
        if kind in _RULES:
            return _RULES[kind]
    raise InputError(f"regqn cannot evaluate a {type(expression).__name__}. Rewrite it.")


def _operation(code: int) -> _Rule:
    return _Rule(lambda graph, _, operands: graph.apply(code, operands))


def _reduction(code: int) -> _Rule:
    return _Rule(lambda graph, _, operands: graph.reduce(code, operands))


def _has_literal_coefficient(term: Any) -> bool:
    return (
        type(term) is numeric_expr.MonomialTermExpression
        and type(term.args[0]) in native_numeric_types
    )


def _linear_arguments(expression: Any) -> list[Any]:
    return [term.args[1] if _has_literal_coefficient(term) else term for term in expression.args]


def _linear(graph: Graph, expression: Any, operands: list[Node]) -> Node:
    """Literal coefficients become weights, and so entries of a sparse matrix."""
    terms = expression.args
    weights = [float(term.args[0]) if _has_literal_coefficient(term) else 1.0 for term in terms]
    return graph.sum(operands, weights)


def _comparison(graph: Graph, strict: bool, operands: list[Node]) -> Node:
    return graph.apply(casadi.OP_LT if strict else casadi.OP_LE, operands)


def _range(graph: Graph, expression: Any, operands: list[Node]) -> Node:
    sides = [_comparison(graph, expression.strict[k], operands[k : k + 2]) for k in range(2)]
    return graph.apply(casadi.OP_AND, sides)


_NAMED = _Rule(lambda graph, _, operands: operands[0], lambda named: (named.expr,))

_RULES = {
    numeric_expr.SumExpression: _Rule(lambda graph, _, operands: graph.sum(operands)),
    numeric_expr.LinearExpression: _Rule(_linear, _linear_arguments),
    numeric_expr.ProductExpression: _operation(casadi.OP_MUL),
    numeric_expr.DivisionExpression: _operation(casadi.OP_DIV),
    numeric_expr.NegationExpression: _operation(casadi.OP_NEG),
    numeric_expr.PowExpression: _Rule(lambda graph, _, operands: graph.power(operands)),
    numeric_expr.UnaryFunctionExpression: _Rule(
        lambda graph, call, operands: graph.function(call.getname(), operands)
    ),
    numeric_expr.MinExpression: _reduction(casadi.OP_FMIN),
    numeric_expr.MaxExpression: _reduction(casadi.OP_FMAX),
    numeric_expr.Expr_ifExpression: _Rule(lambda graph, _, operands: graph.select(operands)),
    numeric_expr.ExternalFunctionExpression: _Rule(
        lambda graph, call, operands: graph.external(external_call(call), operands),
        numeric_arguments,
    ),
    pyomo_expr.InequalityExpression: _Rule(
        lambda graph, test, operands: _comparison(graph, test.strict, operands)
    ),
    pyomo_expr.RangedExpression: _Rule(_range),
    pyomo_expr.EqualityExpression: _operation(casadi.OP_EQ),
    pyomo_expr.NotEqualExpression: _operation(casadi.OP_NE),
    pyomo_expr.NotExpression: _operation(casadi.OP_NOT),
    pyomo_expr.AndExpression: _reduction(casadi.OP_AND),
    pyomo_expr.OrExpression: _reduction(casadi.OP_OR),
}
