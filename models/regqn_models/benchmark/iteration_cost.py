"""A solver's own time per iteration and its peak memory, beside SciPy's L-BFGS-B."""

import sys
import time
import tracemalloc
from collections.abc import Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np
import scipy.optimize

import regqn
from regqn_backend.problem import Vector
from regqn_models.benchmark.solvers import Solver, parse_solvers
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker, WorkerFailure

_TIMED_CALLS = 30
_FEWEST_CALLS = 10  # auto solves the problem in fewer than 30
_REPEAT_UP_TO = 10**5  # larger runs are long enough to be steady


class _Finished(BaseException):
    """Ends a run from inside the objective, once enough calls are timed."""


class _TimedQuadratic:
    """An ill-conditioned quadratic that records the time between its calls."""

    def __init__(self, size: int, calls: int) -> None:
        self._weights, self._calls = np.logspace(0, 5, size), calls
        self._shifted, self._pull = np.empty(size), np.empty(size - 1)
        self._returned = 0.0
        self.gaps: list[float] = []

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        self.gaps.append(time.perf_counter() - self._returned)
        if len(self.gaps) == self._calls:
            raise _Finished
        # Only the gradient is allocated here, so the peak memory is the solver's.
        np.subtract(x, 1, out=self._shifted)
        np.subtract(x[1:], x[:-1], out=self._pull)
        self._pull *= 3e4
        gradient = self._weights * self._shifted
        gradient[1:] += self._pull
        gradient[:-1] -= self._pull
        value = float(gradient @ self._shifted) / 2
        self._returned = time.perf_counter()
        return value, gradient


def measure(solver: Solver, size: int, bounded: bool) -> tuple[float, float]:
    """Seconds between two evaluations once the memory is full, and peak vectors of this size."""
    repeats = 3 if size <= _REPEAT_UP_TO else 1
    seconds = float(np.median([_solve(solver, size, bounded)[0] for _ in range(repeats)]))
    tracemalloc.start()  # slows every allocation, so it has a run of its own
    try:
        return seconds, _solve(solver, size, bounded)[1] / (8 * size)
    finally:
        tracemalloc.stop()


def _solve(solver: Solver, size: int, bounded: bool) -> tuple[float, int]:
    """The mean time between calls, and the bytes by which traced memory rose."""
    if solver.name == "scipy":
        minimize, method = scipy.optimize.minimize, "L-BFGS-B"
        options: dict[str, Any] = {"ftol": 0, "gtol": 0} | solver.options
    else:
        minimize, method, options = regqn.minimize, solver.name, {"tol": 1e-12} | solver.options
    filling = int(options.get("memory") or options["maxcor"]) + 3
    objective = _TimedQuadratic(size, filling + _TIMED_CALLS)
    start = np.random.default_rng(0).uniform(-1, 0.4, size)
    # A third of the upper bounds cut off the minimizer, which is all ones.
    box = (np.full(size, -5.0), np.resize([0.5, 5.0, 5.0], size)) if bounded else None
    bounds = box and scipy.optimize.Bounds(*box)

    tracemalloc.reset_peak()
    before = tracemalloc.get_traced_memory()[0]
    with suppress(_Finished):
        minimize(objective, start, jac=True, bounds=bounds, method=method, options=options)
    if len(objective.gaps) < filling + _FEWEST_CALLS:
        raise RuntimeError("The run ended too early to time.")
    steady = np.sort(objective.gaps[filling:])[:-1]  # the longest may be an interruption
    return float(steady.mean()), tracemalloc.get_traced_memory()[1] - before


def compare_iterations(
    methods: Sequence[str], sizes: Sequence[int], memory: int, bounded: bool
) -> str:
    """A table with a row for each size and solver. Each size starts with SciPy."""
    solvers = parse_solvers(["scipy", *methods], [f"memory={memory}"])
    solvers = [solver for solver in solvers if solver.accepts(bounds=bounded, constraints=False)]
    rows, notes = [], []
    with closing(Worker()) as worker:
        for size in sizes:
            reference = np.nan
            for solver in solvers:
                print(f"Timing {solver.label} at n = {size}", file=sys.stderr, flush=True)
                try:
                    seconds, vectors = worker.call(measure, solver, size, bounded, seconds=np.inf)
                except WorkerFailure as failure:
                    notes.append(f"{solver.label} at n = {size}: {failure}")
                    continue
                reference = seconds if solver is solvers[0] else reference
                figures = f"{1e3 * seconds:.3f}", f"{seconds / reference:.2f}", f"{vectors:.1f}"
                rows.append([solver.label, str(size), *figures, f"{8e-6 * size * vectors:.1f}"])
    header = ["solver", "n", "ms per iteration", "ratio to SciPy", "peak vectors", "peak MB"]
    return "\n".join([format_table(header, rows), *notes])
