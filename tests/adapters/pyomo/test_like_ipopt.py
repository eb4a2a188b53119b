"""What Pyomo's interface to Ipopt takes and returns."""

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.repn.beta.matrix import compile_block_linear_constraints

import regqn
from regqn.command import main
from support.nl_files import write_nl
from support.pyomo_models import model_of, solve_optimally, with_imports


def pair():
    return with_imports(model_of(lambda x, y: (x - 2) ** 2 + (y - 7) ** 2))


def test_compiled_linear_constraints():
    model = pair()
    model.limit = pyo.Constraint(expr=model.x + model.y <= 7)
    compile_block_linear_constraints(model, "matrix")
    solve_optimally(model)
    assert (model.x.value, model.y.value) == pytest.approx((1, 6), abs=1e-5)
    assert model.dual[model.matrix[0]] == pytest.approx(-2, abs=1e-5)


def test_a_matrix_constraint_whose_arrays_change():
    model, solver = kernel.block(), pyo.SolverFactory("regqn")
    model.x, model.y = kernel.variable(), kernel.variable()
    model.cost = kernel.objective((model.x - 2) ** 2 + (model.y - 7) ** 2)
    model.matrix = kernel.matrix_constraint(np.ones((1, 2)), ub=7, x=[model.x, model.y])
    solve_optimally(model, solver)
    assert model.y.value == pytest.approx(6, abs=1e-5)
    model.matrix.ub = 3
    solve_optimally(model, solver)
    assert (model.x.value, model.y.value) == pytest.approx((-1, 4), abs=1e-5)


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize("name", ["scaling_factor", "rc"])
def test_a_blocks_two_way_suffix_survives_a_solve(factory, name):
    model = pair()
    model.unit, model.old = pyo.Block(), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    model.unit.add_component(name, suffix := pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT))
    suffix[model.x] = model.old[model.x] = 0.01
    factory("regqn").solve(model)
    assert list(suffix.values()) == [0.01]
    assert not model.old


def gain(sense):
    model = model_of(lambda x, y: -sense * ((x - 3) ** 2 + (y + 4) ** 2), sense=sense)
    model.x.bounds, model.y.bounds = (0, 1), (-1, 5)
    return with_imports(model, "ipopt_zL_out", "ipopt_zU_out")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_negative_obj_scaling_factor_keeps_each_multiplier_with_its_bound(sense):
    model = gain(sense)
    solve_optimally(model, options={"obj_scaling_factor": -2})
    found = [
        suffix[each]
        for suffix in (model.ipopt_zL_out, model.ipopt_zU_out)
        for each in (model.x, model.y)
    ]
    assert found == pytest.approx([0, -6 * sense, 4 * sense, 0])


def test_so_does_the_sol_file(tmp_path):
    path, _, _ = write_nl(gain(pyo.minimize), tmp_path)
    assert main([str(path), "-AMPL", "obj_scaling_factor=-1"]) == 0
    text = path.with_suffix(".sol").read_text()
    assert "ipopt_zL_out\n0 0.0\n1 -6.0\n" in text
    assert "ipopt_zU_out\n0 4.0\n1 0.0\n" in text


def with_integers():
    model = model_of(lambda built, size: (size - 4) ** 2 + 10 * built)
    model.x.domain, model.y.domain = pyo.Binary, pyo.NonNegativeIntegers
    model.link = pyo.Constraint(expr=model.y <= 10 * model.x)
    return model


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_integers_are_relaxed_with_one_warning_in_ipopts_place_only(factory):
    model = with_integers()
    with regqn.instead_of_ipopt():
        with pytest.raises(ValueError, match="'y' is integer"):
            factory("regqn").solve(model)
        with pytest.warns(UserWarning, match="continuous: 'y', 'x'") as warnings:
            factory("ipopt").solve(model)
    assert len(warnings) == 1
    assert (model.x.value, model.y.value) == pytest.approx((0.35, 3.5), abs=1e-5)
    assert model.x.domain is pyo.Binary


def test_a_domain_with_gaps_is_never_relaxed():
    model = with_integers()
    model.y.domain = pyo.Set(initialize=[0.5, 2])
    with regqn.instead_of_ipopt(), pytest.raises(ValueError, match="'y' is integer or otherwise"):
        pyo.SolverFactory("ipopt").solve(model)
