"""A graph as MX expressions, with one vector operation for each group of like nodes.

A pass from the roots down lets each group order its members as its users want them, so that most
operands are plain slices. A pass back up builds the expressions.
"""

import heapq
from collections.abc import Sequence
from dataclasses import dataclass, field

import casadi
import numpy as np
import scipy.sparse

from regqn.expressions.external import ExternalCalls
from regqn.expressions.graph import CONSTANT, EXTERNAL, LEAVES, MASK, SUM, VARIABLE, Node
from regqn.expressions.structure import Structure
from regqn_backend.problem import Indices


@dataclass
class _Operand:
    """Nodes drawn from several groups: the i-th is at positions[i] in the stacked pieces."""

    sources: list[tuple["_Group", int]]  # a group, and which of its pieces
    positions: Indices

    def stacked(self) -> casadi.MX:
        pieces = [group.pieces[piece] for group, piece in self.sources]
        return casadi.vcat(pieces) if len(pieces) > 1 else pieces[0]

    def vector(self) -> casadi.MX:
        return _gather(self.stacked(), self.positions)


@dataclass
class _Group:
    """A frozen group feeds only conditions and steps, and is kept out of all derivatives."""

    frozen: bool
    requests: list[Indices] = field(default_factory=list)  # the nodes that each user wants
    pieces: list[casadi.MX] = field(default_factory=list)  # their values


@dataclass
class _Plan:
    group: _Group
    members: Indices
    positions: Indices  # of the requested nodes among the members
    operands: list[_Operand]


class VectorBuilder:
    """Each output gets operations of its own, so the objective does no work for the rows."""

    def __init__(
        self, structure: Structure, x: casadi.MX, p: casadi.MX, calls: ExternalCalls
    ) -> None:
        self._structure, self._x, self._p, self._calls = structure, x, p, calls
        self._groups: dict[tuple[int, bool], _Group] = {}
        self._pending: list[tuple[int, bool]] = []  # a heap of the keys of `_groups`

    def expression(self, nodes: Sequence[Node]) -> casadi.MX:
        """The values of `nodes` as a column."""
        if not nodes:
            return casadi.MX(0, 1)
        output = self._request(np.array(nodes, dtype=np.intp), frozen=False)
        plans = []
        while self._pending:
            plans.append(self._plan(self._groups.pop(heapq.heappop(self._pending))))
        for plan in reversed(plans):
            plan.group.pieces = self._pieces(plan)
        return output.vector()

    def _request(self, nodes: Indices, frozen: bool) -> _Operand:
        numbers = self._structure.groups[nodes]
        order = np.argsort(numbers, kind="stable")
        sources = []
        for part in np.split(nodes[order], np.flatnonzero(np.diff(numbers[order])) + 1):
            apart = frozen and bool(self._structure.has_derivative[part[0]])
            key = int(self._structure.groups[part[0]]), apart
            if key not in self._groups:
                self._groups[key] = _Group(apart)
                heapq.heappush(self._pending, key)
            group = self._groups[key]
            sources.append((group, len(group.requests)))
            group.requests.append(part)
        positions = np.empty_like(order)
        positions[order] = np.arange(len(order))
        return _Operand(sources, positions)

    def _plan(self, group: _Group) -> _Plan:
        structure, wanted = self._structure, np.concatenate(group.requests)
        first = wanted[0]
        operation = structure.operations[first]
        if operation in LEAVES:
            return _Plan(group, wanted, np.arange(len(wanted)), [])
        members, positions = np.unique(wanted, return_inverse=True)
        if len(members) == len(wanted):
            members, positions = wanted, np.arange(len(wanted))
        frozen = group.frozen or not structure.has_derivative[first]
        if operation in (SUM, EXTERNAL):
            nodes = structure.operands[structure.edges(members)[0]]
            distinct, repeats = np.unique(nodes, return_inverse=True)
            operand = self._request(distinct, frozen)
            operands = [_Operand(operand.sources, operand.positions[repeats])]
        else:
            operands = [
                self._request(
                    structure.operands[structure.starts[members] + place],
                    frozen or (operation == MASK and place == 0),
                )
                for place in range(structure.starts[first + 1] - structure.starts[first])
            ]
        return _Plan(group, members, positions, operands)

    def _pieces(self, plan: _Plan) -> list[casadi.MX]:
        requests, numbers = plan.group.requests, self._structure.numbers
        operation = int(self._structure.operations[plan.members[0]])
        if operation == CONSTANT:
            return [casadi.MX(casadi.DM(numbers[nodes].tolist())) for nodes in requests]
        if operation in LEAVES:
            symbol = self._x if operation == VARIABLE else self._p
            values = _gather(symbol, numbers[plan.members].astype(np.intp))
        else:
            values = _gather(casadi.densify(self._apply(operation, plan)), plan.positions)
        if len(requests) == 1:
            return [values]
        # One gather and a split: the derivative of each gather costs a pass over its whole source.
        return casadi.vertsplit(values, np.cumsum([0, *map(len, requests)]).tolist())

    def _apply(self, operation: int, plan: _Plan) -> casadi.MX:
        if operation == SUM:
            return self._sums(plan.members, plan.operands[0])
        vectors = [operand.vector() for operand in plan.operands]
        if operation == EXTERNAL:
            return self._calls.vector_function(self._structure, plan.members)(*vectors)
        return (casadi.MX.unary if len(vectors) == 1 else casadi.MX.binary)(operation, *vectors)

    def _sums(self, members: Indices, operand: _Operand) -> casadi.MX:
        """All sums of a group as one sparse matrix product."""
        edges, rows = self._structure.edges(members)
        weights, terms = self._structure.weights[edges], operand.stacked()
        if len(members) == 1:
            return casadi.dot(casadi.DM(np.bincount(operand.positions, weights).tolist()), terms)
        matrix = scipy.sparse.csc_array((weights, (rows, operand.positions)))
        matrix.sum_duplicates()  # SciPy 1.13.0 does not do so itself
        pattern = casadi.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
        return casadi.mtimes(casadi.DM(pattern, matrix.data.tolist()), terms)


def _gather(vector: casadi.MX, indices: Indices) -> casadi.MX:
    if np.array_equal(indices, np.arange(vector.numel())):
        return vector
    # CasADi converts a list ten times as fast as an array.
    return casadi.vec(vector[indices.tolist()])
