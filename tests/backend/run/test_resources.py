"""Memory and threads."""

import gc
import os
import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from threadpoolctl import ThreadpoolController

from regqn_backend.errors import InputError
from regqn_backend.linear import threads
from regqn_backend.methods import METHODS
from regqn_backend.methods.settings import resolve_options
from regqn_backend.problem import Objective, Problem
from regqn_backend.solve import solve
from support.objectives import ConvexProblem, Recorder, bowl, bowl_gradient


@pytest.mark.skipif(not hasattr(os, "sysconf"), reason="Windows has no sysconf")
def test_a_store_that_cannot_fit_is_refused_before_any_evaluation():
    size = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 8000
    function = Recorder(np.sum)
    options = resolve_options({"memory": 1000, "method": "reg-lbfgs"})
    with pytest.raises(InputError, match="Lower the option 'memory'"):
        solve(Problem(np.zeros(size), Objective(function)), options)
    assert not function.points


@pytest.mark.parametrize("method", METHODS)
def test_a_solve_leaves_no_cycles(method):
    objectives = [
        Objective(bowl, bowl_gradient),
        Objective(lambda x: round(bowl(x), 3)),
        Objective(bowl, lambda x: -bowl_gradient(x)),
    ]
    upper = np.ones(2) if METHODS[method].accepts_bounds else None
    gc.collect(0)
    gc.disable()
    try:
        for objective in objectives:
            for limit in (3, 2000):
                options = resolve_options({"method": method, "max_eval": limit})
                solve(Problem(np.zeros(2), objective, None, upper), options)
        assert gc.collect(0) == 0
    finally:
        gc.enable()


def test_ten_thousand_solves_leave_no_growth():
    problem = Problem(
        np.zeros(1), Objective(value_and_gradient=lambda x: ((x - 1) ** 2, 2 * x - 2))
    )
    options, blocks = resolve_options({}), []
    for solves in (500, 10_000):
        for _ in range(solves):
            solve(problem, options)
        blocks.append(sys.getallocatedblocks())
    assert blocks[1] - blocks[0] < 1000


def test_solves_in_threads_match_solves_in_turn():
    def run(seed):
        convex = ConvexProblem(seed)
        objective = Objective(convex.value, convex.gradient if seed % 2 else None)
        problem = Problem(convex.start, objective, convex.lower, convex.upper)
        result = solve(problem, resolve_options({}))
        return result.solution.x.tolist(), result.counts.objective

    blas = ThreadpoolController()
    with blas.limit(limits=2, user_api="blas"), ThreadPoolExecutor(4) as pool:
        before = blas.info()
        assert list(pool.map(run, range(16))) == list(map(run, range(16)))
        assert blas.info() == before


def test_the_solver_uses_one_blas_thread_and_user_code_keeps_its_own():
    blas = ThreadpoolController().select(internal_api="openblas")
    if not blas.lib_controllers:
        pytest.skip("NumPy does not use OpenBLAS")
    in_solver, in_objective = [], []

    def threads():
        return min(library.num_threads for library in blas.lib_controllers)

    class Stream:
        def write(self, text):
            if text.lstrip()[0].isdigit():  # a row of the table
                in_solver.append(threads())

        def flush(self):
            pass

    def objective(x):
        in_objective.append(threads())
        if len(in_objective) == 12:
            raise KeyboardInterrupt
        return bowl(x)

    options = resolve_options({"print_level": 3})
    with blas.limit(limits=2):
        with pytest.raises(KeyboardInterrupt):
            solve(Problem(np.zeros(2), Objective(objective)), options, stream=Stream())
        assert (set(in_solver), set(in_objective), threads()) == ({1}, {2}, 2)


def test_a_measurement_of_the_hessian_holds_few_vectors_beside_the_pairs():
    size = 100_000
    weights = np.logspace(0, 5, size)

    def chain(x):
        gradient = weights * (x - 1) - 3e4 * np.diff(np.diff(x), prepend=0, append=0)
        return gradient @ (x - 1) / 2, gradient

    start = np.random.default_rng(0).uniform(-1, 0.4, size)
    tracemalloc.start()
    try:
        problem = Problem(start, Objective(value_and_gradient=chain))
        result = solve(problem, resolve_options({"tol": 1e-4}))  # it needs no terms
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert len(result.warm_start.metric) == 2  # it has measured the band
    assert peak < 44 * start.nbytes


@pytest.mark.parametrize(
    ("blas", "rayon", "expected"), [(8, "", True), (2, "", False), (2, "2", True), (2, "4", False)]
)
def test_large_factorizations_use_threads_only_within_the_users_limit(
    monkeypatch, blas, rayon, expected
):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(threads, "_user_settings", [(None, blas)])
    monkeypatch.setenv("RAYON_NUM_THREADS", rayon)
    assert threads.allows_threads() is expected


def test_a_solve_in_another_thread_limits_blas_too():
    blas = ThreadpoolController().select(internal_api="openblas")
    if not blas.lib_controllers:
        pytest.skip("NumPy does not use OpenBLAS")

    def threads_in_solver():
        limit = threads.ThreadLimit(1)
        limit.open()
        seen = {library.num_threads for library in blas.lib_controllers}
        limit.close()
        return seen

    with blas.limit(limits=2), ThreadPoolExecutor(1) as pool:
        assert pool.submit(threads_in_solver).result() == {1}
        assert {library.num_threads for library in blas.lib_controllers} == {2}
