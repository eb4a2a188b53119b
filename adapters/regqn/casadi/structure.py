"""A model's expressions: which variables each row uses, and whether it is affine."""

import enum
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import casadi
import numpy as np

from regqn.casadi.colouring import entries_of
from regqn.casadi.library import Traits, traits_of
from regqn_backend.problem import Indices

Expression: TypeAlias = Any  # casadi.SX or casadi.MX

DIRECT_PATTERN = 4_000_000  # rows times columns: even a full pattern of this size is soon formed
_ARITHMETIC = ("SXFunction", "MXFunction", "Map", "Switch", "Interpolant")  # in a class's name
_SOLVERS = {"RungeKutta", "Collocation", "Newton", "FastNewton", "KinsolInterface"}
_ADAPTIVE = {"CvodesInterface", "IdasInterface"}
_FACTORY_OPTIONS = ("final_options", "helper_options")
_DIGITS = 4

# MX operations that are linear in all their arguments together.
_LINEAR = {
    getattr(casadi, f"OP_{name}")
    for name in (
        *("ADD", "SUB", "NEG", "TWICE", "TRANSPOSE", "RESHAPE", "PROJECT", "SPARSITY_CAST"),
        *("HORZCAT", "VERTCAT", "DIAGCAT", "HORZSPLIT", "VERTSPLIT", "DIAGSPLIT"),
        *("GETNONZEROS", "SETNONZEROS", "ADDNONZEROS", "HORZREPMAT", "HORZREPSUM"),
    )
}
_PRODUCTS = {casadi.OP_MUL, casadi.OP_DOT, casadi.OP_MTIMES}


def expressions_of(oracle: casadi.Function) -> tuple[Expression, ...]:
    """x, p, a dense scalar f and a dense column g."""
    is_scalar = oracle.is_a("SXFunction")
    x, p = oracle.sx_in() if is_scalar else oracle.mx_in()
    # Inlined, so that a function of some rows holds none of the others' work.
    f, g = oracle.call([x, p], is_scalar or oracle.is_a("MXFunction"), False)
    return x, p, casadi.densify(f) if f.numel() else type(f)(0), casadi.densify(casadi.vec(g))


class Calls(enum.Enum):
    """The least known kind of function that a model calls."""

    ARITHMETIC = enum.auto()
    SOLVERS = enum.auto()  # root finders, and integrators with fixed steps
    ADAPTIVE = enum.auto()  # integrators that choose their steps
    UNKNOWN = enum.auto()  # the user's code, or differences


def calls_of(function: casadi.Function) -> Calls:
    functions = _with_all_called(function)
    names = {each.class_name() for each in functions}
    others = {name for name in names if not any(word in name for word in _ARITHMETIC)}
    if others - _SOLVERS - _ADAPTIVE or any(
        Traits.DIFFERENCES in traits_of(each) for each in functions
    ):
        return Calls.UNKNOWN
    return Calls.ADAPTIVE if others & _ADAPTIVE else Calls.SOLVERS if others else Calls.ARITHMETIC


def _with_all_called(function: casadi.Function) -> list[casadi.Function]:
    """CasADi 3.7 does not look inside a map."""
    found, waiting = {}, [function]
    while waiting:
        outer = waiting.pop()
        for each in (outer, *outer.find_functions()):
            if hash(each) not in found:
                found[hash(each)] = each
                if "Map" in each.class_name():
                    waiting += map(each.get_function, each.get_function())
    return list(found.values())


def function_of(
    name: str, inputs: list[Expression], outputs: list[Expression], options: Mapping[str, Any]
) -> casadi.Function:
    """`options` are those of `Function.factory`, as `common_options` are, and those of `jit`."""
    own = {key: value for key, value in options.items() if key not in _FACTORY_OPTIONS}
    return casadi.Function(name, inputs, outputs, own | dict(options.get("final_options", {})))


def gradient_in(symbols: Expression, scalar: Expression) -> Expression:
    """The gradient with the sparsity of `symbols`, so that their nonzeros line up."""
    if not symbols.nnz():
        return type(scalar)(0, 1)
    return casadi.project(casadi.gradient(scalar, symbols), symbols.sparsity())


@dataclass(frozen=True)
class RowSupport:
    """For each row, a bound on how many variables it uses. Counts of 0 and 1 are exact."""

    most: Indices
    columns: Indices  # the variable of a row that uses one, and 0 for a constant row


