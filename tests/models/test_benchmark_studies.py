"""The commands that each measure one thing."""

import itertools
import pkgutil
import subprocess
import sys

import pytest

from regqn_models.benchmark import buhmann_siegel, closed_loop, first_solve, variants
from regqn_models.benchmark.command import main
from regqn_models.benchmark.plants import PLANTS, transcribe
from regqn_models.benchmark.worker import WorkerFailure
from regqn_models.examples import control
from support.nlpsol import quiet_solver


def table(command, capsys):
    assert main(command.split()) == 0
    lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines[2:]]


@pytest.fixture
def library(tmp_path, monkeypatch):
    pytest.importorskip("optiprofiler")
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))


def test_every_controller_solves_every_step_as_well_as_ipopt(capsys):
    rows = table("loop --horizons 5 --steps 3 --repeats 1", capsys)
    cases = itertools.product(PLANTS, ["5"], ["plan", "multipliers"], closed_loop.SOLVERS, ["3/3"])
    assert [tuple(row[:5]) for row in rows] == list(cases)


def test_the_car_passes_the_obstacle_and_a_dearer_plan_is_not_counted():
    car = PLANTS["car"]._replace(horizon=15)
    problem = transcribe(car)
    steps = closed_loop.close_loop(car, problem, True, 60)
    states = [step.arguments["p"].nonzeros() for step in steps]
    assert states[-1][0] > 44
    assert min(map(car.clearance, states)) == pytest.approx(0, abs=0.03)
    cheaper = steps[0]._replace(cost=0.99 * steps[0].cost)
    assert closed_loop.replay(quiet_solver(problem.nlp), [steps[0], cheaper])[1] == 1


def test_first_times_a_process_for_each_solver(capsys):
    (peer, theirs, _), (name, ours, ratio) = table("first --repeats 1", capsys)
    assert (peer, name) == ("ipopt-exact", "regqn")
    assert float(ratio) == pytest.approx(float(ours) / float(theirs), rel=0.03)


def test_a_first_solve_that_fails_is_not_timed():
    with pytest.raises(WorkerFailure, match="Plugin 'absent' is not found"):
        first_solve.script_seconds("absent")


def test_warm_start_counts_the_evaluations_of_the_example(capsys):
    expected = [sum(control.run_loop(4, warm).evaluations) for warm in (False, True)]
    assert [int(row[2]) for row in table("warm-start --steps 4", capsys)] == expected


@pytest.mark.parametrize(
    "name", [name for _, names in variants.VARIANTS.values() for name in names]
)
def test_what_the_ablation_replaces_exists(name):
    pkgutil.resolve_name(f"regqn_backend.{name}")


def test_the_ablation_has_a_column_for_each_set(library, capsys):
    rows = {row[0]: row[1:] for row in table("ablation ROSENBR TRIDIA:50", capsys)}
    assert rows["auto"] == ["1 at 1.00"] * 2
    assert rows["no cubic correction"][0] != rows["auto"][0]


def test_the_first_releases_command_for_the_ablation_still_runs():
    command = [sys.executable, "-m", "regqn_models.benchmark.ablation", "--help"]
    usage = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert usage.startswith("usage: regqn-bench ablation")


def test_a_published_count_of_kanzow_and_steck_is_reproduced(library, capsys):
    rows = table("kanzow-steck --solvers reg-lbfgs --problems DQRTIC", capsys)
    assert rows == [[f"reg-lbfgs:nonmonotone={m}", "1", "0", "1.00", "1", "1"] for m in (0, 8)]
    assert main(["kanzow-steck", "--problems", "WOOD"]) == 2
    assert "Did you mean 'WOODS'" in capsys.readouterr().err


def test_the_relative_test_ends_a_run_before_the_absolute_one():
    relative, absolute = (
        int(buhmann_siegel.entry("NONCVXU2", 20, "gcg-restart", choice, 999).split(" / ")[0])
        for choice in (False, True)
    )
    assert 10 < relative < absolute


def test_table_3_gives_the_error_of_a_run_that_does_not_finish(capsys):
    ours, theirs = table("buhmann-siegel --problems NONCVXU2 --max-evaluations 5", capsys)
    assert all(float(cell.strip("()")) > buhmann_siegel.TOLERANCE for cell in ours[3:])
    assert theirs[3] == "14,019 / 4,115"
