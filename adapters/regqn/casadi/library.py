"""The compiled routines that lie beside the plugin: see native/library.cpp.

Without a build for the installed CasADi there are none, and CasADi derives all that is needed.
"""

import ctypes
import enum
from functools import cache
from types import SimpleNamespace
from typing import Any

import casadi

from regqn.casadi.plugin import find_plugin

_TYPES: dict[str, Any] = {
    "p": ctypes.c_void_p,
    "i": ctypes.c_int64,
    "d": ctypes.c_double,
    "-": None,
}
# The result and then the arguments: a pointer, an integer, a double or nothing.
_ON_FUNCTIONS = {
    "traits": "i p",
    "list_instructions": "i pp",
    "explicit_steps": "i p",
    "without_integrators": "i pp",
    "new_tape": "p p",
}
_ON_TAPES = {  # these release the interpreter's lock
    "free_tape": "- p",
    "describe_tape": "- pppp",
    "new_elimination": "p piip",
    "free_elimination": "- p",
    "jacobian_entries": "- ppp",
    "new_interactions": "p piiip",
    "free_interactions": "- p",
    "hessian_entries": "- ppp",
    "new_sweeps": "p p",
    "free_sweeps": "- p",
    "set_parameters": "- pp",
    "simple_rows": "i ppp",
    "objective": "i pppp",
    "rows": "- ppp",
    "transpose_product": "i pppp",
    "jacobian": "i pppp",
    "gradient_changes": "i ppidpp",
    "parameter_gradient": "i pppp",
}


class Traits(enum.Flag):
    """What the options of a function make of it."""

    OWN_DERIVATIVES = 1  # other than those of its expressions
    DIFFERENCES = 2
    SIDE_EFFECTS = 4  # or code that the user had compiled


@cache
def routines() -> SimpleNamespace | None:
    try:
        path = str(find_plugin())
        libraries = [(ctypes.PyDLL(path), _ON_FUNCTIONS), (ctypes.CDLL(path), _ON_TAPES)]
    except (RuntimeError, OSError):
        return None
    found = {}
    for library, signatures in libraries:
        for name, signature in signatures.items():
            routine = found[name] = library[f"regqn_{name}"]
            routine.restype, *arguments = (_TYPES[code] for code in signature.replace(" ", ""))
            routine.argtypes = arguments
    return SimpleNamespace(**found)


def address_of(function: casadi.Function) -> int:
    return int(function.this)


def traits_of(function: casadi.Function) -> Traits:
    """None are known without the library."""
    native = routines()
    return Traits(native.traits(address_of(function)) if native else 0)


def checked(outcome: int) -> int:
    """A routine that allocates returns -1 if it could not."""
    if outcome < 0:
        raise MemoryError("The model's derivatives do not fit in memory.")
    return outcome
