"""Starts that are unset, on bounds, on a saddle, beside a minimum, or at the solution."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest

from regqn_backend.status import Status
from support.constrained import INF, Nlp, both_curvatures, hs71, oscillator, random_convex, run
from support.pyomo_models import solve_optimally


@pytest.mark.parametrize(("steps", "distance"), [(10, 81), (24, 4)])
def test_unset_variables_on_their_bounds_do_not_make_a_model_infeasible(steps, distance):
    """From rest to rest in the least time: full thrust for half of it, then full brakes."""
    model, nodes = pyo.ConcreteModel(), range(steps + 1)
    model.time = pyo.Var()
    model.place, model.speed = (pyo.Var(nodes, bounds=(0, None)) for _ in range(2))
    model.place_rate, model.speed_rate = pyo.Var(nodes), pyo.Var(nodes)
    model.thrust = pyo.Var(nodes, bounds=(-1, 1))
    model.general = pyo.ConstraintList()
    for state, rate, cause, goal in (
        (model.place, model.place_rate, model.speed, distance),
        (model.speed, model.speed_rate, model.thrust, 0),
    ):
        for node in nodes[1:]:
            model.general.add(rate[node] == steps * (state[node] - state[node - 1]))
            model.general.add(rate[node] == model.time * cause[node])
        model.general.add(state[0] == 0)
        model.general.add(state[steps] == goal)
    model.cost = pyo.Objective(expr=model.time)
    solve_optimally(model)
    assert model.time.value == pytest.approx(2 * distance**0.5, rel=1e-6)


@both_curvatures
@pytest.mark.parametrize("inflow", [0, 0.1])
def test_an_empty_tank_does_not_stay_empty(pose, inflow):
    def model(x):
        feed, drain, raw, made = casadi.vertsplit(x)
        balances = [4 * feed - drain * raw - raw, 0.02 * feed - drain * made + raw]
        return (feed - 0.5) ** 2, [feed - drain, *balances]

    nlp = Nlp(model, [inflow, 0, 0, 0], bounds=(0, INF))
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx([0.5, 0.5, 4 / 3, 0.02 + 8 / 3], abs=1e-5)


@both_curvatures
def test_a_product_of_variables_that_start_at_zero_can_grow(pose):
    nlp = Nlp(lambda x: (casadi.sum1(x), [x[0] * x[1] * x[2]]), [0, 0, 0], (8, INF), (0, INF))
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx(2, abs=1e-6)


@both_curvatures
@pytest.mark.parametrize("corner", [1, 5])
def test_a_start_in_a_corner_of_the_box(pose, corner):
    nlp = hs71()
    nlp.start[:] = corner
    nlp.assert_optimal(run(pose(nlp)))


@pytest.mark.parametrize("symbolic", [True, False])
@pytest.mark.parametrize("name", ["dynamics", *range(6)])
def test_a_solution_with_its_multipliers_takes_no_step(name, symbolic):
    nlp = oscillator(40, -0.25) if name == "dynamics" else random_convex(name)
    solution = run(nlp.symbolic()).solution
    nlp.start = solution.x
    pose = nlp.symbolic if symbolic else nlp.problem
    result = run(pose(multipliers=solution.constraint_multipliers))
    nlp.assert_optimal(result)
    assert result.iterations == 0
    assert result.solution.x.tolist() == solution.x.tolist()


@both_curvatures
@pytest.mark.parametrize("size", [6, 20])
def test_a_start_at_a_solution_of_zeros_without_its_multipliers(pose, size):
    """No variable ever has a size, beside which a row's rounding could be small."""

    def model(x):
        state = x[:size]
        decay = casadi.diff(state) + state[1:] / 5
        return casadi.sumsqr(state - 1) + x[size] ** 2, [state[0], decay]

    nlp = Nlp(model, np.zeros(size + 1))
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.iterations <= 5


