"""A function of a shared library, called as AMPL's solvers call it.

Pyomo's own call drops the function's error message. It also passes none of the services with which
libraries compose that message, so that they would follow a null pointer.
"""

import ctypes
import math
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, NamedTuple

from pyomo.common.fileutils import find_library
from pyomo.core.base.external import _AMPLEXPORTS, _ARGLIST

from regqn_backend.errors import InputError

_INTERFACE_DATE = 20160307  # tells a library which services exist
# Each is the C library's function of that name in lower case.
_C_SERVICES = (
    *("FprintF", "PrintF", "SprintF", "SnprintF", "VfprintF", "VsprintF", "VsnprintF"),
    *("Strtod", "Getenv", "Fflush", "Fopen", "Fclose", "Fgets", "Fputs", "Puts", "Sscanf"),
)
# An error message that starts with one of these concerns only the derivatives of that order.
_FIRST_ORDER, _SECOND_ORDER = b"'", b'"'

_scratch = threading.local()  # `blocks` is the memory lent to the call that this thread is in


class _Entry(NamedTuple):
    call: Any
    arity: int  # if negative, the function takes at least -arity - 1 arguments
    context: int | None


class Evaluation(NamedTuple):
    value: float
    gradient: list[float]  # by argument, if it was asked for
    error: str


class LibraryFunction:
    """What the function reports as failed is NaN."""

    def __init__(self, component: Any, argument_count: int) -> None:
        path, name = component._library, component._function
        owner = f"ExternalFunction '{component.name}'"
        try:
            self._services, entries = _load(find_library(path) or path)
        except (OSError, AttributeError, TypeError) as error:
            raise InputError(f"{owner} cannot load the library {path}: {error}") from None
        if name not in entries:
            raise InputError(f"{owner}: {path} has no function '{name}', only {sorted(entries)}.")
        self._entry = entries[name]
        arity = self._entry.arity
        if argument_count != arity and not 0 <= -arity - 1 <= argument_count:
            wanted = arity if arity >= 0 else f"at least {-arity - 1}"
            raise InputError(f"{owner} has {argument_count} arguments, but takes {wanted}.")

    def evaluate(self, arguments: list[Any], constant: Sequence[bool] | None = None) -> Evaluation:
        """With `constant`, also the derivatives in the arguments that it does not mark."""
        call = _ARGLIST(arguments, int(constant is not None), constant)
        call.AE, call.funcinfo = ctypes.addressof(self._services), self._entry.context
        _scratch.blocks = []
        value = self._entry.call(ctypes.byref(call))
        error = call.Errmsg
        gradient = [
            0.0 if is_constant else call.derivs[call.at[place]]
            for place, is_constant in enumerate(constant or ())
        ]
        if error is None or error.startswith(_SECOND_ORDER):
            return Evaluation(value, gradient, "")
        value = value if error.startswith(_FIRST_ORDER) else math.nan
        text = error.removeprefix(_FIRST_ORDER).decode(errors="replace").strip()
        return Evaluation(value, [math.nan] * len(gradient), text)


@cache
def _load(path: str) -> tuple[Any, dict[str, _Entry]]:
    """A library may keep the address of the services, so they last as long as the process."""
    entries: dict[str, _Entry] = {}

    def add(name: bytes, call: Any, kind: int, arity: int, context: int | None, _: Any) -> None:
        entries[name.decode(errors="replace")] = _Entry(call, arity, context)

    services = _services()
    services.Addfunc = _AMPLEXPORTS.ADDFUNC(add)
    register = ctypes.CDLL(path).funcadd_ASL
    register.restype = None
    register(ctypes.byref(services))
    return services, entries


@ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_size_t)
def _lend_memory(_: int | None, size: int) -> int:
    block = ctypes.create_string_buffer(size + 1)
    vars(_scratch).setdefault("blocks", []).append(block)
    return ctypes.addressof(block)


# A library is never unloaded, so what it wants done then is never due.
_ignore_clean_up = _AMPLEXPORTS.ATRESET(lambda services, action, context: None)
_seed_generator = _AMPLEXPORTS.ADDRANDINIT(lambda services, seed, context: seed(context, 1))


def _services() -> Any:
    services = _AMPLEXPORTS(
        ASLdate=_INTERFACE_DATE,
        Tempmem=ctypes.cast(_lend_memory, ctypes.c_void_p),
        AtExit=ctypes.cast(_ignore_clean_up, ctypes.c_void_p),
        AtReset=_ignore_clean_up,
        Addrandinit=_seed_generator,
    )
    runtime = ctypes.CDLL(None if os.name == "posix" else "msvcrt")
    for name in _C_SERVICES:
        for symbol in (f"_{name.lower()}", name.lower()):  # Windows has only _snprintf
            with suppress(AttributeError):
                setattr(services, name, ctypes.cast(getattr(runtime, symbol), ctypes.c_void_p))
    for name in ("StdOut", "StdErr"):
        for symbol in (name.lower(), f"__{name.lower()}p"):  # the second is macOS's
            with suppress(ValueError):
                setattr(services, name, ctypes.c_void_p.in_dll(runtime, symbol))
    return services
