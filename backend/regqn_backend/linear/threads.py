"""Keeps the solver's own BLAS calls on one thread.

OpenBLAS wakes its threads for a dot product of 10,001 entries or a Cholesky factor of order 128.
On a busy machine each such call then waits milliseconds for a core.
"""

import os
import threading
from typing import Any

from threadpoolctl import ThreadpoolController

import regqn_backend.linear.routines  # noqa: F401 (loads the BLAS, so that it is found below)

THREADS_PAY_FROM = 1_000_000  # variables; a pass over the store then outlasts the wait
MOST_BLAS_THREADS = 64  # in the builds of OpenBLAS on PyPI

# The number of threads belongs to the process, so it is 1 while any solve holds the limit.
_libraries = ThreadpoolController().select(user_api="blas").lib_controllers
_lock = threading.Lock()
_holders: set["ThreadLimit"] = set()
_user_settings: list[tuple[Any, int]] = []


def allows_threads() -> bool:
    """Whether FERAL's pool stays within the user's limits.

    It takes every core unless RAYON_NUM_THREADS is set. A limit on BLAS stands for all others.
    """
    has_affinity = hasattr(os, "sched_getaffinity")
    cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count() or 1
    asked = os.environ.get("RAYON_NUM_THREADS", "")
    pool = (int(asked) if asked.isdecimal() else 0) or min(cores, MOST_BLAS_THREADS)
    return any(threads >= pool for _, threads in _user_settings)


def _set_threads(library: Any, count: int) -> None:
    """threadpoolctl 3.8 ignores all but one Python thread. Here `_lock` keeps them in order."""
    getattr(library, "_real_set_num_threads", library.set_num_threads)(count)


class ThreadLimit:
    """Open during one solve. Between `release` and `hold`, user code has its own threads."""

    def __init__(self, size: int) -> None:
        self.active = False
        self._wanted = size < THREADS_PAY_FROM

    def open(self) -> None:
        with _lock:
            if not _holders:
                settings = ((library, library.get_num_threads() or 1) for library in _libraries)
                _user_settings[:] = [setting for setting in settings if setting[1] > 1]
            self.active = self._wanted and bool(_user_settings)
        if self.active:
            self.hold()

    def close(self) -> None:
        if self.active:
            self.release()
        self.active = False

    def hold(self) -> None:
        with _lock:
            _holders.add(self)
            if len(_holders) == 1:
                for library, _ in _user_settings:
                    _set_threads(library, 1)

    def release(self) -> None:
        with _lock:
            _holders.discard(self)
            if not _holders:
                for library, threads in _user_settings:
                    _set_threads(library, threads)
