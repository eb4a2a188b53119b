"""Each path that rewrites a model keeps its values and gradients.

The oracle is the chain rule over Pyomo's own operations. test_values.py holds the grouping and the
branches to it.
"""

import math
import random

import numpy as np
import pyomo.environ as pyo
import pytest

from regqn.ampl.reader import read_nl
from regqn.expressions.sharing import Shared, _may_stand_alone
from regqn.pyomo.components import active_components
from regqn.pyomo.exported import Exported
from regqn.pyomo.translation import Translation
from support.nl_files import write_nl
from support.pyomo_models import (
    model_of,
    random_model,
    solve,
    solve_optimally,
    translate,
    value_and_slopes,
)

pytestmark = pytest.mark.usefixtures("both_forms")


def assert_same(problem, bodies, variables, shifts=0.0):
    """Variables of our own are eliminated by their rows, which follow the user's."""
    values, slopes = zip(*(value_and_slopes(body, variables) for body in bodies), strict=True)
    x, rows, count = problem.start, problem.constraints, len(variables)
    value, gradient = problem.objective.value_and_gradient(x)
    found = np.append(value, rows.values(x))
    units = np.eye(len(rows.lower))
    matrix = np.array([gradient, *(rows.transpose_product(x, unit).copy() for unit in units)])
    users, ours = matrix[: len(bodies)], matrix[len(bodies) :]
    total = users[:, :count] - users[:, count:] @ np.linalg.solve(ours[:, count:], ours[:, :count])
    np.testing.assert_allclose(found[: len(bodies)] + shifts, values, rtol=1e-10, atol=1e-11)
    np.testing.assert_allclose(found[len(bodies) :], 0, atol=1e-12)
    np.testing.assert_allclose(total, slopes, rtol=1e-6, atol=1e-6)


def bodies_of(model):
    return [model.cost.expr, *(row.body for row in model.general.values())]


@pytest.mark.parametrize("seed", range(12))
def test_folding(seed):
    model = random_model(seed)
    model.x[4].fix()
    model.off = pyo.Param(initialize=0, mutable=True)
    model.cost.expr += (2 * model.x[4] - 3 * model.x[5] + 1) * model.x[0]
    bodies = bodies_of(model)
    model.cost.expr = model.cost.expr + model.off * pyo.log(-1 - model.x[0] ** 2)
    translation = Translation(*active_components(model))
    algebraic, data = translation.model, translation.data(Exported(()))
    folded = algebraic._fold(algebraic.problem(data), data)
    assert_same(algebraic._bind(folded, data), bodies, translation.variables)


@pytest.mark.parametrize("seed", range(12))
def test_variables_for_expressions(seed, monkeypatch):
    def any_nodes(structure, roots):
        allowed = _may_stand_alone(structure, roots) & structure.used & structure.has_derivative
        nodes = np.flatnonzero(allowed & (np.diff(structure.starts) > 0)).tolist()
        chosen = sorted(random.Random(seed).sample(nodes, 5))
        return [Shared(node, 0) for node in chosen]

    monkeypatch.setattr("regqn.expressions.formulation.wide_shared", any_nodes)
    model = random_model(seed)
    problem, variables = translate(model)
    assert problem.start.size == len(variables) + 5
    assert_same(problem, bodies_of(model), variables)


@pytest.mark.parametrize("seed", range(6))
def test_scaling_factors_change_no_value(seed, tmp_path):
    model = random_model(seed)
    model.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    for index, component in enumerate([model.cost, model.general[2], model.x[0], model.x[1]]):
        model.scaling_factor[component] = 3.0 + index
    translation = Translation(*active_components(model))
    problem = translation.model.problem(translation.data(Exported([model.scaling_factor])))
    assert_same(problem, bodies_of(model), translation.variables)

    path, variables, rows = write_nl(model, tmp_path)
    file = read_nl(path)
    shifts = np.append(0, 1 - file.data.constraint_upper)  # the file moves constants to the bounds
    bodies = [model.cost.expr, *(row.body for row in rows)]
    assert_same(file.model.problem(file.data), bodies, variables, shifts)


def ramp(limit, mutable=True):
    model = model_of(lambda x, y: (x - 2) ** 2 + (y - 7) ** 2, start=1)
    model.ramp = pyo.Param(initialize=math.inf, mutable=mutable)
    model.limit = pyo.Constraint(expr=limit(model.x, model.y, model.ramp))
    model.other = pyo.Constraint(expr=model.x * model.y <= 20)
    return model


@pytest.mark.parametrize("mutable", [True, False])
@pytest.mark.parametrize(
    "limit",
    [
        lambda x, y, ramp: y <= x + ramp,
        lambda x, y, ramp: x - y + 2 * ramp >= 0,
        lambda x, y, ramp: (y**2 - ramp) / 4 <= x,
        lambda x, y, ramp: -3 * (x + ramp) <= -y,
        lambda x, y, ramp: y - x <= ramp,
    ],
)
def test_an_infinite_param_lifts_its_bound(limit, mutable):
    solve_optimally(model := ramp(limit, mutable))
    assert (model.x.value, model.y.value) == pytest.approx((2, 7), abs=1e-5)


def test_a_lifted_bound_comes_back():
    model, solver = ramp(lambda x, y, ramp: y <= x + ramp), pyo.SolverFactory("regqn")
    for limit, rise in ((math.inf, 5), (1, 1), (math.inf, 5)):
        model.ramp = limit
        solve_optimally(model, solver)
        assert model.y.value - model.x.value == pytest.approx(rise, abs=1e-5)


@pytest.mark.parametrize(
    "limit",
    [
        lambda x, y, ramp: y >= x + ramp,
        lambda x, y, ramp: y == x + ramp,
        lambda x, y, ramp: y <= x * ramp,
        lambda x, y, ramp: y + ramp <= x + 2 * ramp,
    ],
)
def test_an_infinite_param_that_is_no_lifted_bound_is_named(limit):
    with pytest.raises(ValueError, match=r"'limit' .* parameter 'ramp' = inf"):
        solve(ramp(limit))


def test_a_division_by_infinity_is_not_blamed_for_a_bad_start():
    model = ramp(lambda x, y, ramp: pyo.log(-1 - x**2) + y / ramp <= 1)
    assert "NaN" in solve(model).solver.message
