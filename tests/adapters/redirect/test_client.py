"""A library that names Ipopt itself: Pyomo's parmest, on Rooney and Biegler's data."""

import pyomo.environ as pyo
import pytest
from pyomo.contrib.parmest.utils.ipopt_solver_wrapper import ipopt_solve_with_stats

import regqn

DEMANDS = {1: 8.3, 2: 10.3, 3: 19.0, 4: 16.0, 5: 15.6, 7: 19.8}  # for oxygen, by day
FITTED = {"asymptote": 19.1426, "rate_constant": 0.5311}


def test_parmests_solve_with_statistics():
    model = pyo.ConcreteModel()
    model.asymptote, model.rate_constant = pyo.Var(initialize=15), pyo.Var(initialize=0.5)
    model.misfit = pyo.Objective(
        expr=sum(
            (model.asymptote * (1 - pyo.exp(-model.rate_constant * day)) - demand) ** 2
            for day, demand in DEMANDS.items()
        )
    )
    with regqn.instead_of_ipopt():
        results, solved, iterations, _, _ = ipopt_solve_with_stats(
            model, pyo.SolverFactory("ipopt")
        )
    assert solved and iterations == results.solver.iterations > 0
    assert {name: model.component(name).value for name in FITTED} == pytest.approx(FITTED, abs=1e-4)


def test_parmests_estimator():
    pandas = pytest.importorskip("pandas")
    from pyomo.contrib.parmest.examples.rooney_biegler.rooney_biegler import RooneyBieglerExperiment
    from pyomo.contrib.parmest.parmest import Estimator

    rows = [pandas.Series({"hour": day, "y": demand}) for day, demand in DEMANDS.items()]
    estimator = Estimator(list(map(RooneyBieglerExperiment, rows)), obj_function="SSE")
    with regqn.instead_of_ipopt():
        _, theta = estimator.theta_est()
    assert dict(theta) == pytest.approx(FITTED, abs=1e-3)
