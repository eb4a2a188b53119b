"""`regqn.instead_of_ipopt`: who gets regqn, and that everything is put back."""

import subprocess
import sys

import casadi as ca
import pyomo.environ as pyo
import pytest
from casadi import nlpsol
from pyomo.contrib import appsi
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.solvers.ipopt import Ipopt

import regqn
from regqn.pyomo.solver import Solver

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = ca.SX.sym("x")
NLP = {"x": X, "f": ca.cosh(X - 2)}
OPTIONS = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive"}


def is_redirected():
    return nlpsol("s", "ipopt", NLP).class_name() == "Regqn"


def tables():
    factories = SolverFactory, pyo.SolverFactory
    owners = ca._casadi, Ipopt, appsi.solvers.Ipopt
    return [
        *(dict(vars(each)) for each in owners),
        *(f._cls.copy() | {"doc": f._doc.copy()} for f in factories),
    ]


def model():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=0)
    model.cost = pyo.Objective(expr=pyo.cosh(model.x - 2))
    return model


def test_leaving_restores_everything_even_after_an_error():
    before = tables()
    with pytest.raises(KeyError), regqn.instead_of_ipopt():
        with regqn.instead_of_ipopt():
            assert tables() != before
        assert is_redirected()
        raise KeyError
    assert tables() == before
    assert not is_redirected() and type(Ipopt()) is Ipopt


def test_nlpsol_keeps_its_options_and_other_solvers():
    options = {"ipopt": OPTIONS, "ipopt.max_iter": 1, "print_time": False}
    with regqn.instead_of_ipopt():
        solver = nlpsol("ipopt", "ipopt", NLP, options)
        assert nlpsol("ipopt", "sqpmethod", NLP, {"qpsol": "qrqp"}).class_name() == "Sqpmethod"
        with pytest.raises(RuntimeError, match="Did you mean 'mu_strategy'"):
            nlpsol("s", "ipopt", NLP, {"ipopt.mu_stratgy": "adaptive"})
    solver()
    assert (solver.name(), solver.class_name(), solver.stats()["iter_count"]) == (
        "ipopt",
        "Regqn",
        1,
    )
    assert len(options) == 3


@pytest.mark.parametrize(
    ("arguments", "iterations"),
    [
        ((), None),
        (({"ipopt": OPTIONS | {"max_iter": 1}},), 1),
        (({"ipopt.max_iter": 2}, OPTIONS), 2),
        (({"ipopt": {"max_iter": 2}}, OPTIONS | {"max_iter": 1}), 1),
    ],
)
def test_opti(arguments, iterations):
    opti = ca.Opti()
    opti.minimize(ca.cosh(opti.variable() - 2))
    with regqn.instead_of_ipopt():
        opti.solver("ipopt", *arguments)
    stats = opti.solve_limited().stats()
    assert "message" in stats  # a key that Ipopt lacks
    assert stats["iter_count"] == iterations if iterations else stats["success"]


@pytest.mark.parametrize(
    "options", [{}, {"nlpsol_options": {"ipopt.mu_init": 1}}, {"nlpsol_options.ipopt.mu_init": 1}]
)
def test_ipopt_inside_another_solver(options, capsys):
    residual = ca.Function("residual", [X], [X**3 - 8])
    with regqn.instead_of_ipopt():
        finder = ca.rootfinder("finder", "nlpsol", residual, {"nlpsol": "ipopt", **options})
    assert float(finder(1)) == pytest.approx(2)
    assert "regqn" in capsys.readouterr().out


@pytest.mark.parametrize("name", ["ipopt", "ipopt_v2"])
@pytest.mark.parametrize(
    ("factory", "keyword"), [(SolverFactory, "solver_options"), (pyo.SolverFactory, "options")]
)
def test_pyomos_factories(name, factory, keyword, tmp_path):
    with regqn.instead_of_ipopt():
        solver, solved = factory(name), model()
    assert isinstance(solver, Solver) and solver.available() and solver.has_linear_solver("ma27")
    options = {"linear_solver": "ma27", "mu_min": 1e-12, "OF_output_file": str(tmp_path / "log")}
    solver.solve(solved, **{keyword: options})
    assert solved.x.value == pytest.approx(2, abs=1e-5)
    assert "Solved" in (tmp_path / "log").read_text()


def test_a_plain_call_lasts_and_covers_a_later_import_of_pyomo():
    program = """
import regqn
regqn.instead_of_ipopt()
with regqn.instead_of_ipopt():
    pass
import pyomo.environ as pyo
assert pyo.SolverFactory("ipopt").name == "regqn"
"""
    subprocess.run([sys.executable, "-c", program], check=True)
