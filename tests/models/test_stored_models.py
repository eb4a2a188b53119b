"""Users' own models: saving them, reading .nl files, and racing a folder of both."""

import json
from pathlib import Path

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest

from regqn_backend.errors import InputError
from regqn_models import save_model
from regqn_models.benchmark import measurement
from regqn_models.benchmark.command import main
from regqn_models.benchmark.judge import Judge, Rules
from regqn_models.benchmark.nl_files import load_nl
from regqn_models.benchmark.records import Outcome, Run, read_runs
from regqn_models.benchmark.selection import from_files
from regqn_models.benchmark.solvers import parse_solvers
from regqn_models.stored import load_model, load_options

FIXTURE = Path(__file__).parents[1] / "fixtures" / "model-1.npz"
ARGUMENTS = {"x0": [0.5, 0.1], "p": 2, "lbx": 0, "ubg": 1}
OPTIMUM = (np.sqrt(8) - 1) ** 2


def disc(symbol=casadi.SX, factor=1.0):
    """The point of the unit disc that is nearest to (p, p)."""
    x, p = symbol.sym("x", 2), symbol.sym("p")
    return {"x": x, "p": p, "f": factor * casadi.sumsqr(x - p), "g": casadi.sumsqr(x)}


def pyomo_disc(domain=pyo.NonNegativeReals):
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], domain=domain, initialize=1)
    model.gain = pyo.Objective(expr=-sum((x - 2) ** 2 for x in model.x.values()), sense="maximize")
    model.disc = pyo.Constraint(expr=sum(x**2 for x in model.x.values()) <= 1)
    return model


def race(path, solver):
    blank = Run("file", path.name, solver, "", 1e-4, command="race")
    rules = Rules(seconds=60.0, race=True)
    return measurement.measure(blank, *from_files([path]), *parse_solvers([solver]), rules)


def test_a_stored_model_of_format_1_opens_whole():
    nlp, arguments = load_model(FIXTURE)
    assert load_options(FIXTURE) == {"tol": 1e-9, "mu_strategy": "adaptive"}
    assert [arguments[key].tolist() for key in ARGUMENTS] == [[0.5, 0.1], [2], [0, 0], [1]]
    answer = casadi.nlpsol("solver", "regqn", nlp)(**arguments)
    assert float(answer["f"]) == pytest.approx(OPTIMUM)


@pytest.mark.parametrize("solver", ["auto", "ipopt-exact"])
@pytest.mark.parametrize("symbol", [casadi.SX, casadi.MX])
def test_a_saved_model_is_solved_with_its_arguments(tmp_path, symbol, solver):
    save_model(path := tmp_path / "disc.npz", disc(symbol), ARGUMENTS)
    assert isinstance(load_model(path).nlp["x"], symbol)
    run = race(path, solver)
    assert (run.outcome, run.objective) == (Outcome.SOLVED, pytest.approx(OPTIMUM))


@pytest.mark.parametrize("symbol", [casadi.SX, casadi.MX])
@pytest.mark.parametrize("part", ["f", "g"])
def test_the_objective_or_the_constraints_may_be_absent(tmp_path, symbol, part):
    x = symbol.sym("x")
    bounds = {"lbg": 0, "ubg": 0} if part == "g" else {}
    nlp = {"x": x, part: casadi.exp(x) - (2 if part == "g" else x)}
    save_model(path := tmp_path / "half.npz", nlp, {"x0": 1} | bounds)
    run = race(path, "auto")
    assert (run.outcome, run.objective) == (Outcome.SOLVED, pytest.approx(float(part == "f")))


@pytest.mark.parametrize("solver", ["auto", "ipopt-exact"])
def test_every_solver_gets_the_saved_options_unless_it_has_its_own(tmp_path, solver):
    options = {"max_iter": np.int64(1), "mu_strategy": "adaptive"}
    save_model(path := tmp_path / "disc.npz", disc(), ARGUMENTS, options)
    run = race(path, solver)
    assert (run.outcome, run.message) == (Outcome.FAILED, "Maximum_Iterations_Exceeded")
    assert race(path, f"{solver}:max_iter=100").solved


def test_ipopt_solves_a_users_model_as_it_does_in_the_users_program(tmp_path):
    save_model(path := tmp_path / "disc.npz", nlp := disc(), ARGUMENTS)
    answer = casadi.nlpsol("solver", "ipopt", nlp)(**ARGUMENTS)
    assert race(path, "ipopt-exact").objective == pytest.approx(float(answer["f"]), abs=1e-13)


