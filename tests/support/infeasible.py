"""One infeasible model for every interface.

Two plants make at most 3 and 4, and the demand is 10. The third variable and the first constraint
have no part in the conflict.
"""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import LinearConstraint

import regqn
from support.nlpsol import quiet_solver


def plants_in_pyomo():
    model = pyo.ConcreteModel()
    model.spare, model.rate = pyo.Var(bounds=(0, 9)), pyo.Var(initialize=1)
    model.make = pyo.Var(["a", "b"], bounds=lambda _, plant: (0, {"a": 3, "b": 4}[plant]))
    model.rate.fix()
    a, b = model.make.values()
    model.cost = pyo.Objective(expr=model.rate * model.spare**2 + a**2 + b**2)
    model.loose = pyo.Constraint(expr=model.spare + a <= 50)
    model.demand = pyo.Constraint(expr=a + b >= 10)
    return model


def plants_in_casadi(plugin_options=None, **options):
    """The second capacity is a constraint, with a negative slope. Returns the statistics."""
    x = ca.SX.sym("x", 3)
    nlp = {"x": x, "f": ca.sumsqr(x), "g": ca.vertcat(x[2] + x[0], 1 - 2 * x[1], x[0] + x[1])}
    solver = quiet_solver(nlp, plugin_options, **options)
    solver(x0=1, lbx=0, ubx=[3, ca.inf, 9], lbg=[-ca.inf, -7, 10], ubg=[50, ca.inf, ca.inf])
    return solver.stats()


def plants_in_scipy(**options):
    constraints = LinearConstraint([[1, 0, 1], [1, 1, 0]], [-np.inf, 10], [50, np.inf])
    limits = {"bounds": [(0, 3), (0, 4), (0, 9)], "constraints": constraints}
    return regqn.minimize(lambda x: (x @ x, 2 * x), [1, 1, 1], jac=True, options=options, **limits)
