"""`regqn.instead_of_ipopt`, for code that names Ipopt and cannot be changed."""

import sys
import threading
from collections.abc import Iterable, MutableMapping
from contextlib import AbstractContextManager
from functools import cache
from typing import Any

from regqn.imports import after_import
from regqn.redirect import for_casadi

# A table of one of the libraries, a key in it, and what stands there during the redirect.
Replacement = tuple[MutableMapping[str, Any], str, Any]

_PYOMO = "pyomo.environ"  # it registers Ipopt when it is imported, over any earlier entry
_ABSENT = object()
_lock = threading.RLock()
_open: set["_Redirect"] = set()
_originals: list[Replacement] = []


def instead_of_ipopt() -> AbstractContextManager[None]:
    """Gives regqn to all code in this process that asks CasADi or Pyomo for Ipopt.

    Called plainly, it lasts. In a `with` statement it ends with the block, unless another call
    is still in force. A solver that was made meanwhile remains regqn.
    """
    return _Redirect()


class _Redirect(AbstractContextManager[None]):
    def __init__(self) -> None:
        self.__enter__()

    def __enter__(self) -> None:
        with _lock:
            is_first = not _open
            _open.add(self)
            if is_first:
                _replace(for_casadi.replacements())
                if _PYOMO in sys.modules:
                    _redirect_pyomo()
                else:
                    _await_pyomo()

    def __exit__(self, *exception: object) -> None:
        with _lock:
            _open.discard(self)
            while _originals and not _open:
                table, key, original = _originals.pop()
                if original is _ABSENT:
                    table.pop(key, None)
                else:
                    table[key] = original


def _replace(replacements: Iterable[Replacement]) -> None:
    for table, key, replacement in replacements:
        _originals.append((table, key, table.get(key, _ABSENT)))
        table[key] = replacement


@cache
def _await_pyomo() -> None:
    after_import(_PYOMO, lambda module: _redirect_pyomo())


def _redirect_pyomo() -> None:
    from regqn.redirect import for_pyomo

    with _lock:
        if _open:
            _replace(for_pyomo.replacements())
