"""A model's expressions as one flat graph, which needs no recursion to build or to read."""

from collections.abc import Iterator, Sequence
from typing import Protocol, TypeAlias

import casadi

Node: TypeAlias = int

# An operation is one of these, or CasADi's code for a function of one or two scalars.
CONSTANT, VARIABLE, PARAMETER, SUM, EXTERNAL = range(-5, 0)
LEAVES = (CONSTANT, VARIABLE, PARAMETER)
MASK = casadi.OP_IF_ELSE_ZERO  # (condition, value): exactly 0 where the condition is, NaN or not

FUNCTIONS = {
    name: getattr(casadi, f"OP_{name.upper()}")
    for name in (
        *("exp", "log", "sqrt", "floor", "ceil"),
        *("sin", "cos", "tan", "asin", "acos", "atan"),
        *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh"),
    )
} | {"abs": casadi.OP_FABS}

# Piecewise constant, so no derivative passes through them.
STEPS = frozenset(
    getattr(casadi, f"OP_{name}")
    for name in ("FLOOR", "CEIL", "LT", "LE", "EQ", "NE", "NOT", "AND", "OR")
)

_LOG10_OF_E = 0.4342944819032518


class External(Protocol):
    """A function of scalars that only Python can evaluate."""

    failure: str  # why it last gave NaN, if it said so

    def value(self, arguments: list[float]) -> float: ...

    def gradient(self, arguments: list[float], varies: list[bool]) -> Sequence[float]:
        """Only the entries of the arguments that vary are used."""


class Graph:
    """Nodes are numbered as they are made, so each comes after its operands.

    A node is no object: a million of them give the garbage collector nothing to visit.
    """

    def __init__(self) -> None:
        self.operations: list[int] = []
        self.starts = [0]  # node k owns the edges from starts[k] to starts[k + 1]
        self.operands: list[Node] = []  # by edge
        self.numbers: dict[Node, float] = {}  # a constant's value, or another leaf's index
        self.weights: dict[Node, Sequence[float]] = {}  # for the sums that have any
        self.externals: dict[Node, External] = {}

    def __len__(self) -> int:
        return len(self.operations)

    def leaf(self, kind: int, number: float) -> Node:
        """A constant with this value, or the variable or parameter with this index."""
        node = len(self.operations)
        self.operations.append(kind)
        self.starts.append(self.starts[-1])
        self.numbers[node] = number
        return node

    def constant(self, value: float) -> Node:
        return self.leaf(CONSTANT, value)

    def apply(self, operation: int, operands: Sequence[Node]) -> Node:
        self.operations.append(operation)
        self.operands += operands
        self.starts.append(len(self.operands))
        return len(self.operations) - 1

    def copy(self, node: Node, operands: Sequence[Node]) -> Node:
        """The operation of `node` on other operands."""
        made = self.apply(self.operations[node], operands)
        if node in self.weights:
            self.weights[made] = self.weights[node]
        if node in self.externals:
            self.externals[made] = self.externals[node]
        return made

    def sum(self, operands: Sequence[Node], weights: Sequence[float] | None = None) -> Node:
        if weights is not None and not all(weights):
            operands = [node for node, weight in zip(operands, weights, strict=True) if weight]
            weights = [weight for weight in weights if weight]
        if not operands:
            return self.constant(0.0)
        if weights is None and len(operands) == 2:
            return self.apply(casadi.OP_ADD, operands)
        node = self.apply(SUM, operands)
        if weights is not None:
            self.weights[node] = weights
        return node

    def power(self, operands: Sequence[Node]) -> Node:
        """The common exponents become operations several times cheaper than `pow`."""
        base, exponent = operands
        known = self.numbers[exponent] if self.operations[exponent] == CONSTANT else None
        if known == 2:
            return self.apply(casadi.OP_SQ, (base,))
        if known == 0:
            return self.constant(1.0)
        if known == 1:
            return base
        if known == 0.5:
            return self.apply(casadi.OP_SQRT, (base,))
        if known not in (3, 4):
            return self.apply(casadi.OP_POW, operands)
        square = self.apply(casadi.OP_SQ, (base,))
        if known == 3:
            return self.apply(casadi.OP_MUL, (square, base))
        return self.apply(casadi.OP_SQ, (square,))

    def function(self, name: str, operands: Sequence[Node]) -> Node:
        """An intrinsic function of one operand, by its usual name."""
        if name == "log10":
            return self.sum([self.apply(casadi.OP_LOG, operands)], [_LOG10_OF_E])
        return self.apply(FUNCTIONS[name], operands)

    def reduce(self, operation: int, operands: Sequence[Node]) -> Node:
        """An associative operation on one or more operands, as a tree of least depth."""
        while len(operands) > 2:
            pairs = range(0, len(operands), 2)
            operands = [self.reduce(operation, operands[first : first + 2]) for first in pairs]
        return self.apply(operation, operands) if len(operands) == 2 else operands[0]

    def select(self, operands: Sequence[Node]) -> Node:
        """Conditions and values in turn, then a default: the value of the first that is not 0.

        A chain of else-ifs is thus one sum, whose terms can share vector operations.
        """
        first, *later = conditions = operands[:-1:2]
        all_failed = self._running_and([self.apply(casadi.OP_NOT, (each,)) for each in conditions])
        chosen = [self.apply(casadi.OP_AND, pair) for pair in zip(all_failed, later, strict=False)]
        cases = zip((first, *chosen, all_failed[-1]), (*operands[1::2], operands[-1]), strict=True)
        return self.sum([self.apply(MASK, case) for case in cases])

    def _running_and(self, nodes: list[Node]) -> list[Node]:
        """Of the first one, the first two and so on, at logarithmic depth (Brent and Kung)."""
        running = list(nodes)
        if len(nodes) > 1:
            pairs = zip(nodes[::2], nodes[1::2], strict=False)
            running[1::2] = self._running_and([self.apply(casadi.OP_AND, pair) for pair in pairs])
            pairs = zip(running[1::2], nodes[2::2], strict=False)
            running[2::2] = [self.apply(casadi.OP_AND, pair) for pair in pairs]
        return running

    def external(self, function: External, operands: Sequence[Node]) -> Node:
        """A call. Its first operand is a switch, which `protect_branches` may turn off."""
        node = self.apply(EXTERNAL, (self.constant(1.0), *operands))
        self.externals[node] = function
        return node

    def operands_of(self, node: Node) -> list[Node]:
        return self.operands[self.starts[node] : self.starts[node + 1]]

    def nodes(self) -> Iterator[tuple[Node, int, list[Node]]]:
        """Each node made so far, with its operation and its operands."""
        for node in range(len(self)):
            yield node, self.operations[node], self.operands_of(node)
