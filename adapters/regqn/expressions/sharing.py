"""Finds the wide expressions that many rows share, such as a total or a mean.

One of n variables in m rows puts n m entries into the Jacobian. With a variable and a defining row
of its own, it puts in n + m.
"""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import casadi
import numpy as np
from scipy.sparse.csgraph import breadth_first_order

from regqn.expressions.graph import CONSTANT, EXTERNAL, MASK, STEPS, SUM, VARIABLE, Node
from regqn.expressions.structure import Structure, forest_tops, network_of
from regqn_backend.problem import Indices, Mask

MANY = 32  # an expression counts if it has more variables than this, and is in more rows
FILL = 8  # Jacobian entries for each edge of those rows' expressions, above which it pays
FEW_ENTRIES = 10_000  # which cost less than the further iterations that a new variable may need
_SAMPLED_ROWS = 16

# By operation, the place of the operand for which it may be undefined.
_RESTRICTED = {
    **{
        getattr(casadi, f"OP_{name}"): 0
        for name in ("LOG", "SQRT", "POW", "ASIN", "ACOS", "ACOSH", "ATANH")
    },
    casadi.OP_DIV: 1,
    casadi.OP_FMOD: 1,
}
_PRODUCTS = (casadi.OP_MUL, casadi.OP_DIV, casadi.OP_POW)  # which a 0 may decide


class Shared(NamedTuple):
    node: Node
    row: int  # one of those that share it


def wide_shared(structure: Structure, roots: Sequence[Node]) -> list[Shared]:
    """The first root is the objective, and the others are the rows.

    The innermost wide expression is chosen. That is usually a sum, whose Hessian is as sparse as
    its terms', whereas that of a function of the sum is full.
    """
    if len(roots) - 1 <= MANY:
        return []
    owners, operands, varies = structure.owners, structure.operands, structure.has_derivative
    is_live = structure.used[owners] & varies[owners] & varies[operands]
    owners, operands, size = owners[is_live], operands[is_live], len(varies)
    is_variable = structure.operations == VARIABLE
    uses = np.bincount(np.append(operands, roots), minlength=size)
    is_top = (uses > 1) & varies & ~is_variable
    if not is_top.any():
        return []

    # Each other node has one user, so the sets are formed for these alone.
    is_top |= (structure.operations == SUM) & (np.bincount(owners, minlength=size) > MANY)
    is_inner = ~(is_top | is_variable)[operands]
    tops, _ = forest_tops(size, owners[is_inner], operands[is_inner])
    owners, operands = tops[owners[~is_inner]], operands[~is_inner]
    order = np.argsort(owners, kind="stable")
    owners, operands = owners[order], operands[order]
    between = is_top[operands]
    rows = _rows_of_busy_nodes(roots[1:], owners[between], operands[between])
    is_busy = np.isin(owners, list(rows))
    if len(np.unique(operands[is_busy & ~between])) <= MANY:
        return []
    chosen = _wide(owners[is_busy], operands[is_busy], rows, _may_stand_alone(structure, roots))
    return chosen if chosen and _fills_the_jacobian(structure, roots[1:], chosen) else []


def _rows_of_busy_nodes(
    rows: Sequence[Node], owners: Indices, operands: Indices
) -> dict[Node, int]:
    """For each node that is in many rows, one of them. The edges are sorted by their owners."""
    users: dict[Node, set[int]] = {}
    for row, node in enumerate(rows):
        users.setdefault(node, set()).add(row)
    for owner, operand in zip(owners[::-1].tolist(), operands[::-1].tolist(), strict=True):
        if owner in users and len(known := users.setdefault(operand, set())) <= MANY:
            known.update(islice(users[owner], MANY + 1))
    return {node: min(known) for node, known in users.items() if len(known) > MANY}


def _wide(owners: Indices, operands: Indices, rows: dict[Node, int], allowed: Mask) -> list[Shared]:
    """From the leaves up. A chosen node is one variable to those above it."""
    nodes, starts = np.unique(owners, return_index=True)
    variables: dict[Node, set[Node]] = {}
    chosen = []
    for node, parts in zip(nodes.tolist(), np.split(operands, starts[1:]), strict=True):
        found: set[Node] = set()
        for part in parts.tolist():
            found.update(islice(variables.get(part, (part,)), MANY + 1))
            if len(found) > MANY:
                break
        if len(found) > MANY and allowed[node]:
            chosen.append(Shared(node, rows[node]))
        else:
            variables[node] = found
    return chosen


def _may_stand_alone(structure: Structure, roots: Sequence[Node]) -> Mask:
    """A defining row is always evaluated, and so must not hold what may be undefined while a
    condition or a factor of 0 switches it off.
    """
    operations, owners, operands = structure.operations, structure.owners, structure.operands
    is_literal = (operations == CONSTANT) & (structure.numbers != 0)
    is_restricted = operations == EXTERNAL
    for operation, place in _RESTRICTED.items():
        nodes = np.flatnonzero(operations == operation)
        is_restricted[nodes] = ~is_literal[operands[structure.starts[nodes] + place]]
    may_be_undefined = structure.reached(np.flatnonzero(is_restricted), operands, owners)

    is_switch = np.isin(operations, [MASK, *STEPS])
    may_be_zero = ~(structure.has_derivative | is_literal)[operands]
    is_switch[owners[may_be_zero & np.isin(operations, _PRODUCTS)[owners]]] = True
    is_open = ~is_switch[owners]
    is_needed = structure.reached(np.array(roots), owners[is_open], operands[is_open])
    return is_needed | ~may_be_undefined


def _fills_the_jacobian(structure: Structure, rows: Sequence[Node], chosen: list[Shared]) -> bool:
    """Counts the entries in a sample of the rows that share those nodes."""
    owners, operands, varies = structure.owners, structure.operands, structure.has_derivative
    owners, operands = owners[varies[owners]], operands[varies[owners]]
    holds_one = structure.reached(np.array([each.node for each in chosen]), operands, owners)
    sharing = np.array(rows)[holds_one[list(rows)]]
    edges = np.count_nonzero(structure.reached(sharing, owners, operands)[owners])
    network = network_of(owners, operands, len(varies))
    sample = np.random.default_rng(0).choice(sharing, _SAMPLED_ROWS).tolist()
    below = (breadth_first_order(network, row, return_predecessors=False) for row in sample)
    widths = [np.count_nonzero(structure.operations[nodes] == VARIABLE) for nodes in below]
    return bool(np.mean(widths) * len(sharing) > max(FILL * edges, FEW_ENTRIES))
