"""The race through Pyomo. Our own command stands in for Ipopt's executable."""

import shutil
import sysconfig
from functools import partial

import pyomo.environ as pyo
import pytest

from regqn_models.benchmark import pyomo_race
from regqn_models.benchmark.command import main
from regqn_models.problems.pyomo_models import MODELS

SMALL = {"dispatch": (4, 6), "quadratic_constraints": (20, 8), "column": (4, 3)}
SMALL |= {"kinetics_fit": (2,), "network_fit": (12, 1)}


@pytest.mark.parametrize("name", MODELS)
def test_a_small_instance_of_each_model_is_solved(name):
    model = MODELS[name](*SMALL.get(name, (10,)))
    assert pyo.check_optimal_termination(pyo.SolverFactory("regqn").solve(model))


def test_a_race_compares_times_and_objectives():
    command = shutil.which("regqn", path=sysconfig.get_path("scripts"))
    text = pyomo_race.race({"beam": partial(MODELS["beam"], 10)}, command, 1)
    row = [cell.strip() for cell in text.splitlines()[2].split("|")[1:-1]]
    assert (row[:2], row[-1]) == (["beam", "33"], "the same")
    assert "on the 1 that both solve" in text


@pytest.mark.parametrize(
    ("words", "message"),
    [(["--ipopt", "absent-ipopt"], "absent-ipopt was not found"), (["--models", "baem"], "beam")],
)
def test_a_mistake_is_named(words, message, capsys):
    assert main(["pyomo-race", *words]) == 2
    assert message in capsys.readouterr().err
