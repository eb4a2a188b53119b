"""Counts the operations in one evaluation of a CasADi function, through all that it calls."""

from typing import NamedTuple

import casadi
import numpy as np

from regqn.casadi.library import Traits, address_of, checked, routines, traits_of

OPERATIONS_PER_INSTRUCTION = 12  # scalar ones, in the time of one instruction of an MX graph
_INSTRUCTIONS_PER_STEP = 10  # an integrator's own work around each step


def _codes(names: str) -> list[int]:
    return [getattr(casadi, f"OP_{name}") for name in names.split()]


# These only move numbers about, and vanish from a scalar graph.
_MOVES = _codes(
    "INPUT OUTPUT CONST PARAMETER TRANSPOSE RESHAPE PROJECT SPARSITY_CAST HORZCAT VERTCAT DIAGCAT"
    " HORZSPLIT VERTSPLIT DIAGSPLIT GETNONZEROS SETNONZEROS HORZREPMAT"
)
_ELEMENTWISE = [*range(casadi.OP_CONST), *_codes("ERFINV LOG1P EXPM1 HYPOT REMAINDER")]
# Scalar operations at most, for each nonzero of the longest argument.
_REDUCTIONS = {
    1: _codes("HORZREPSUM MMIN MMAX"),
    2: _codes("DOT NORM1 NORMINF"),
    3: _codes("BILIN RANK1 NORMF NORM2"),
}
# Expansion would drop what any other does, or take work that its length does not tell.
_COUNTED = [
    *_MOVES,
    *_ELEMENTWISE,
    *_codes("CALL MTIMES ADDNONZEROS"),
    *(code for codes in _REDUCTIONS.values() for code in codes),
]


class Size(NamedTuple):
    instructions: float = 0.0  # of MX graphs
    operations: float = 0.0  # after expansion, at most
    scalar_operations: float = 0.0  # those of them that are in scalar graphs already
    constants: float = 0.0
    unknowns: float = 0.0  # functions and instructions whose work cannot be counted
    special: float = 0.0  # functions that are more than their expressions

    @property
    def is_expandable(self) -> bool:
        return not (self.unknowns or self.special)


def size_of(function: casadi.Function) -> Size:
    return Size(*_counts(function, {}).tolist()) if routines() else Size(unknowns=1)


def _counts(function: casadi.Function, known: dict[int, np.ndarray]) -> np.ndarray:
    if (key := hash(function)) not in known:
        native, kind = routines(), function.class_name()
        assert native is not None
        if kind in ("SXFunction", "MXFunction"):
            counts = _graph_counts(function, known)
        elif kind in ("Map", "OmpMap"):
            counts = function.info()["n"] * _counts(function.get_function("f"), known)
        elif steps := native.explicit_steps(address_of(function)):
            # The quadratures are summed, and are fewer than the step's outputs.
            step = function.get_function("step")
            around = Size(_INSTRUCTIONS_PER_STEP, step.nnz_out(), constants=2)
            counts = steps * (_counts(step, known) + around)
        else:
            counts = np.array(Size(unknowns=1))
        known[key] = counts + Size(special=traits_of(function) != Traits(0))
    return known[key]


def _graph_counts(function: casadi.Function, known: dict[int, np.ndarray]) -> np.ndarray:
    native, table = routines(), np.zeros((function.n_instructions(), 6), np.int64)
    assert native is not None
    checked(native.list_instructions(address_of(function), table.ctypes.data))
    codes, nonzeros, last_argument, longest_argument, multiplications, called = table.T
    uses = np.bincount(codes, minlength=max(_COUNTED) + 1)
    own, last, longest = (
        np.bincount(codes, lengths, uses.size)
        for lengths in (nonzeros, last_argument, longest_argument)
    )
    operations = own[_ELEMENTWISE].sum() + last[casadi.OP_ADDNONZEROS] + 2 * multiplications.sum()
    operations += sum(factor * longest[each].sum() for factor, each in _REDUCTIONS.items())
    constants, unknowns = own[casadi.OP_CONST], codes.size - uses[_COUNTED].sum()
    if function.is_a("SXFunction"):
        copies = function.nnz_in() + function.nnz_out()  # which expansion saves
        size = Size(
            copies / OPERATIONS_PER_INSTRUCTION, operations, operations, constants, unknowns
        )
    else:
        size = Size(codes.size, operations, 0, constants, unknowns)
    counts = np.array(size, dtype=float)
    if uses[casadi.OP_CALL]:
        functions = {hash(each): each for each in function.find_functions(0)}
        keys, calls = np.unique(called[codes == casadi.OP_CALL], return_counts=True)
        for key, count in zip(keys.tolist(), calls.tolist(), strict=True):
            counts += count * _counts(functions[key], known)
    return counts
