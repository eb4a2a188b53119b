"""Ways to reach the solver from a fresh process."""

import io
import json
import multiprocessing
import os
import signal
import subprocess
import sys
import sysconfig
from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo
import pytest

from support.pyomo_models import rosenbrock

MODEL = """
import pyomo.environ as pyo
model = pyo.ConcreteModel()
model.x = pyo.Var(bounds=(0, 1))
model.y = pyo.Var()
model.cost = pyo.Objective(expr=-(model.x - 3) ** 2 - (model.y + 2) ** 2, sense=pyo.maximize)
model.row = pyo.Constraint(expr=model.x + model.y >= 0)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
model.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
"""


def run(script, **keywords):
    done = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, timeout=120, **keywords
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_by_name_with_no_import():
    script = """
import sys
results = pyo.SolverFactory("regqn").solve(model, options={"tol": 1e-8, "warm_start": False})
assert pyo.check_optimal_termination(results) and "regqn" not in sys.modules
print([model.x.value, model.y.value, model.dual[model.row], model.rc[model.x]])
"""
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    printed = run(MODEL + script, env=os.environ | {"PATH": path})
    assert json.loads(printed) == pytest.approx([1, -1, -2, 6], abs=1e-5)


def test_importing_regqn_does_not_import_pyomo_yet_registers_with_it():
    script = """
import sys, regqn
assert "pyomo" not in sys.modules
from pyomo.contrib.solver.common.factory import SolverFactory
import pyomo.environ
print(type(SolverFactory("regqn")).__name__, type(pyomo.environ.SolverFactory("regqn")).__name__)
"""
    assert run(script).split() == ["Solver", "ClassicSolver"]


def test_pyomo_solve(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    script = """
import regqn  # as the installed entry point does
from pyomo.scripting.pyomo_main import main
main("solve --solver=regqn --solver-options=tol=1e-8 --json --stream-solver model.py".split())
"""
    assert "Solved" in run(script, cwd=tmp_path)
    solution = json.loads((tmp_path / "results.json").read_text())["Solution"][1]
    assert solution["Variable"]["y"]["Value"] == pytest.approx(-1, abs=1e-5)
    assert solution["Constraint"]["row"]["Dual"] == pytest.approx(-2, abs=1e-5)


def test_a_solver_and_a_model_go_to_a_fresh_worker():
    model = rosenbrock()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        results = pool.submit(pyo.SolverFactory("regqn").solve, model).result(timeout=120)
    assert pyo.check_optimal_termination(results)
    assert results.problem.upper_bound < 1e-10


@pytest.fixture
def ctrl_c_enabled():
    """A process started in the background inherits SIGINT as ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_enabled")
def test_ctrl_c_stops_the_solve_and_the_solver_lives_on():
    class Interrupter(io.StringIO):
        def write(self, text):
            if text.split()[:1] == ["3"]:  # the log's line for that iteration
                signal.raise_signal(signal.SIGINT)
            return super().write(text)

    model, solver = rosenbrock(), pyo.SolverFactory("regqn")
    with pytest.raises(KeyboardInterrupt):
        solver.solve(model, tee=Interrupter())
    assert model.x.value == -1.2
    assert pyo.check_optimal_termination(solver.solve(model))
