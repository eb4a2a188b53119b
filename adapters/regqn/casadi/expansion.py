"""Expands a matrix graph (MX) into a scalar one (SX), where counting shows that this pays.

An MX instruction costs as much as a dozen scalar ones, and its derivatives are slower to build. So
a graph of short vectors gains by expansion, and one of long vectors or large products loses.
"""

from typing import NamedTuple

import casadi
import numpy as np

_OPERATIONS_PER_INSTRUCTION = 12
_ALWAYS_EXPANDED, _NEVER_EXPANDED = 1000, 1_000_000  # scalar operations
_SAMPLE = 48  # elementwise instructions whose length is looked up


def _codes(names: str) -> list[int]:
    return [getattr(casadi, f"OP_{name}") for name in names.split()]


# These only move numbers about, and vanish from a scalar graph.
_MOVES = _codes(
    "INPUT OUTPUT CONST PARAMETER TRANSPOSE RESHAPE PROJECT SPARSITY_CAST HORZCAT VERTCAT DIAGCAT"
    " HORZSPLIT VERTSPLIT DIAGSPLIT GETNONZEROS SETNONZEROS HORZREPMAT"
)
# Expansion would drop what these do, or take work that their length does not tell.
_KEPT = _codes("ASSERTION MONITOR PRINTME LIFT SOLVE INVERSE DETERMINANT EINSTEIN")


class _Size(NamedTuple):
    """Of one evaluation."""

    instructions: float  # of MX graphs
    operations: float  # after expansion


_UNEXPANDABLE = _Size(0, np.inf)


def expanded_if_quicker(oracle: casadi.Function) -> casadi.Function:
    if not oracle.is_a("MXFunction"):
        return oracle
    instructions, operations = _size(oracle, {})
    if operations > min(
        _ALWAYS_EXPANDED + _OPERATIONS_PER_INSTRUCTION * instructions, _NEVER_EXPANDED
    ):
        return oracle
    try:
        expanded = oracle.expand()
    except RuntimeError:  # an operation without a scalar form
        return oracle
    return oracle if expanded.find_functions() else expanded


def _size(function: casadi.Function, known: dict[int, _Size]) -> _Size:
    key = hash(function)
    if key not in known:
        kind = function.class_name()
        if _has_own_derivatives(function):
            known[key] = _UNEXPANDABLE
        elif kind == "SXFunction":
            copies = function.nnz_in() + function.nnz_out()  # which expansion saves
            operations = max(function.n_instructions() - copies, 0)
            known[key] = _Size(copies / _OPERATIONS_PER_INSTRUCTION, operations)
        elif kind == "MXFunction":
            known[key] = _graph_size(function, known)
        elif kind in ("Map", "OmpMap"):
            count, inner = function.info()["n"], _size(function.get_function("f"), known)
            known[key] = _Size(count * inner.instructions, count * inner.operations)
        else:
            known[key] = _UNEXPANDABLE
    return known[key]


def _has_own_derivatives(function: casadi.Function) -> bool:
    """Whether the user may have given or stopped some, which expansion would undo."""
    is_plain = all(function.is_diff_in()) and all(function.is_diff_out())
    return not is_plain or f"jac_{function.name()}" in function.cache()


def _graph_size(function: casadi.Function, known: dict[int, _Size]) -> _Size:
    count = function.n_instructions()
    codes = np.fromiter(map(function.instruction_id, range(count)), np.intp, count)
    if np.isin(codes, _KEPT).any():
        return _UNEXPANDABLE
    # The work space stands in for a few long vectors that the sample misses.
    instructions, operations = float(count), float(function.sz_w())
    for step in np.flatnonzero(codes == casadi.OP_CALL).tolist():
        called = _size(function.instruction_MX(step).which_function(), known)
        instructions += called.instructions
        operations += called.operations
    for step in np.flatnonzero(codes == casadi.OP_MTIMES).tolist():
        node = function.instruction_MX(step)
        left, right = node.dep(1), node.dep(2)
        operations += 2 * left.nnz() * right.nnz() / max(left.size2(), 1)
    others = np.flatnonzero(~np.isin(codes, [*_MOVES, casadi.OP_CALL, casadi.OP_MTIMES]))
    if others.size:
        sample = np.random.default_rng(0).permutation(others)[:_SAMPLE]
        lengths = [_length(function.instruction_MX(step)) for step in sample.tolist()]
        operations += others.size * sum(lengths) / len(lengths)
    return _Size(instructions, operations)


def _length(node: casadi.MX) -> int:
    """Its last argument's, which serves for sums and norms, or else its own."""
    count = node.n_dep()
    length = node.dep(count - 1).nnz() if count else 0
    return int(length if node.op() == casadi.OP_ADDNONZEROS else max(length, node.nnz()))
