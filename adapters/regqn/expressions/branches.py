"""Keeps the untaken branch of a conditional out of the gradient.

Both branches are evaluated, and a mask drops the value of one. In reverse mode that branch gets a
zero seed, which its undefined derivatives would turn into NaN. So a second mask goes on every edge
by which a branch reads from outside itself.
"""

from collections.abc import Sequence

import casadi

from regqn.expressions.graph import EXTERNAL, MASK, VARIABLE, Graph, Node
from regqn_backend.problem import Mask

_ALWAYS = -1


def protect_branches(graph: Graph, roots: Sequence[Node], has_derivative: Mask) -> list[Node]:
    """Roots with the same values and safe gradients. The nodes they need are added to `graph`."""
    needed, conditions = _conditions(graph, roots, has_derivative.tolist())
    # Conditions read the original nodes, so no mask comes to depend on itself.
    protected: dict[Node, Node] = {}
    for node in sorted(conditions):
        originals = graph.operands_of(node)
        operands = list(originals)
        for place, condition in conditions[node].items():
            original = originals[place]
            operands[place] = protected.get(original, original)
            if condition != needed[original]:
                operands[place] = graph.apply(MASK, (condition, operands[place]))
        if graph.operations[node] == EXTERNAL and needed[node] != _ALWAYS:
            operands[0] = needed[node]
        if graph.operations[node] == MASK and needed[node] != _ALWAYS and conditions[node]:
            protected[node] = _split_mask(graph, needed[node], *operands)
        elif operands != originals:
            protected[node] = graph.copy(node, operands)
    return [protected.get(root, root) for root in roots]


def _split_mask(graph: Graph, outer: Node, test: Node, value: Node) -> Node:
    """A mask inside a branch, as the sum of its two cases: that branch is taken, or it is not.

    The seed that reaches `value` is then a sum. Were it a mask of a mask, CasADi would move each
    factor through them all, and nested conditionals would cost the square of their depth.
    """
    cases = outer, graph.apply(casadi.OP_NOT, (outer,))
    tests = [graph.apply(casadi.OP_AND, (case, test)) for case in cases]
    return graph.sum([graph.apply(MASK, (each, value)) for each in tests])


def _conditions(
    graph: Graph, roots: Sequence[Node], has_derivative: list[bool]
) -> tuple[dict[Node, Node], dict[Node, dict[int, Node]]]:
    """When each node's derivative counts, and by place when that of each of its edges does."""
    uses = {root: {_ALWAYS} for root in roots}  # the conditions of the edges into each node
    needed: dict[Node, Node] = {}
    conditions: dict[Node, dict[int, Node]] = {}
    for node in reversed(range(len(graph))):
        if node not in uses:
            continue
        alternatives, operands = uses.pop(node), graph.operands_of(node)
        is_always = _ALWAYS in alternatives or graph.operations[node] == VARIABLE
        condition = _ALWAYS if is_always else graph.reduce(casadi.OP_OR, sorted(alternatives))
        needed[node] = condition
        places = range(len(operands))
        if graph.operations[node] == MASK:
            test, places = operands[0], places[1:]
            nested = condition != _ALWAYS
            condition = graph.apply(casadi.OP_AND, (condition, test)) if nested else test
        conditions[node] = {place: condition for place in places if has_derivative[operands[place]]}
        for place in conditions[node]:
            uses.setdefault(operands[place], set()).add(condition)
    return needed, conditions