def test_the_test_of_a_users_model_does_not_depend_on_the_objectives_units(tmp_path):
    solution, multiplier = np.full(2, np.sqrt(0.5)), np.array([np.sqrt(8) - 1])
    for factor in 1.0, 1e8:
        save_model(path := tmp_path / "disc.npz", disc(factor=factor), ARGUMENTS)
        judge = Judge(load_model(path), 1e-4, race=True, relative=True)
        assert judge.test(solution, factor * multiplier * (1 + 1e-5))
        assert not judge.test(solution, factor * multiplier * (1 + 1e-3))
        assert not judge.test(solution * 1.001, factor * multiplier)


def test_a_folder_is_raced_and_drawn(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    save_model(tmp_path / "disc.npz", disc(), ARGUMENTS)
    pyomo_disc().write(str(tmp_path / "disc.nl"))
    (tmp_path / "broken.nl").write_text("not a model")
    (tmp_path / "notes.txt").write_text("passed over")
    table, picture = tmp_path / "race.csv", tmp_path / "race.svg"
    assert main(["race", str(tmp_path), "--csv", str(table), "--plot", str(picture)]) == 0
    runs = read_runs(table)
    assert [run.problem for run in runs[::2]] == ["broken.nl", "disc.nl", "disc.npz"]
    assert [run.solved for run in runs] == [False] * 2 + [True] * 4
    assert [run.objective for run in runs[2:]] == pytest.approx([OPTIMUM] * 4)
    assert "time with set-up | solving again" in capsys.readouterr().out
    assert "Time to solve again" in picture.read_text()


def test_an_nl_file_may_lack_constraints_or_an_objective_but_not_hold_integers(tmp_path):
    path = tmp_path / "disc.nl"
    for name in "disc", "gain":
        model = pyomo_disc()
        model.del_component(name)
        model.write(str(path := tmp_path / f"without-{name}.nl"))
        run = race(path, "auto")
        assert (run.outcome, run.objective) == (Outcome.SOLVED, pytest.approx(0, abs=1e-9))
    pyomo_disc(pyo.Integers).write(str(path))
    with pytest.raises(InputError, match="is integer"):
        load_nl(path)


def test_an_nl_file_is_read_with_its_labels_and_branches_but_not_cut_short(tmp_path):
    model, path = pyomo_disc(), tmp_path / "disc.nl"
    model.gain.expr += pyo.Expr_if(model.x[0] >= 5, pyo.log(model.x[0] - 5), 0) + 1e-9 * model.x[1]
    model.write(str(path), io_options={"symbolic_solver_labels": True})
    for solver in "auto", "ipopt-exact":
        run = race(path, solver)
        assert (run.outcome, run.objective) == (Outcome.SOLVED, pytest.approx(OPTIMUM))
    path.write_text(path.read_text().partition("\nG0")[0] + "\n")
    with pytest.raises(InputError, match=r"disc\.nl"):
        load_nl(path)


@pytest.mark.parametrize(
    ("name", "arguments", "options", "message"),
    [
        ("disc.npz", {"lbx0": 0}, {}, "Unknown argument 'lbx0'"),
        ("disc.npz", {"x0": [1, 2, 3]}, {}, "x0 has 3 entries, but x has 2"),
        ("disc.npz", {}, {"tol": print}, "a number or a string"),
        ("disc.model", {}, {}, "must end in .npz"),
    ],
)
def test_what_cannot_be_saved_is_named(tmp_path, name, arguments, options, message):
    with pytest.raises(InputError, match=message):
        save_model(tmp_path / name, disc(), arguments, options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "nor a folder that holds one"),
        (lambda path: path.parent.rmdir(), "does not exist"),
        (lambda path: path.write_bytes(FIXTURE.read_bytes()[:200]), "not a model that save_model"),
        (lambda path: np.savez(path, x=[1.0]), "not a model that save_model"),
        (lambda path: np.savez(path, info=json.dumps({"format": 2})), "formats up to 1"),
        (lambda path: path.with_name(FIXTURE.name).touch(), "Two models are named"),
    ],
)
def test_a_bad_folder_is_named_before_anything_runs(tmp_path, capsys, write, message):
    (folder := tmp_path / "models").mkdir()
    write(folder / "disc.npz")
    assert main(["race", str(FIXTURE), str(folder), "--csv", str(tmp_path / "race.csv")]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "race.csv").exists()
