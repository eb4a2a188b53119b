"""Pyomo expressions into a graph: without recursion, and visiting a shared node once."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeAlias

import casadi
from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core import expr as pyomo_expr
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr

from regqn.expressions.graph import CONSTANT, PARAMETER, VARIABLE, Graph, Node
from regqn.pyomo.external import external_call, numeric_arguments
from regqn_backend.errors import InputError

# The code of one operation, or else a function (graph, expression, operands) -> node. Then what
# lists the arguments, if they are not the expression's own. A plain tuple unpacks fastest.
_Rule: TypeAlias = tuple[Any, Any, Callable[[Any], Sequence[Any]] | None]

_MONOMIAL = numeric_expr.MonomialTermExpression


class Walker:
    """Collects the leaves as it goes. Expressions are known by `id`, so keep them alive."""

    def __init__(self) -> None:
        self.graph = Graph()
        self.variables: list[Any] = []
        self.parameters: list[Any] = []  # mutable Params, fixed variables and units
        self.named: dict[int, Any] = {}  # named Expressions, by id
        self._nodes: dict[int, Node] = {}  # by address
        self._rules: dict[type, _Rule | None] = dict.fromkeys(native_types)  # None for a leaf
        self._rules[numeric_expr.Expr_ifExpression] = _built(_select, partial(_cases, set()))

    def node(self, root: Any) -> Node:
        found: list[Node] = []
        self.walk((root,), found)
        return found[0]

    def walk(self, roots: Iterable[Any], found: list[Node]) -> None:
        """Appends each root's node, so that after an error the length tells which one it was in.

        This loop is most of a translation's time, so the usual operations make no call.
        """
        graph, nodes, rules, variables = self.graph, self._nodes, self._rules, self.variables
        operations, edges, starts = graph.operations, graph.operands, graph.starts
        numbers, known = graph.numbers, nodes.get
        stack: list[tuple[Any, ...]] = []
        key, expression, operation, build, arguments = 0, None, None, _first, iter(roots)
        operands = found
        while True:
            for argument in arguments:
                # Addresses are multiples of 16, and would collide in the dictionary unshifted.
                if (node := known(address := id(argument) >> 4)) is not None:
                    operands.append(node)
                    continue
                try:
                    rule = rules[kind := type(argument)]
                except KeyError:
                    rule = rules[kind] = _rule_for(argument)
                if rule is None:
                    node = len(operations)
                    if kind is VarData and not argument.fixed:  # both as in Graph.leaf
                        operations.append(VARIABLE)
                        starts.append(len(edges))
                        numbers[node] = len(variables)
                        variables.append(argument)
                    elif kind is float:
                        operations.append(CONSTANT)
                        starts.append(len(edges))
                        numbers[node] = argument
                    else:
                        self._leaf(argument)
                    nodes[address] = node
                    operands.append(node)
                    continue
                if rule[2] is None:
                    inner = argument.args
                elif rule is _LINEAR and (node := self._plain_linear(argument)) is not None:
                    nodes[address] = node
                    operands.append(node)
                    continue
                else:
                    if rule is _NAMED:
                        self._enter_named(argument)
                    inner = rule[2](argument)
                if rule is _SUM and len(inner) == 2:
                    rule = _ADDITION
                elif rule is _POWER and type(inner[1]) is int and inner[1] == 2:
                    rule, inner = _SQUARE, inner[:1]
                if (rule is _SQUARE or rule is _NEGATION) and (base := id(inner[0]) >> 4) in nodes:
                    # To repeat so cheap an operation costs less than to remember it.
                    operands.append(len(operations))
                    operations.append(rule[0])
                    edges.append(nodes[base])
                    starts.append(len(edges))
                    continue
                stack.append((key, expression, operation, build, arguments, operands))
                key, expression, arguments = address, argument, iter(inner)
                operation, build, _ = rule
                operands = []
                break
            else:
                if operation is not None:  # as in Graph.apply
                    node = len(operations)
                    operations.append(operation)
                    edges += operands
                    starts.append(len(edges))
                elif stack:
                    node = build(graph, expression, operands)
                else:
                    return
                nodes[key] = node
                key, expression, operation, build, arguments, operands = stack.pop()
                operands.append(node)

    def _plain_linear(self, expression: Any) -> Node | None:
        """A linear expression in one pass, if all its terms are leaves with literal factors."""
        nodes, operands, weights = self._nodes, [], []
        for term in expression.args:
            weight = 1.0
            if type(term) is _MONOMIAL:
                weight, term = term.args
                if type(weight) not in native_numeric_types or not weight:
                    return None
            if (node := nodes.get(address := id(term) >> 4)) is None:
                if self._rules.get(type(term), _LINEAR) is not None:
                    return None
                node = nodes[address] = self._leaf(term)
            operands.append(node)
            weights.append(float(weight))
        return self.graph.sum(operands, tuple(weights))

    def names_of_parts(self) -> Callable[[Node], str]:
        """Names a node after the first named Expression that holds it, if there is one."""
        graph = self.graph
        named = [(self._nodes[key >> 4], each) for key, each in self.named.items()]

        def name(part: Node) -> str:
            holders, examined = {part}, part
            for node, expression in sorted(named, key=lambda pair: pair[0]):
                for between in range(examined + 1, node + 1):
                    if not holders.isdisjoint(graph.operands_of(between)):
                        holders.add(between)
                examined = max(examined, node)
                if node in holders:
                    return (
                        expression.name if node == part else f"a shared part of {expression.name}"
                    )
            return ""

        return name

    def _enter_named(self, expression: Any) -> None:
        if id(expression) in self.named:
            raise InputError(f"Expression '{expression.name}' contains itself.")
        if expression.expr is None:
            raise InputError(f"Expression '{expression.name}' has no value. Give it one.")
        self.named[id(expression)] = expression

    def _leaf(self, leaf: Any) -> Node:
        if type(leaf) is VarData and not leaf.fixed:  # the usual case, spared the questions below
            self.variables.append(leaf)
            return self.graph.leaf(VARIABLE, len(self.variables) - 1)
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
    return code, None, None


def _built(
    build: Callable[[Graph, Any, list[Node]], Node],
    arguments: Callable[[Any], Sequence[Any]] | None = None,
) -> _Rule:
    return None, build, arguments


def _reduction(code: int) -> _Rule:
    return _built(lambda graph, _, operands: graph.reduce(code, operands))


def _has_literal_coefficient(term: Any) -> bool:
    return type(term) is _MONOMIAL and type(term.args[0]) in native_numeric_types


def _linear_arguments(expression: Any) -> list[Any]:
    return [term.args[1] if _has_literal_coefficient(term) else term for term in expression.args]


def _linear(graph: Graph, expression: Any, operands: list[Node]) -> Node:
    """Literal coefficients become weights, and so entries of a sparse matrix."""
    terms = expression.args
    weights = [float(term.args[0]) if _has_literal_coefficient(term) else 1.0 for term in terms]
    return graph.sum(operands, weights)


def _cases(joined: set[int], expression: Any) -> list[Any]:
    """The arguments of a chain of else-ifs. Each link joins one chain, however many share it."""
    cases = list(expression.args)
    while type(cases[-1]) is numeric_expr.Expr_ifExpression and id(cases[-1]) not in joined:
        joined.add(id(cases[-1]))
        cases += cases.pop().args
    return cases


def _select(graph: Graph, expression: Any, operands: list[Node]) -> Node:
    return graph.select(operands)


def _comparison(graph: Graph, strict: bool, operands: list[Node]) -> Node:
    return graph.apply(casadi.OP_LT if strict else casadi.OP_LE, operands)


def _range(graph: Graph, expression: Any, operands: list[Node]) -> Node:
    sides = [_comparison(graph, expression.strict[k], operands[k : k + 2]) for k in range(2)]
    return graph.apply(casadi.OP_AND, sides)


def _first(graph: Graph, expression: Any, operands: list[Node]) -> Node:
    return operands[0]


_ADDITION, _SQUARE, _NEGATION = map(_operation, (casadi.OP_ADD, casadi.OP_SQ, casadi.OP_NEG))
_NAMED = _built(_first, lambda named: (named.expr,))
_LINEAR = _built(_linear, _linear_arguments)
_SUM = _built(lambda graph, _, operands: graph.sum(operands))
_POWER = _built(lambda graph, _, operands: graph.power(operands))

_RULES = {
    numeric_expr.SumExpression: _SUM,
    numeric_expr.LinearExpression: _LINEAR,
    numeric_expr.ProductExpression: _operation(casadi.OP_MUL),
    numeric_expr.DivisionExpression: _operation(casadi.OP_DIV),
    numeric_expr.NegationExpression: _NEGATION,
    numeric_expr.PowExpression: _POWER,
    numeric_expr.UnaryFunctionExpression: _built(
        lambda graph, call, operands: graph.function(call.getname(), operands)
    ),
    numeric_expr.MinExpression: _reduction(casadi.OP_FMIN),
    numeric_expr.MaxExpression: _reduction(casadi.OP_FMAX),
    numeric_expr.Expr_ifExpression: _built(_select),
    numeric_expr.ExternalFunctionExpression: _built(
        lambda graph, call, operands: graph.external(external_call(call), operands),
        numeric_arguments,
    ),
    pyomo_expr.InequalityExpression: _built(
        lambda graph, test, operands: _comparison(graph, test.strict, operands)
    ),
    pyomo_expr.RangedExpression: _built(_range),
    pyomo_expr.EqualityExpression: _operation(casadi.OP_EQ),
    pyomo_expr.NotEqualExpression: _operation(casadi.OP_NE),
    pyomo_expr.NotExpression: _operation(casadi.OP_NOT),
    pyomo_expr.AndExpression: _reduction(casadi.OP_AND),
    pyomo_expr.OrExpression: _reduction(casadi.OP_OR),
}
