"""Expands a matrix graph (MX) into a scalar one (SX), where counting shows that this pays.

An MX instruction costs as much as a dozen scalar ones, and its derivatives are slower to build. So
a graph of short vectors gains by expansion, and one of long vectors or large products loses.
"""

import casadi

from regqn.casadi.library import address_of, routines
from regqn.casadi.operations import OPERATIONS_PER_INSTRUCTION, size_of

_ALWAYS_EXPANDED, _NEVER_EXPANDED = 1000, 1_000_000  # scalar operations
_SCALAR_GAIN = (
    1.5  # an operation of a called scalar graph repays its own expansion, and half another
)


def expanded_if_quicker(oracle: casadi.Function) -> casadi.Function:
    """With the same values and derivatives. Explicit integrators are written out too."""
    native, is_matrix_graph = routines(), oracle.is_a("MXFunction")
    if native is None or not (is_matrix_graph or oracle.find_functions()):
        return oracle
    size = size_of(oracle)
    # The tape gives the Jacobian and the Hessian of a scalar function several times quicker than
    # CasADi's passes do. It saves nothing on a gradient alone.
    has_rows = oracle.n_out() > 1 and oracle.nnz_out(1) > 0
    spent = size.operations - (_SCALAR_GAIN * size.scalar_operations if has_rows else 0)
    if not (
        size.is_expandable
        and spent <= _ALWAYS_EXPANDED + OPERATIONS_PER_INSTRUCTION * size.instructions
        and size.operations + size.constants + oracle.nnz_in() + oracle.nnz_out() <= _NEVER_EXPANDED
    ):
        return oracle
    try:
        expanded = oracle.expand() if is_matrix_graph else oracle
    except RuntimeError:  # an operation without a scalar form
        return oracle
    if not expanded.find_functions():
        return expanded
    written_out = casadi.Function()
    has_failed = native.without_integrators(address_of(expanded), address_of(written_out))
    return oracle if has_failed or written_out.find_functions() else written_out
