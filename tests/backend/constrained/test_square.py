"""As many equations as variables: Newton's step comes first, in any units."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from support.constrained import INF, Nlp, both_curvatures, run
from support.pyomo_models import solve_optimally


def uneven_system(size, bend, seed):
    """Rows and columns in units from 1e-8 to 1e8. Returns it with its root."""
    random = np.random.default_rng(seed)
    rows, columns = 10 ** random.uniform(-8, 8, (2, size))
    bands = [random.uniform(-1, 1, size - 1), random.uniform(3, 4, size), np.ones(size - 1)]
    matrix = sparse.diags(bands, [-1, 0, 1]).tocsr()[random.permutation(size)]
    root = random.uniform(1, 2, size)

    def model(z):
        error = z / columns - root
        return 0, [rows * (casadi.DM(sparse.csc_matrix(matrix)) @ (error + bend * error**3))]

    return Nlp(model, columns * root * random.uniform(0.5, 1.5, size)), columns * root


@both_curvatures
@pytest.mark.parametrize("size", [6, 300], ids=["dense", "sparse"])
@pytest.mark.parametrize(("bend", "most_steps"), [(0, 2), (1, 7)], ids=["linear", "curved"])
def test_uneven_rows_and_columns_cost_no_steps(pose, size, bend, most_steps):
    nlp, root = uneven_system(size, bend, seed=size)
    result = run(pose(nlp))
    assert result.success, result.message
    assert result.solution.x == pytest.approx(root, rel=1e-8, abs=0)
    assert result.iterations <= most_steps


def test_the_first_step_is_newtons():
    nlp = Nlp(lambda x: (0, [casadi.sumsqr(x) - 5, x[0] * x[1] - 2]), [2.4, 0.7])
    newton = nlp.start - np.linalg.solve(nlp.jacobian(nlp.start).toarray(), nlp.values(nlp.start))
    assert run(nlp.symbolic(), max_iter=1).solution.x == pytest.approx(newton, rel=1e-12)


@both_curvatures
def test_an_objective_gets_its_multipliers_and_a_fixed_variable_stays(pose):
    def model(x):
        return casadi.sumsqr(x), [x[0] * x[2] - 6, x[0] + x[1] ** 3 - 4]

    nlp = Nlp(model, [1, 2, 2], bounds=([-INF, -INF, 2], [INF, INF, 2]))
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx([3, 1, 2])


@both_curvatures
def test_a_step_that_would_diverge_is_damped(pose):
    nlp = Nlp(lambda x: (0, [casadi.atan(x[0] + x[1]), x[0] - x[1] - 2]), [20, 10])
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx([1, -1])


@both_curvatures
def test_a_step_that_would_cross_a_bound_is_held_back(pose):
    nlp = Nlp(lambda x: (0, [casadi.log(x[0]) + 20, x[1] - 1e9 * x[0]]), [1, 1], bounds=(0, INF))
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx(np.exp(-20) * np.array([1, 1e9]), rel=1e-7, abs=0)


def test_a_flash_whose_enthalpies_are_unset_takes_one_step():
    model = pyo.ConcreteModel()
    model.boiled, model.left = pyo.Var(initialize=0.5), pyo.Var(initialize=0.5)
    model.liquid = pyo.Var([0, 1], bounds=(0, 1), initialize={0: 0.4, 1: 0.6})
    model.vapour = pyo.Var([0, 1], bounds=(0, 1), initialize={0: 0.6, 1: 0.4})
    model.enthalpy, model.general = pyo.Var([0, 1]), pyo.ConstraintList()
    liquid, vapour = model.liquid, model.vapour
    model.general.add(model.boiled + model.left == 1)
    model.general.add(liquid[0] + liquid[1] == vapour[0] + vapour[1])
    for part, volatility in enumerate([3 / 2, 2 / 3]):
        model.general.add(model.left * liquid[part] + model.boiled * vapour[part] == 0.5)
        model.general.add(1e5 * vapour[part] == 1e5 * volatility * liquid[part])
    model.general.add(model.enthalpy[0] == 6e4 * liquid[0] + 2.5e4 * liquid[1])
    model.general.add(model.enthalpy[1] == 9e4 * vapour[0] + 6e4 * vapour[1])
    solve_optimally(model, options={"max_iter": 1})
    found = [model.boiled.value, model.enthalpy[0].value, model.enthalpy[1].value]
    assert found == pytest.approx([0.5, 39_000, 78_000])
