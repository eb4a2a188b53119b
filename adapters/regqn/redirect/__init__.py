"""`regqn.instead_of_ipopt`, for code that names Ipopt and cannot be changed."""

import threading
from collections.abc import MutableMapping
from contextlib import AbstractContextManager
from typing import Any

from regqn.redirect import for_casadi, for_pyomo

_ABSENT = object()
_lock = threading.Lock()
_open: set["_Redirect"] = set()
# A table of one of the libraries, a key in it, and what stood there before the redirect.
_originals: list[tuple[MutableMapping[str, Any], str, Any]] = []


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
            if not _open:
                for table, key, stand_in in [*for_casadi.replacements(), *for_pyomo.replacements()]:
                    _originals.append((table, key, table.get(key, _ABSENT)))
                    table[key] = stand_in
            _open.add(self)

    def __exit__(self, *exception: object) -> None:
        with _lock:
            _open.discard(self)
            while _originals and not _open:
                table, key, original = _originals.pop()
                if original is _ABSENT:
                    table.pop(key, None)
                else:
                    table[key] = original
