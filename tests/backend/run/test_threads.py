"""Threads that share a problem, and Ctrl-C from outside the solver's own thread."""

import _thread
import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der

from regqn_backend.problem import Constraints, Objective, Problem
from support.constrained import run


def chain(size, has_rows):
    """In NumPy alone, so that only the solver holds state between calls."""

    def jacobian(x):
        return sparse.csr_array(
            sparse.diags_array([x[1:], x[:-1]], offsets=[0, 1], shape=(size - 1, size))
        )

    limits = np.full(size - 1, -np.inf), np.full(size - 1, 0.8)
    rows = Constraints(*limits, lambda x: x[:-1] * x[1:], jacobian=jacobian) if has_rows else None
    bounds = np.zeros(size), np.full(size, 0.95)
    return Problem(np.full(size, 0.5), Objective(rosen, rosen_der), *bounds, rows, analyses={})


@pytest.fixture
def frequent_switches():
    """Or else a short solve ends within one thread's turn."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


@pytest.mark.parametrize("has_rows", [False, True])
@pytest.mark.parametrize("size", [6, 300], ids=["dense", "sparse"])
def test_threads_that_share_a_problem_get_its_answers_bit_for_bit(
    frequent_switches, size, has_rows
):
    def outcome(problem, start):
        result = run(replace(problem, start=start), max_iter=15)
        return result.solution.x.tobytes(), result.iterations, result.counts.gradient

    starts = np.random.default_rng(0).uniform(0.1, 0.9, (8, size))
    alone = [outcome(chain(size, has_rows), start) for start in starts]
    shared = chain(size, has_rows)
    outcome(shared, starts[0])  # leaves analyses, which every thread will want
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(outcome, [shared] * len(starts), starts)) == alone
    assert len(set(alone)) == len(starts)


@pytest.mark.parametrize("has_rows", [False, True])
def test_control_c_stops_a_solve_and_the_next_is_unharmed(frequent_switches, has_rows):
    problem, running, iterations = chain(3000, has_rows), threading.Event(), []
    expected = run(problem, max_iter=5).solution.x

    def press():
        if running.wait(60):
            _thread.interrupt_main()

    def watch(progress):
        iterations.append(progress.iteration)
        running.set()
        if len(iterations) == 5:  # the key has been pressed by now, however busy the machine
            finger.join()

    finger = threading.Thread(target=press)
    # A process started in the background inherits SIGINT as ignored.
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        finger.start()
        with pytest.raises(KeyboardInterrupt):
            run(problem, watch)
    finally:
        finger.join()
        signal.signal(signal.SIGINT, handler)
    assert len(iterations) <= 5
    assert run(problem, max_iter=5).solution.x.tobytes() == expected.tobytes()
