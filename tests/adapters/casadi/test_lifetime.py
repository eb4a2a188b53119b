"""Saved solvers, threads, other processes and memory."""

import gc
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import casadi as ca
import numpy as np
import pytest

from regqn.casadi.solver import Solver
from support.nlpsol import entries, quiet_solver, valley


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_saved_solvers_keep_their_options(kind, tmp_path):
    solver = quiet_solver(valley(kind), max_iter=4)
    solver.save(str(tmp_path / "solver.casadi"))
    for copy in (
        ca.Function.load(str(tmp_path / "solver.casadi")),
        pickle.loads(pickle.dumps(solver)),
    ):
        for name, value in copy(p=2).items():
            assert entries(value).tolist() == entries(solver(p=2)[name]).tolist()
        assert copy.stats()["iter_count"] == 4


def stored(name):
    try:
        return ca.Function.load(str(Path(__file__).parents[2] / "fixtures" / name))
    except RuntimeError as error:
        if "DeSerialization of FunctionInternal failed. Object written in version" in str(error):
            pytest.skip("CasADi cannot read what a later CasADi wrote")
        raise


def test_a_stored_solver_of_format_1_opens_whole():
    solver = stored("solver-1.casadi")
    assert solver.info()["options"] == {"method": "reg-lbfgs", "tol": 1e-9, "print_level": 1}
    answer = solver(p=2, ubg=2)  # min ‖x − p‖² with x₀ + x₁ ≤ 2
    assert entries(ca.vertcat(answer["x"], answer["lam_g"])) == pytest.approx([1, 1, 2])


def test_a_stored_solver_of_format_2_opens_whole(recwarn):
    solver = stored("solver-2.casadi")
    assert solver.info()["ipopt"] == {"tol": 1e-9, "print_level": 0, "mu_strategy": "adaptive"}
    assert solver.get_function("nlp_jac_g").name() == "given"
    answer = solver(p=2, ubg=2)  # min ‖x − p‖² with x₀ + x₁ ≤ 2
    assert entries(ca.vertcat(answer["x"], answer["lam_g"])) == pytest.approx([1, 1, 2])
    assert not recwarn  # it was made instead of Ipopt


def test_a_newer_format_is_refused():
    def encode(data):
        return "".join(chr(97 + byte % 16) + chr(97 + byte // 16) for byte in data)

    text = quiet_solver(valley()).serialize({"debug": True})
    label = text.index(encode(b"Regqn::serialization::version"))
    version = text.index(encode(b"\2\0\0\0"), label)
    with pytest.raises(RuntimeError, match=r"format 3.*Upgrade regqn"):
        ca.Function.deserialize(text[:version] + "d" + text[version + 1 :])


def test_a_fresh_process_unpickles_and_solves_without_importing_regqn():
    # The solver is still alive at exit, which must be clean too.
    script = "import pickle, sys; s = pickle.load(sys.stdin.buffer); print(float(s(p=2)['x'][1]))"
    run = subprocess.run(
        [sys.executable, "-c", script],
        input=pickle.dumps(quiet_solver(valley())),
        capture_output=True,
        timeout=120,
    )
    assert (run.returncode, run.stderr) == (0, b"")
    assert float(run.stdout) == pytest.approx(4, abs=1e-4)


def test_threaded_map_equals_serial_calls():
    solver, parameters = quiet_solver(valley()), np.linspace(-2, 2, 12)
    mapped = solver.map(12, "thread", 4)(p=parameters[None, :])["x"]
    serial = ca.horzcat(*(solver(p=p)["x"] for p in parameters))
    assert mapped.nonzeros() == serial.nonzeros()


@pytest.mark.parametrize("share", [False, True])
def test_solves_in_threads_do_not_disturb_each_other(share):
    shared = quiet_solver(valley())

    def solve(p):
        solver = shared if share else quiet_solver(valley(ca.MX))
        return ca.vertcat(*solver(p=p).values()).nonzeros()

    parameters = np.linspace(-2, 2, 24)
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(solve, parameters)) == list(map(solve, parameters))


def test_solving_and_discarding_solvers_keeps_nothing():
    def churn(count):
        for _ in range(count):
            solver = quiet_solver(valley(), max_iter=2, warm_start=True)
            solver(p=1)
            with pytest.raises(RuntimeError):
                solver(x0=np.nan)
            with pytest.raises(RuntimeError):
                quiet_solver(valley(), tol=-1)
        del solver
        gc.collect()
        # Python's attribute cache keeps up to a few thousand of the names that C++ looks up.
        getattr(sys, "_clear_internal_caches", sys._clear_type_cache)()
        return sys.getallocatedblocks(), sum(type(item) is Solver for item in gc.get_objects())

    blocks, solvers = churn(50)
    later_blocks, later_solvers = churn(300)
    assert later_solvers == solvers
    assert later_blocks - blocks < 150