# Each starts at a point that is stationary, or from which symmetry leads to one, but no minimum.
SADDLES = {
    "a budget shared evenly": (
        Nlp(lambda x: (-casadi.sumsqr(x), [casadi.sum1(x)]), [1, 1], (-INF, 6), (0, INF)),
        -36,
    ),
    "a budget shared among many": (
        Nlp(lambda x: (-casadi.sumsqr(x), [casadi.sum1(x)]), np.ones(7), (7, 7), (0, INF)),
        -49,
    ),
    "the top of a circle": (Nlp(lambda x: (x[1], [casadi.sumsqr(x)]), [0, 1], (1, 1)), -1),
    "a middle eigenvector": (
        Nlp(lambda x: (casadi.dot([1, 2, 3], x**2), [casadi.sumsqr(x)]), [0, 1, 0], (1, 1)),
        1,
    ),
    "the centre of a disc": (
        Nlp(lambda x: (x[0] * x[1], [casadi.sumsqr(x)]), [0, 0], (-INF, 2)),
        -1,
    ),
    "a ridge along a plane": (
        Nlp(lambda x: ((x[0] ** 2 - 1) ** 2 + x[1] ** 2, [x[1] + x[2]]), [0, 3, 1]),
        0,
    ),
}


@both_curvatures
@pytest.mark.parametrize("name", SADDLES)
def test_a_saddle_along_the_rows_is_left(name, pose):
    nlp, least = SADDLES[name]
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.solution.objective == pytest.approx(least, abs=1e-6)


@both_curvatures
def test_negative_curvature_across_the_rows_is_no_saddle(pose):
    nlp = Nlp(lambda x: (x[0] ** 2 - 5 * x[1] ** 2, [x[0] - 3 * x[1]]), [0, 0])
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert (result.iterations, result.solution.x.tolist()) == (0, [0, 0])


@both_curvatures
def test_a_saddle_of_an_unbounded_problem_is_no_success(pose):
    nlp = Nlp(lambda x: (x[0] ** 2 - x[1] ** 2, [x[1] - x[2]]), [0, 0, 0])
    assert run(pose(nlp)).status is Status.UNBOUNDED


@both_curvatures
@pytest.mark.parametrize("frequency", [10, 1000])
def test_a_start_beside_a_minimum_stays_in_its_basin(pose, frequency):
    def model(x):
        return 1 - casadi.cos(frequency * (x[0] + x[1])), [x[0] - x[1]]

    nlp = Nlp(model, [0.5 / frequency, 0])
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert frequency * result.solution.x == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize("multiplier", [1e10, 1e14, 1e17])
def test_wild_multipliers_excuse_no_gradient(multiplier):
    """The rows are the same, so these cancel, and their rounding dwarfs the objective."""
    x = casadi.SX.sym("x", 2)
    nlp = {"x": x, "f": casadi.sum1(x), "g": casadi.repmat(casadi.sumsqr(x), 2)}
    solver = casadi.nlpsol("s", "regqn", nlp, {"print_time": False, "regqn": {"print_level": 0}})
    found = solver(x0=[1, -1], lbg=2, ubg=2, lam_g0=[multiplier, -multiplier])
    assert solver.stats()["success"]
    assert found["x"].full().ravel() == pytest.approx(-1)


def test_a_symmetric_start_where_the_linearized_constraints_conflict_is_left():
    """From equal entries, no Newton step can make the columns orthogonal and of length 2."""

    def model(x):
        matrix = x.reshape((4, 4))
        products = matrix.T @ matrix - 4 * np.eye(4)
        return casadi.sum1(x**4), [products[i, j] for i in range(4) for j in range(i + 1)]

    nlp = Nlp(model, np.full(16, 0.9))
    result = run(nlp.symbolic())
    nlp.assert_optimal(result)
    assert result.iterations < 60


def test_a_warm_start_beside_a_maximum_does_not_end_there():
    x = casadi.SX.sym("x", 2)
    nlp = {"x": x, "f": casadi.sum1(x), "g": casadi.sumsqr(x)}
    solver = casadi.nlpsol("s", "regqn", nlp, {"print_time": False, "regqn": {"print_level": 0}})
    found = solver(x0=[1.01, 0.98], lbg=2, ubg=2, lam_g0=-0.5)
    assert solver.stats()["success"]
    assert found["x"].full().ravel() == pytest.approx(-1)


def test_variables_that_the_model_never_uses_stay_at_their_start():
    """The third is in the objective alone, with no slope at its start."""
    nlp = Nlp(
        lambda x: (casadi.sumsqr(x[:2] - 2) + casadi.cos(x[2]), [x[0] * x[1]]),
        [0.5, 0.5, 0, 3, -1],
        (-INF, 1),
        (0, [INF, INF, 3, INF, INF]),
    )
    result = run(nlp.symbolic())
    nlp.assert_optimal(result)
    assert result.solution.x[2:].tolist() == [3, 3, 0]
