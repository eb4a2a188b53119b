"""Pyomo's extensions with regqn as their NLP solver."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae
from pyomo.gdp import Disjunction

from support.pyomo_models import model_of, solve_optimally, with_imports

ELEMENTS, HORIZON = 200, 5.0


def oscillator(position, speed, force):
    return speed, (1 - position**2) * speed - position + force


def dae_model():
    model = with_imports(pyo.ConcreteModel())
    model.t = dae.ContinuousSet(bounds=(0, HORIZON))
    model.state = pyo.Var([0, 1], model.t, initialize=0)
    model.rate = dae.DerivativeVar(model.state, wrt=model.t)
    model.force = pyo.Var(model.t, bounds=(-0.75, 0.75), initialize=0)

    @model.Constraint([0, 1], model.t)
    def dynamics(m, k, t):
        return (
            m.rate[k, t] == oscillator(*m.state[:, t], m.force[t])[k] if t else pyo.Constraint.Skip
        )

    pyo.TransformationFactory("dae.finite_difference").apply_to(model, nfe=ELEMENTS)
    model.state[0, 0].fix(1)
    model.state[1, 0].fix(0)
    times = list(model.t)[1:]
    squares = sum(
        model.state[0, t] ** 2 + model.state[1, t] ** 2 + model.force[t] ** 2 for t in times
    )
    model.cost = pyo.Objective(expr=HORIZON / ELEMENTS * squares)
    return model, times


def by_ipopt():
    """The same backward differences, written for CasADi."""
    step, states, forces = (
        HORIZON / ELEMENTS,
        casadi.SX.sym("s", 2, ELEMENTS),
        casadi.SX.sym("u", ELEMENTS),
    )
    rates = (states - casadi.horzcat(casadi.DM([1, 0]), states[:, :-1])) / step
    rows = rates - casadi.vertcat(*oscillator(states[0, :], states[1, :], forces.T))
    x = casadi.veccat(states, forces)
    nlp = {"x": x, "f": step * casadi.sumsqr(x), "g": casadi.vec(rows)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-12}}
    bound = np.r_[np.full(2 * ELEMENTS, np.inf), np.full(ELEMENTS, 0.75)]
    found = casadi.nlpsol("ipopt", "ipopt", nlp, options)(lbx=-bound, ubx=bound, lbg=0, ubg=0)
    return {name: value.full().ravel() for name, value in found.items()}


def test_dae_control_agrees_with_ipopt():
    (model, times), expected = dae_model(), by_ipopt()
    solve_optimally(model)
    variables = [model.state[k, t] for t in times for k in (0, 1)] + [model.force[t] for t in times]
    duals = [model.dual[model.dynamics[k, t]] for t in times for k in (0, 1)]
    assert np.abs(expected["lam_x"]).max() > 1e-3, "no bound is active"
    assert pyo.value(model.cost) == pytest.approx(expected["f"][0], rel=1e-6)
    np.testing.assert_allclose([each.value for each in variables], expected["x"], atol=1e-4)
    np.testing.assert_allclose(duals, -expected["lam_g"], atol=1e-5)
    np.testing.assert_allclose(
        [model.rc[each] for each in variables], -expected["lam_x"], atol=1e-5
    )


def test_multistart_leaves_a_local_minimum():
    model = model_of(lambda x, y: (x**2 - 1) ** 2 + 0.3 * x, start=1, bounds=(-2, 1.5))
    pyo.SolverFactory("multistart").solve(model, solver="regqn", strategy="midpoint", iterations=1)
    assert model.x.value == pytest.approx(-1.0356, abs=1e-3)


def test_gdpopt_gets_past_an_infeasible_subproblem():
    model = model_of(lambda x, y: (x - 2) ** 2 + y**2, start=1, bounds=(-5, 5))
    model.y.bounds = (-5, 5)
    model.choice = Disjunction(
        expr=[[model.x**2 + model.y**2 <= 1], [model.x >= 4], [pyo.exp(model.x) + model.y**2 <= 0]]
    )
    solvers = {"nlp_solver": "regqn", "mip_solver": "regqn"}  # the second gets the linear cases
    results = pyo.SolverFactory("gdpopt.enumerate").solve(model, **solvers)
    assert results.solver.termination_condition == pyo.TerminationCondition.optimal
    assert model.x.value == pytest.approx(1, abs=1e-5)
