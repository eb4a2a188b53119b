"""The `regqn` command, called in this process."""

import io
import os
import subprocess
import sys

import pyomo.environ as pyo
import pytest

import regqn
import regqn_models
from regqn.command import main
from regqn_backend.options.declarations import DECLARATIONS
from support.nl_files import SAMPLE, as_binary, one_variable, read_sol, write_nl
from support.pyomo_models import model_of, rosenbrock, solve, with_imports

# Singular or nearly so at their solutions, where the tolerance does not pin the point down.
FLAT = {"CRAGGLVY", "DQRTIC", "EXTROSNB", "NONDQUAR", "NONSCOMP", "PENALTY1", "POWELLSG", "POWER"}


@pytest.fixture(autouse=True)
def _no_inherited_options(monkeypatch):
    monkeypatch.delenv("regqn_options", raising=False)


def test_version(capsys):
    assert main(["-v"]) == 0
    assert capsys.readouterr().out == f"regqn {regqn.__version__}\n"


@pytest.mark.parametrize("flag", ["--help", "-="])
def test_all_options_are_listed(flag, capsys):
    assert main([flag]) == 0
    assert set(DECLARATIONS) <= {line.split(" ")[0] for line in capsys.readouterr().out.split("\n")}


@pytest.mark.parametrize("name", ["a model.v2", "a model.v2.nl"])
def test_the_sol_file(name, tmp_path):
    (tmp_path / "a model.v2.nl").write_text(SAMPLE)
    assert main([str(tmp_path / name), "-AMPL", "tol=1e-9"]) == 0
    lines = (tmp_path / "a model.v2.sol").read_text().splitlines()
    assert lines[0].startswith(f"regqn {regqn.__version__}: Solved")
    assert lines[1:11] == ["", "Options", "3", "1", "1", "0", "2", "2", "2", "2"]
    assert [float(line) for line in lines[11:15]] == pytest.approx([-2, 3, 1, -1], abs=1e-5)
    assert lines[15:20] == ["objno 0 0", "suffix 4 2 3 0 0", "rc", "0 0.0", "1 0.0"]


@pytest.mark.parametrize(
    ("first", "expected"), [("g3 0 1 0", "3 0 1 0 2 2 2 2"), ("g2 1 3 0.5", "4 1 3 2 2 2 2 0.5")]
)
def test_a_call_as_ampl_makes_it(first, expected, tmp_path, monkeypatch, capsys):
    (tmp_path / "at1.nl").write_bytes(as_binary(SAMPLE.replace("g3 1 1 0", first)))
    monkeypatch.setenv("regqn_options", "version print_level 0")
    assert main(["-e", str(tmp_path / "at1"), "-AMPL"]) == 0
    assert capsys.readouterr().out == f"regqn {regqn.__version__}\n"
    lines = (tmp_path / "at1.sol").read_text().splitlines()
    assert lines[3:11] == expected.split()
    assert [float(line) for line in lines[11:15]] == pytest.approx([-2, 3, 1, -1], abs=1e-5)


@pytest.mark.parametrize(("number", "expected"), [(0, 0.5), (1, 2), (2, -3)])
def test_objno_picks_the_objective_and_its_sense(number, expected, tmp_path):
    model = model_of(lambda x, y: (x - 2) ** 2, start=0.5)
    model.gain = pyo.Objective(expr=-((model.x + 3) ** 2), sense=pyo.maximize)
    path, _, _ = write_nl(model, tmp_path)
    assert main([str(path), f"objno={number}"]) == 0
    lines = path.with_suffix(".sol").read_text().splitlines()
    assert float(lines[11]) == pytest.approx(expected, abs=1e-5)
    assert lines[12] == f"objno {number - 1} 0"


def test_a_name_that_the_terminal_cannot_show(tmp_path, monkeypatch):
    (tmp_path / "model.nl").write_text(one_variable("o5 v0 n2", 1))
    (tmp_path / "model.col").write_text("θ\n", encoding="utf-8")
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    assert main([str(tmp_path / "model.nl")]) == 0
    assert b"\n\\u03b8 " in sys.stdout.buffer.getvalue()


