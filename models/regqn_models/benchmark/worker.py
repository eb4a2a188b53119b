"""A child process for work that may raise, crash or never return."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess
from typing import Any, TypeVar

from regqn_models.benchmark.records import Outcome

_Value = TypeVar("_Value")
_THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS")
_LONGEST_WAIT = 1e6  # seconds; the operating system's own wait overflows not far above


class WorkerFailure(Exception):
    """A call gave no result. The worker can still be used."""

    def __init__(self, outcome: Outcome, message: str) -> None:
        super().__init__(message)
        self.outcome = outcome


class Worker:
    """Runs one call at a time in a process that is replaced when it dies or hangs."""

    def __init__(self) -> None:
        self._child: tuple[BaseProcess, Connection] | None = None

    def call(self, function: Callable[..., _Value], *arguments: Any, seconds: float) -> _Value:
        """`function(*arguments)`, or WorkerFailure. All three must be picklable."""
        process, connection = self._child or self._start()
        try:
            connection.send((function, arguments))
            if not connection.poll(min(seconds, _LONGEST_WAIT)):
                self.close()
                raise WorkerFailure(Outcome.HUNG, f"Killed after {seconds:g} s.")
            succeeded, value = connection.recv()
        except (EOFError, OSError):
            process.join(timeout=1)
            self.close()
            message = f"The process ended with code {process.exitcode}."
            raise WorkerFailure(Outcome.CRASHED, message) from None
        if not succeeded:
            raise WorkerFailure(Outcome.ERROR, value)
        return value

    def close(self) -> None:
        if self._child:
            (process, connection), self._child = self._child, None
            process.kill()
            process.join()
            connection.close()

    def _start(self) -> tuple[BaseProcess, Connection]:
        # A fork would inherit BLAS with its threads already started.
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        process = context.Process(target=_serve, args=(theirs,), daemon=True)
        with one_thread_by_default():
            process.start()
        theirs.close()
        self._child = process, ours
        return self._child


@contextmanager
def one_thread_by_default() -> Iterator[None]:
    """Threaded BLAS makes times erratic. A user who sets any of the variables keeps control."""
    names = () if any(name in os.environ for name in _THREAD_VARIABLES) else _THREAD_VARIABLES
    os.environ.update(dict.fromkeys(names, "1"))
    try:
        yield
    finally:
        for name in names:
            del os.environ[name]


def _serve(connection: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent handles Ctrl-C
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    while True:
        try:
            function, arguments = connection.recv()
        except EOFError:
            return
        try:
            reply = True, function(*arguments)
        except Exception as error:
            reply = False, " ".join(f"{type(error).__name__}: {error}".split())
        connection.send(reply)


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
