"""A Pyomo `Complementarity`, as it is written or after the transformation mpec.nl."""

import math
from typing import Any, NamedTuple

import casadi
from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.expr import EqualityExpression, InequalityExpression, RangedExpression

from regqn.expressions.complementarity import Condition
from regqn.expressions.graph import Node
from regqn.pyomo.walker import Walker
from regqn_backend.errors import InputError


class _Side(NamedTuple):
    lower: Node | None
    body: Node
    upper: Node | None = None
    is_equality: bool = False  # body = 0


def is_marked(constraint: Any) -> bool:
    """Whether mpec.nl made this row to stand for its block's condition. Its bounds are void."""
    return hasattr(constraint, "_complementarity")


def written_sides(block: Any) -> tuple[Any, Any]:
    """mpec.nl keeps them, whereas the row names its variable by an `id`, which no copy keeps."""
    sides = getattr(block, "_args", None)
    if sides is None:
        raise InputError(f"'{block.name}' has no complementarity condition. Give it one.")
    return sides


def read_condition(walker: Walker, block: Any, index: int) -> Condition:
    """Pyomo's forms: two inequalities, a range and an expression, or an equality and anything."""
    sides = [_side(walker, each) for each in written_sides(block)]
    first, second = sorted(sides, key=lambda side: (not side.is_equality, -_bounds(side)))

    def name() -> str:
        return block.name

    if first.is_equality:
        return Condition(first.body, None, None, first.body, name, index)
    if _bounds(first) + _bounds(second) != 2:
        raise InputError(
            "A complementarity condition needs exactly two finite bounds, as in"
            " complements(x >= 0, y >= 0) or complements(inequality(0, x, 1), y)."
        )
    if not _bounds(second):
        return Condition(first.body, first.lower, first.upper, second.body, name, index)
    assert second.lower is not None
    function = walker.graph.apply(casadi.OP_SUB, (second.body, second.lower))
    return Condition(first.body, first.lower, None, function, name, index)


def _side(walker: Walker, expression: Any) -> _Side:
    """An inequality becomes lower ≤ body, whichever of its sides holds the variables."""
    if isinstance(expression, bool):
        raise InputError(f"One side is always {expression}. Write it with a variable.")
    if isinstance(expression, EqualityExpression):
        difference = walker.graph.apply(casadi.OP_SUB, [*map(walker.node, expression.args)])
        return _Side(None, difference, is_equality=True)
    if not isinstance(expression, InequalityExpression | RangedExpression):
        return _Side(None, walker.node(expression))
    lower, body, upper = (
        None if _is_absent(each) else walker.node(each) for each in (*expression.args, None)[:3]
    )
    if body is None:  # as in x <= inf
        lower, body = None, lower
    if body is None:
        raise InputError("One side has no expression.")
    return _Side(body, upper) if lower is None and upper is not None else _Side(lower, body, upper)


def _is_absent(bound: Any) -> bool:
    return bound is None or (type(bound) in native_numeric_types and abs(bound) == math.inf)


def _bounds(side: _Side) -> int:
    return (side.lower is not None) + (side.upper is not None)