def test_a_reader_that_has_left_ends_the_command_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        command = [sys.executable, "-m", "regqn", "-="]
        run = subprocess.run(command, stdout=pipe, stderr=subprocess.PIPE, timeout=120)
    assert (run.returncode, run.stderr) == (141, b"")


@pytest.mark.parametrize(
    "error", [MemoryError(), RuntimeError("Error in Function: std::bad_alloc")]
)
def test_running_out_of_memory(error, tmp_path, monkeypatch, capsys):
    def exhaust(*arguments):
        raise error

    (tmp_path / "model.nl").write_text(SAMPLE)
    monkeypatch.setattr("regqn.expressions.model.SymbolicModel", exhaust)
    assert main([str(tmp_path / "model.nl")]) == 1
    assert "out of memory" in capsys.readouterr().err


def test_a_person_sees_the_values_by_name(tmp_path, capsys):
    path, _, _ = write_nl(model_of(lambda x, y: (x - 3) ** 2, bounds=(0, 2)), tmp_path, labels=True)
    assert main([str(path)]) == 0
    shown = capsys.readouterr().out
    assert "Solved" in shown and "\nx   2\n" in shown


@pytest.mark.parametrize(
    ("environment", "words", "code"),
    [
        ("max_iter=1", [], 400),
        ("max_iter 1 tol = '1e-3'", ["wantsol=1"], 400),
        ("max_iter=1", ["max_iter=500"], 0),
        ("", ["max_eval", "3"], 402),
        ("", ["time_limit=0"], 401),
    ],
)
def test_options(environment, words, code, tmp_path, monkeypatch):
    path, _, _ = write_nl(rosenbrock(), tmp_path)
    monkeypatch.setenv("regqn_options", environment)
    assert main([str(path), "-AMPL", *words]) == 0
    assert read_sol(path.with_suffix(".sol")).solver.id == code


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ([], 2, "no model given"),
        (["model", "--fast"], 2, "unknown flag --fast"),
        (["absent"], 1, "Cannot read absent.nl"),
        (["model", "toll=1"], 1, "Did you mean 'tol'"),
        (["model", "tol"], 1, "name=value"),
        (["model", "tol", "-1"], 1, "'tol' must be"),
        (["model", "objno=2"], 1, "'objno' is 2, but the model has 1"),
        (["model", "objno=-1"], 1, "'objno' must be"),
        (["crossed"], 1, "width"),
    ],
)
def test_errors(words, status, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "model.nl").write_text(one_variable("o5 v0 n2", 1))
    (tmp_path / "crossed.nl").write_text(one_variable("v0", 1).replace("b\n3", "b\n0 2 1"))
    (tmp_path / "crossed.col").write_text("width\n")
    assert main(words) == status
    assert message in capsys.readouterr().err
    assert not list(tmp_path.glob("*.sol"))


@pytest.mark.parametrize("name", regqn_models.names())
def test_the_same_answer_as_in_process(name, tmp_path):
    model = with_imports(regqn_models.load(name, 32).pyomo())
    # The file orders the variables differently, and from afar rounding can pick another minimum.
    solve(model, options={"tol": 1e-2, "constr_viol_tol": 1e-2})
    path, variables, constraints = write_nl(model, tmp_path)
    assert main([str(path), "-AMPL"]) == 0
    from_file, in_process = read_sol(path.with_suffix(".sol")), solve(model)
    assert from_file.solver.id == in_process.solver.id == 0
    assert from_file.solver.termination_condition == in_process.solver.termination_condition

    solution, objective = from_file.solution(0), pyo.value(model.objective)
    for index, row in enumerate(constraints):
        dual = solution.constraint[f"c{index}"]["Dual"]
        assert dual == pytest.approx(model.dual[row], rel=1e-3, abs=1e-4)
    for index, variable in enumerate(variables):
        entry = solution.variable[f"v{index}"]
        assert entry["rc"] == pytest.approx(model.rc[variable], rel=1e-3, abs=1e-4)
        assert name in FLAT or entry["Value"] == pytest.approx(variable.value, abs=1e-3)
        variable.set_value(entry["Value"], skip_validation=True)
    assert pyo.value(model.objective) == pytest.approx(objective, rel=1e-6, abs=1e-6)
