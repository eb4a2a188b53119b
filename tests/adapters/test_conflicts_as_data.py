"""How each interface hands on the backend's conflicts, which these tests put in its result."""

import copy
import io
import pickle
from dataclasses import replace

import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoOptimalSolutionError
from pyomo.opt import ReaderFactory

from regqn.command import main
from regqn_backend.result import Conflict
from regqn_backend.solve import solve
from support.infeasible import plants_in_casadi, plants_in_pyomo, plants_in_scipy
from support.nlpsol import quiet_solver, valley


@pytest.fixture
def report(monkeypatch):
    """Makes a module's solves report the upper bounds up to 4, and the lower bound 10."""

    def reporting(problem, options, **keywords):
        names = problem.names
        conflicts = [
            Conflict("variable", index, names.variable(index), "upper", bound, 3.0)
            for index, bound in enumerate(problem.upper.tolist())
            if bound <= 4
        ]
        index = problem.constraints.lower.tolist().index(10)
        conflicts.append(Conflict("constraint", index, names.constraint(index), "lower", 10.0, 3.0))
        return replace(solve(problem, options, **keywords), conflicts=tuple(conflicts))

    return lambda module: monkeypatch.setattr(f"regqn.{module}.solve", reporting)


def test_casadi_undoes_detect_simple_bounds(report):
    report("casadi.solver")
    keys = "kind", "index", "name", "side", "bound", "relaxation"
    assert plants_in_casadi({"detect_simple_bounds": True})["conflicts"] == [
        dict(zip(keys, values, strict=True))
        for values in (
            ("variable", 0, "x_0", "upper", 3, 3),
            ("constraint", 1, "g[1]", "lower", -7, 6),
            ("constraint", 2, "g[2]", "lower", 10, 3),
        )
    ]


def test_a_solved_model_has_no_conflicts():
    solver, model = quiet_solver(valley()), plants_in_pyomo()
    solver(p=1)
    model.demand.deactivate()
    assert solver.stats()["conflicts"] == []
    assert pyo.SolverFactory("regqn").solve(model).solver.conflicts == ()
    assert SolverFactory("regqn").solve(model).extra_info.conflicts == ()


def test_minimize(report):
    report("scipy.minimize")
    assert [each.name for each in plants_in_scipy().conflicts] == [
        "x[0]",
        "x[1]",
        "constraints[0][1]",
    ]


def test_both_of_pyomos_interfaces_give_the_components(report):
    report("pyomo.solver")
    model = plants_in_pyomo()
    with pytest.raises(NoOptimalSolutionError) as raised:
        SolverFactory("regqn").solve(model)
    results = SolverFactory("regqn").solve(model, raise_exception_on_nonoptimal_result=False)
    classic = pyo.SolverFactory("regqn").solve(model)
    expected = list(map(id, [*model.make.values(), model.demand]))
    for owner in (raised.value, results.extra_info, classic.solver):
        assert [id(each.component) for each in owner.conflicts] == expected


def test_classic_results_can_still_be_written_and_pickled(report):
    report("pyomo.solver")
    results, stream = pyo.SolverFactory("regqn").solve(plants_in_pyomo()), io.StringIO()
    results.write(ostream=stream, format="json")
    assert "infeasible" in stream.getvalue()
    for copied in (pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert copied.solver.conflicts == results.solver.conflicts
        assert copied.solver.conflicts[0].component is None


def test_variables_fixed_outside_their_bounds_conflict():
    model = plants_in_pyomo()
    model.spare.fix(-1, skip_validation=True)
    model.make["b"].fix(6, skip_validation=True)
    conflicts = pyo.SolverFactory("regqn").solve(model).solver.conflicts
    assert [(each.name, each.side, each.bound, each.relaxation) for each in conflicts] == [
        ("make[b]", "upper", 4, 2),
        ("spare", "lower", 0, 1),
    ]
    assert conflicts[1].component is model.spare


def test_the_command_prints_a_table_and_writes_suffixes(report, tmp_path, capsys):
    report("command")
    plants_in_pyomo().write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    assert main([str(tmp_path / "m.nl"), "-AMPL"]) == 0
    last = capsys.readouterr().out.splitlines()[-1]
    assert last.split() == ["constraint", "demand", "lower", "10", "3"]
    solution = ReaderFactory("sol")(str(tmp_path / "m.sol"), suffixes=["conflict_.*"]).solution(0)
    variables, constraints = ((tmp_path / name).read_text().split() for name in ("m.col", "m.row"))
    assert solution.variable[f"v{variables.index('make[b]')}"]["conflict_upper"] == 3
    assert "conflict_upper" not in solution.variable[f"v{variables.index('spare')}"]
    assert solution.constraint[f"c{constraints.index('demand')}"] == {"Conflict_lower": 3}
