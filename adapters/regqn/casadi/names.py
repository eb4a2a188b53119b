"""The names that messages use for the variables and constraints of an `nlpsol` problem."""

import re

import casadi

from regqn_backend.problem import Indices, Names


def names_of(oracle: casadi.Function, rows: Indices) -> Names:
    """`rows` holds the user's index of each row of the oracle's g."""

    def variable(index: int) -> str:
        index = int(index)
        if oracle.is_a("SXFunction"):
            return oracle.sx_in(0)[index].name()
        name = _entry_name(oracle.mx_in(0), index)
        return f"{name} (opti.debug.x_describe({index}))" if _is_from_opti(oracle) else name

    return Names(variable, lambda index: constraint_name(oracle, rows[index]))


def constraint_name(oracle: casadi.Function, index: int) -> str:
    """`index` counts in the user's g."""
    hint = f" (opti.debug.g_describe({index}))" if _is_from_opti(oracle) else ""
    return f"g[{index}]{hint}"


def _entry_name(x: casadi.MX, index: int) -> str:
    """The symbol that holds entry `index` of a stack of symbols, with its subscript."""
    for symbol in x.primitives():
        if index < symbol.nnz():
            break
        index -= symbol.nnz()
    if symbol.is_scalar():
        return symbol.name()
    rows, columns = symbol.sparsity().get_triplet()
    subscript = index if symbol.is_vector() else f"{rows[index]}, {columns[index]}"
    return f"{symbol.name()}[{subscript}]"


def _is_from_opti(oracle: casadi.Function) -> bool:
    symbols = casadi.symvar(oracle.mx_in(0)) if oracle.is_a("MXFunction") else []
    return any(re.fullmatch(r"opti\d+_x_\d+", symbol.name()) for symbol in symbols)