def row_support(constraints: casadi.Function) -> RowSupport:
    """Bound the row counts of the Jacobian of (x, p) -> g, whose pattern may be too large to form.

    Each variable is made to depend on one seed for each digit of its index. The seeds that reach
    a row are the digits of its variables, and they are few enough for a pass or two.
    """
    size, rows = constraints.nnz_in(0), constraints.nnz_out(0)
    if size * rows <= DIRECT_PATTERN:
        owners, used = entries_of(constraints.jac_sparsity(0, 0, True))
        last = np.zeros(rows, dtype=np.intp)
        last[owners] = used
        return RowSupport(np.bincount(owners, minlength=rows), last)
    base = int(size ** (1 / _DIGITS)) + 1
    seeds = casadi.MX.sym("seeds", _DIGITS * base)
    x = casadi.MX.zeros(size)
    for place, digit_seeds in enumerate(casadi.vertsplit(seeds, base)):
        runs = casadi.vec(casadi.repmat(digit_seeds.T, base**place, 1))
        x += casadi.repmat(runs, base ** (_DIGITS - 1 - place), 1)[:size, 0]
    p = casadi.MX.sym("p", constraints.sparsity_in(1))
    probe = casadi.Function("probe", [seeds, p], [constraints(x, p)], {"ad_weight_sp": 0})
    pattern = probe.jac_sparsity(0, 0)
    reached, starts = np.array(pattern.row(), dtype=np.intp), pattern.colind()

    counts = np.zeros((_DIGITS, rows), dtype=np.intp)
    columns = np.zeros(rows, dtype=np.intp)
    for seed in range(_DIGITS * base):
        place, digit = divmod(seed, base)
        reached_rows = reached[starts[seed] : starts[seed + 1]]
        counts[place, reached_rows] += 1
        columns[reached_rows] += digit * base**place
    return RowSupport(counts.prod(axis=0), columns)


def affine_rows(g: Expression, x: Expression, p: Expression) -> Expression:
    """`g`, with NaN for each row that is not built from x by linear operations alone.

    A constant derivative would not do as the test: x + floor(x) has one. The result holds none of
    the nonlinear work, so it is safe to evaluate at any x.
    """
    function = casadi.Function("rows", [x, p], [g])
    if isinstance(g, casadi.MX):
        # CasADi's separate_linear loses the shapes of an MX call's outputs.
        nodes = _nonlinear_nodes(function)
        return casadi.graph_substitute(g, nodes, [_undefined_like(node) for node in nodes])
    if function.find_functions():
        # For SX it refuses calls, so bisect until the rows that hold one stand alone.
        if g.numel() == 1:
            return casadi.SX(np.nan)
        half = g.numel() // 2
        return casadi.vertcat(affine_rows(g[:half], x, p), affine_rows(g[half:], x, p))
    constant, linear, rest = casadi.separate_linear(g, x, casadi.vec(p))
    nonlinear = np.flatnonzero(casadi.which_depends(rest, x, 1, True))
    rest[nonlinear.tolist()] = np.nan
    return constant + linear + rest


def _nonlinear_nodes(function: casadi.Function) -> list[casadi.MX]:
    """The nodes of an MX function of (x, p) at which x first enters nonlinearly."""
    nodes = []
    varies = {-1: False}  # by work slot; -1 is an absent argument or an unused result
    for step in range(function.n_instructions()):
        operation, slots = function.instruction_id(step), function.instruction_input(step)
        if operation == casadi.OP_OUTPUT:
            continue
        if operation == casadi.OP_INPUT:
            result_varies = slots[0] == 0
        else:
            arguments_vary = [varies[slot] for slot in slots]
            result_varies = any(arguments_vary)
            if result_varies and not _is_linear(operation, arguments_vary):
                nodes.append(function.instruction_MX(step))
        for slot in function.instruction_output(step):
            varies[slot] = result_varies and slot >= 0
    return nodes


def _is_linear(operation: int, arguments_vary: list[bool]) -> bool:
    if operation in _PRODUCTS:
        return not all(arguments_vary[-2:])  # the matrix product is z + x y
    if operation == casadi.OP_DIV:
        return not arguments_vary[1]
    return operation in _LINEAR


def _undefined_like(node: casadi.MX) -> casadi.MX:
    """A node with the same outputs, all NaN."""
    if not node.has_output():
        return casadi.MX(casadi.DM(node.sparsity(), np.nan))
    shapes = [node.get_output(index).sparsity() for index in range(node.n_out())]
    outputs = [casadi.MX(casadi.DM(shape, np.nan)) for shape in shapes]
    function = casadi.Function("undefined", [casadi.MX.sym("unused")], outputs)
    results = function.call([casadi.MX(0)], False, True)
    return next(result for result in results if result.is_output()).dep(0)
