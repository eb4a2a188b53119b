"""Export suffixes, in process and as Pyomo's writers put them in a file."""

import math

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.repn.plugins.nl_writer import NLWriter

from regqn.ampl.reader import read_nl
from regqn.pyomo import solver as solver_module
from support.nl_files import write_nl
from support.pyomo_models import solve, solve_optimally


@pytest.fixture
def problems(monkeypatch):
    """Those that reach the backend."""
    seen, backend = [], solver_module.solve

    def spy(problem, *arguments, **keywords):
        seen.append(problem)
        return backend(problem, *arguments, **keywords)

    monkeypatch.setattr(solver_module, "solve", spy)
    return seen


def export(block, name):
    block.add_component(name, pyo.Suffix(direction=pyo.Suffix.EXPORT))
    return block.component(name)


def plant():
    model = pyo.ConcreteModel()
    model.x, model.unit = pyo.Var(range(2), bounds=(0, 9)), pyo.Block()
    model.unit.y, model.unit.z = pyo.Var(), pyo.Var()
    model.cost = pyo.Objective(
        expr=sum((each - 3) ** 2 for each in model.component_data_objects(pyo.Var))
    )
    model.total = pyo.Constraint(expr=model.x[0] + model.x[1] == 4)
    model.unit.link = pyo.Constraint(expr=model.unit.y == model.unit.z)
    return model


def scaled_plant():
    model = plant()
    top, inner = export(model, "scaling_factor"), export(model.unit, "scaling_factor")
    top.set_value(model.x, 2, expand=False)
    top.update([(model.x[1], -3), (model.cost, 0.5)])
    inner.update([(model.unit.y, 4), (model.unit.link, 0.25)])
    return model


FACTORS = {"x[0]": 2, "x[1]": 3, "unit.y": 4, "unit.link": 0.25, "cost": 0.5}


def factors(problem):
    scaling, names = problem.scaling, problem.names
    found = {names.variable(index): each for index, each in enumerate(scaling.variables)}
    found |= {names.constraint(index): each for index, each in enumerate(scaling.constraints)}
    found[names.objective] = scaling.objective
    return {name: each for name, each in found.items() if not math.isnan(each)}


def test_factors_are_read_anew_at_every_solve(problems):
    model, solver = scaled_plant(), pyo.SolverFactory("regqn")
    solve_optimally(model, solver)
    assert factors(problems[-1]) == FACTORS
    assert [model.x[0].value, model.unit.y.value] == pytest.approx([2, 3], abs=1e-5)

    model.size = pyo.Param(initialize=8, mutable=True)
    model.scaling_factor[model.unit.y] = 1 / model.size
    model.unit.scaling_factor[None] = 7
    solver.solve(model)
    assert factors(problems[-1]) == FACTORS | {"unit.y": 0.125, "unit.z": 7}

    model.scaling_factor.deactivate()
    model.unit.scaling_factor.direction = pyo.Suffix.LOCAL
    solver.solve(model)
    assert problems[-1].scaling is None


def test_factors_in_a_file(tmp_path):
    file = read_nl(write_nl(scaled_plant(), tmp_path, labels=True)[0])
    assert factors(file.model.problem(file.data)) == FACTORS


def test_a_scaled_model_is_not_scaled_twice(problems, tmp_path):
    path = tmp_path / "model.nl"
    with path.open("w") as stream:
        NLWriter().write(scaled_plant(), stream, scale_model=True)
    assert read_nl(path).data.scaling is None
    solve(pyo.TransformationFactory("core.scale_model").create_using(scaled_plant()))
    assert problems[-1].scaling is None


def test_factors_of_a_kernel_model(problems):
    model = kernel.block()
    model.x = kernel.variable_list(kernel.variable() for _ in range(2))
    model.cost = kernel.objective(sum((each - 3) ** 2 for each in model.x))
    model.scaling_factor = kernel.suffix(direction=kernel.suffix.EXPORT)
    model.scaling_factor.update([(model.x, 2), (model.x[1], 5)])
    solve(model)
    assert factors(problems[-1]) == {"x[0]": 2, "x[1]": 5}


@pytest.mark.parametrize(
    ("name", "factor"),
    [("total", 0), ("unit.z", math.nan), ("unit.z", math.inf), ("total", "big"), ("cost", -1)],
)
def test_a_bad_factor_is_named(name, factor, tmp_path):
    model = scaled_plant()
    model.scaling_factor[model.find_component(name)] = factor
    with pytest.raises(ValueError, match=f"scaling_factor of '{name}'"):
        solve(model)
    assert model.x[0].value is None
    if factor in (math.inf, -1):
        with pytest.raises(ValueError, match=f"scaling_factor of '{name}'"):
            read_nl(write_nl(model, tmp_path, labels=True)[0])


@pytest.mark.parametrize("in_file", [False, True])
def test_an_ordered_set_is_refused(in_file, tmp_path):
    def read():
        return read_nl(write_nl(model, tmp_path, labels=True)[0]) if in_file else solve(model)

    model = plant()
    export(model, "ref").update([(model.x[0], 1), (model.x[1], 2)])
    export(model, "sosno").update([(model.x[0], 0), (model.x[1], -1)])
    with pytest.raises(ValueError, match=r"'x\[1\]' .*in an SOS constraint"):
        read()
    model.sosno[model.x[1]] = 0  # in no set
    read()


@pytest.mark.filterwarnings("ignore:regqn ignores")
def test_a_warm_start_written_for_ipopt():
    model = plant()
    model.x[0].setub(1)
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for side in "LU":
        model.add_component(f"ipopt_z{side}_out", pyo.Suffix(direction=pyo.Suffix.IMPORT))
        export(model, f"ipopt_z{side}_in")
    solve_optimally(model)
    model.ipopt_zL_in.update(model.ipopt_zL_out)
    model.ipopt_zU_in.update(model.ipopt_zU_out)
    options = {"warm_start_init_point": "yes", "warm_start_bound_push": 1e-6, "mu_init": 1e-6}
    assert solve_optimally(model, options=options).solver.iterations == 0
    assert model.ipopt_zU_out[model.x[0]] == pytest.approx(-4, abs=1e-5)
