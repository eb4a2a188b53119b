"""An infeasible model is told which bounds conflict, from the solve to each interface."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from regqn.command import main
from support.infeasible import plants_in_casadi, plants_in_pyomo, plants_in_scipy

THREE = pytest.approx(3, rel=1e-3)


@pytest.mark.parametrize("detect", [False, True])
def test_casadi(detect):
    conflicts = plants_in_casadi({"detect_simple_bounds": detect})["conflicts"]
    keys = "kind", "index", "side", "bound", "relaxation"
    assert {each["name"]: tuple(each[key] for key in keys) for each in conflicts} == {
        "x_0": ("variable", 0, "upper", 3, THREE),
        "g[1]": ("constraint", 1, "lower", -7, pytest.approx(6, rel=1e-3)),
        "g[2]": ("constraint", 2, "lower", 10, THREE),
    }


@pytest.mark.parametrize("factor", [1, -100])
def test_minimize(factor):
    conflicts = plants_in_scipy(obj_scaling_factor=factor).conflicts
    assert {each.name: (each.index, each.side, each.relaxation) for each in conflicts} == {
        "x[0]": (0, "upper", THREE),
        "x[1]": (1, "upper", THREE),
        "constraints[0][1]": (1, "lower", THREE),
    }


@pytest.mark.parametrize("is_classic", [True, False])
def test_pyomo(is_classic):
    model = plants_in_pyomo()
    if is_classic:
        conflicts = pyo.SolverFactory("regqn").solve(model).solver.conflicts
    else:
        results = SolverFactory("regqn").solve(model, raise_exception_on_nonoptimal_result=False)
        conflicts = results.extra_info.conflicts
    assert {each.name: (each.side, each.bound, each.relaxation) for each in conflicts} == {
        "make[a]": ("upper", 3, THREE),
        "make[b]": ("upper", 4, THREE),
        "demand": ("lower", 10, THREE),
    }
    assert all(each.component is model.find_component(each.name) for each in conflicts)


def test_the_command(tmp_path, capsys):
    plants_in_pyomo().write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    assert main([str(tmp_path / "m.nl"), "-AMPL"]) == 0
    table = capsys.readouterr().out.partition("These bounds cannot hold together:\n")[2]
    assert {line.split()[1] for line in table.splitlines()[1:]} == {"make[a]", "make[b]", "demand"}
    assert "conflict_upper" in (tmp_path / "m.sol").read_text()
