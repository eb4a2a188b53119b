"""`solver.sensitivity()`, against closed forms, CasADi's derivatives and differences of solves."""

import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.mpec import Complementarity, complements
from scipy.sparse import coo_matrix

import regqn  # noqa: F401
from support.pyomo_models import wide_sum

pytestmark = pytest.mark.filterwarnings("error")


def sensitivity(model, **options):
    solver = pyo.SolverFactory("regqn")
    pyo.assert_optimal_termination(solver.solve(model, options=options))
    return solver.sensitivity()


def numbers(mapping, component):
    return np.array([mapping[each] for each in component.values()])


def small(size, parameter=1.0, **variables):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(size), **{"initialize": 1} | variables)
    m.p = pyo.Param(initialize=parameter, mutable=True)
    return m


def blend(sign=1, sense=pyo.minimize):
    m = small(3, 3.0, bounds=(0, None))
    cost = (m.x[0] - 1) ** 2 + 2 * (m.x[1] - 2.5) ** 2 + (m.x[2] + 5) ** 2
    m.cost = pyo.Objective(expr=sign * cost, sense=sense)
    m.balance = pyo.Constraint(expr=sum(m.x.values()) == m.p)
    return m


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
@pytest.mark.parametrize(
    ("sign", "sense", "factor"),
    [(1, pyo.minimize, 1), (-1, pyo.maximize, 1), (-1, pyo.minimize, -3)],
)
def test_closed_form_in_either_interface_and_sense(factory, sign, sense, factor):
    m, solver = blend(sign, sense), factory("regqn")
    solver.solve(m, solver_options={"obj_scaling_factor": factor})
    found = solver.sensitivity()
    by_total = found.derivatives(m.p)
    assert numbers(by_total.variables, m.x) == pytest.approx([2 / 3, 1 / 3, 0], abs=1e-9)
    assert by_total.objective == pytest.approx(-sign * 2 / 3)
    assert by_total.duals[m.balance] == pytest.approx(sign * 4 / 3)
    assert by_total.reduced_costs[m.x[2]] == pytest.approx(-sign * 4 / 3)
    assert found.reduced_hessian(m.x[0]) == pytest.approx(np.array([[sign * 6]]))
    estimate = found.estimate([(m.p, 3.3)])
    assert numbers(estimate.variables, m.x) == pytest.approx([2 / 3 + 0.2, 7 / 3 + 0.1, 0])
    assert (estimate.crossed, m.p.value) == ((), 3)


def nonlinear(library, x, p):
    cost = library.exp(x[0] * p[0]) + (x[1] - p[1]) ** 4 + library.cosh(x[2] - x[3]) + x[3] ** 2
    return cost - 4 * x[0] * x[1], [x[0] ** 2 + p[2] * x[1] ** 2, x[2] * x[0] + library.sin(p[1])]


def curved(units=(1,) * 10):
    """With a Param in each place that can hold one. Each quantity has the unit given."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=lambda m, j: units[j], bounds=(0, None))
    m.p = pyo.Param(range(2), initialize={0: 0.7 * units[4], 1: 1.2 * units[5]}, mutable=True)
    m.fixed = pyo.Var(initialize=1.5 * units[6])
    m.fixed.fix()
    m.parameters = [m.p[0], m.p[1], m.fixed]
    p = [each / unit for each, unit in zip(m.parameters, units[4:], strict=False)]
    cost, rows = nonlinear(pyo, [m.x[j] / units[j] for j in range(4)], p)
    m.cost = pyo.Objective(expr=cost * units[7])
    m.rows = pyo.ConstraintList()
    m.rows.add(rows[0] * units[8] <= (2 + m.p[0] / units[4]) * units[8])
    m.rows.add(rows[1] * units[9] == 2 * units[9])
    m.x[3].setlb(p[1] ** 2 / 2 * units[3])
    return m


@pytest.fixture(scope="module")
def by_casadi():
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p", 3)
    cost, rows = nonlinear(ca, x, p)
    g = ca.vertcat(rows[0] - p[0], rows[1], x[3] - p[1] ** 2 / 2)
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "tol": 1e-13}}
    solver = ca.nlpsol("s", "ipopt", {"x": x, "p": p, "f": cost, "g": g}, options)
    q = ca.MX.sym("q", 3)
    found = solver(x0=1, p=q, lbg=[-np.inf, 2, 0], ubg=[2, 2, np.inf])
    outputs = ca.vertcat(found["x"], found["f"], -found["lam_g"])
    return np.array(ca.Function("d", [q], [ca.jacobian(outputs, q)])([0.7, 1.2, 1.5]))


def table(m, found):
    columns = map(found.derivatives, m.parameters)
    return np.transpose(
        [
            [
                *numbers(d.variables, m.x),
                d.objective,
                *numbers(d.duals, m.rows),
                d.reduced_costs[m.x[3]],
            ]
            for d in columns
        ]
    )


@pytest.mark.parametrize("options", [{}, {"method": "reg-lbfgs"}])
def test_agrees_with_casadi_also_after_a_solve_with_no_step(by_casadi, options):
    m = curved()
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT_EXPORT)
    for _ in range(2):
        assert table(m, sensitivity(m, **options)) == pytest.approx(by_casadi, abs=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_holds_in_any_units(by_casadi, seed):
    units = 10.0 ** np.random.default_rng(seed).uniform(-7, 7, 10)
    m = curved(units.tolist())
    outputs = np.array([*units[:4], units[7], *(units[7] / units[[8, 9, 3]])])
    found = table(m, sensitivity(m)) / outputs[:, None] * units[4:7]
    assert found == pytest.approx(by_casadi, abs=1e-5)


def test_an_estimate_is_exact_to_first_order():
    m = curved()
    found, errors = sensitivity(m), []
    for step in (1e-2, 1e-3):
        new = [(m.p, {0: 0.7 + step, 1: 1.2 - step}), (m.fixed, 1.5 + 2 * step)]
        m.p.store_values(new[0][1])
        m.fixed.fix(new[1][1])
        sensitivity(m)
        estimate = found.estimate(new)
        error = numbers(estimate.variables, m.x) - [each.value for each in m.x.values()]
        errors.append([np.abs(error).max(), abs(estimate.objective - m.cost())])
    assert np.divide(*errors) == pytest.approx([100, 100], rel=0.1)


@pytest.mark.parametrize("external", [False, True])
def test_bounds_alone_and_an_external_function(external):
    m = small(2, 2.0, bounds=(0, 5))
    m.exp = pyo.ExternalFunction(np.exp, lambda arguments, fixed: [np.exp(arguments[0])])
    exp = m.exp if external else pyo.exp
    m.cost = pyo.Objective(expr=exp(m.x[0]) - m.p * m.x[0] + m.x[1] * (1 + m.x[0]))
    found = sensitivity(m)
    assert numbers(found.derivatives(m.p).variables, m.x) == pytest.approx([0.5, 0], abs=1e-6)
    with pytest.warns(UserWarning, match=r"fix 'x\[1\]'"):
        assert found.inverse_reduced_hessian(m.x) == pytest.approx(np.diag([0.5, 0]), abs=1e-6)


@pytest.mark.parametrize(("value", "offset"), [(0.0, 0), (1e-17, 0), (0.0, 1e9), (1e9, 0)])
def test_a_value_says_nothing_of_its_scale(value, offset):
    m = small(1, value, initialize=value + offset)
    m.cost = pyo.Objective(expr=pyo.cosh(m.x[0] - offset - m.p) + 1e3)
    assert sensitivity(m).derivatives(m.p).variables[m.x[0]] == pytest.approx(1, abs=1e-5)


def test_equal_bounds_that_move_together():
    m = small(2)
    m.x[0].bounds = m.p, m.p
    m.cost = pyo.Objective(expr=(m.x[1] - m.x[0] ** 2) ** 2 + m.x[0] ** 3)
    by_p = sensitivity(m).derivatives(m.p)
    assert [*numbers(by_p.variables, m.x), by_p.objective] == pytest.approx([1, 2, 3], abs=1e-6)
    assert by_p.reduced_costs[m.x[0]] == pytest.approx(6, abs=1e-5)


def test_a_long_chain_is_not_taken_for_singular():
    n = 2000
    m = small(n + 1, initialize=0)
    m.u = pyo.Var(range(n))
    m.first = pyo.Constraint(expr=m.x[0] == m.p)
    m.steps = pyo.Constraint(range(n), rule=lambda m, k: m.x[k + 1] == m.x[k] + m.u[k] / n)
    m.cost = pyo.Objective(expr=sum(m.x[k] ** 2 + m.u[k] ** 2 for k in range(n)) / n)
    found = numbers(sensitivity(m).derivatives(m.p).variables, m.x)
    assert found == pytest.approx(np.cosh(np.linspace(1, 0, n + 1)) / np.cosh(1), abs=1e-3)


def line_fit(lifted=False):
    times = np.linspace(0, 4, 12)
    design = np.vander(times, 3)
    data = design @ [0.5, -1, 2] + np.random.default_rng(1).normal(0, 0.1, times.size)
    m = small(3)
    residuals = [
        sum(row[j] * m.x[j] for j in range(3)) - y for row, y in zip(design, data, strict=True)
    ]
    if lifted:
        m.r = pyo.Var(range(times.size))
        m.rows = pyo.Constraint(m.r.index_set(), rule=lambda m, k: m.r[k] == residuals[k])
    m.cost = pyo.Objective(expr=sum(r**2 for r in (m.r.values() if lifted else residuals)))
    return m, np.polyfit(times, data, 2, cov=True)[1], np.linalg.inv(design.T @ design)


@pytest.mark.parametrize("lifted", [False, True])
def test_covariance_is_that_of_linear_regression(lifted):
    m, estimated, unscaled = line_fit(lifted)
    found = sensitivity(m)
    assert found.covariance(m.x, observations=12) == pytest.approx(estimated, rel=1e-6)
    part = found.covariance([m.x[2], m.x[0]], observations=12)
    assert part == pytest.approx(estimated[np.ix_([2, 0], [2, 0])], rel=1e-6)
    assert found.covariance(m.x, variance=4) == pytest.approx(4 * unscaled, rel=1e-6)
    assert found.reduced_hessian(m.x) @ unscaled == pytest.approx(2 * np.eye(3), abs=1e-6)


def test_a_redundant_constraint_takes_no_degree_of_freedom():
    m, estimated, _ = line_fit(lifted=True)
    m.again = pyo.Constraint(expr=3 * m.rows[0].body == 0)
    with pytest.warns(UserWarning, match=r"not independent.*'rows\[0\]', 'again' are"):
        found = sensitivity(m)
    assert found.covariance(m.x, observations=12) == pytest.approx(estimated, rel=1e-6)


def test_variables_that_the_data_do_not_determine():
    m = small(3)
    m.cost = pyo.Objective(expr=(pyo.exp(m.x[0] + m.x[1]) - 2) ** 2 + (m.x[2] - m.p) ** 2)
    with pytest.warns(UserWarning, match=r"not unique in 'x\[0\]', 'x\[1\]':"):
        found = sensitivity(m)
    assert numbers(found.derivatives(m.p).variables, m.x) == pytest.approx([0, 0, 1], abs=1e-6)
    assert found.covariance(m.x[2], variance=1) == pytest.approx(np.ones((1, 1)))
    with pytest.raises(ValueError, match=r"does not determine 'x\[0\]', 'x\[1\]'"):
        found.covariance(m.x, variance=1)


def test_dependent_constraints_that_a_parameter_parts():
    m = blend()
    m.again = pyo.Constraint(expr=sum(m.x.values()) == 3)
    with pytest.warns(UserWarning, match="not independent"):
        found = sensitivity(m)
    with pytest.raises(ValueError, match=r"no derivative by 'p'.*'balance', 'again'"):
        found.derivatives(m.p)


@pytest.mark.parametrize("as_row", [False, True])
def test_strict_complementarity_fails(as_row):
    m = small(2, 0.0, bounds=(None if as_row else 0, None))
    m.cost = pyo.Objective(expr=pyo.cosh(m.x[0] - m.p) + (m.x[1] - 1) ** 2)
    if as_row:
        m.floor = pyo.Constraint(expr=m.x[0] + m.x[1] >= 1)
    with pytest.warns(UserWarning, match="fails: 'floor' " if as_row else r"fails: 'x\[0\]' "):
        sensitivity(m)


@pytest.mark.parametrize(("total", "crossed"), [(1.0, 0), (15.0, 2)])
def test_an_estimate_that_crosses_or_leaves_a_bound(total, crossed):
    m = blend()
    with pytest.warns(UserWarning, match=rf"bound of 'x\[{crossed}\]',"):
        estimate = sensitivity(m).estimate([(m.p, total)])
    assert [each.name for each in estimate.crossed] == [f"x[{crossed}]"]


def test_a_bound_that_moves_past_the_solution():
    m = blend()
    m.cap = pyo.Param(initialize=5, mutable=True)
    m.limit = pyo.Constraint(expr=pyo.inequality(-m.cap, m.x[0] + m.x[1], m.cap))
    found = sensitivity(m)
    assert not found.estimate([(m.cap, 3.1)]).crossed
    with pytest.warns(UserWarning, match="'limit'"):
        found.estimate([(m.cap, 2.9)])


def test_an_infinite_derivative_is_not_passed_off_as_finite():
    m = small(1, 0.0)
    m.cost = pyo.Objective(expr=(m.x[0] - pyo.sqrt(m.p)) ** 2)
    with pytest.warns(UserWarning, match="not smooth in 'p'"):
        sensitivity(m).derivatives(m.p)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda s, m: s.derivatives(m.x[0]), r"'x\[0\]' was not fixed"),
        (lambda s, m: s.derivatives(m.x), "one entry of 'x'"),
        (lambda s, m: s.derivatives(m.constant), "mutable=True"),
        (lambda s, m: s.derivatives("p"), "'p' is neither"),
        (lambda s, m: s.estimate(m.p), "as pairs"),
        (lambda s, m: s.estimate([m.p, 2]), "as pairs"),
        (lambda s, m: s.estimate([(m.p, np.nan)]), "must be a number"),
        (lambda s, m: s.reduced_hessian(m.p), "'p' is not a free variable"),
        (lambda s, m: s.reduced_hessian([m.x[0], m.x[1]]), "independently"),
        (lambda s, m: s.reduced_hessian(m.x[2]), r"let 'x\[2\]' move"),
        (lambda s, m: s.covariance(m.x[0]), "either observations"),
        (lambda s, m: s.covariance(m.x[0], observations=1), "1 degrees of freedom"),
        (lambda s, m: s.covariance(m.x[0], variance=-1), "positive"),
    ],
)
def test_mistakes_are_named(ask, message):
    m = blend()
    m.constant = pyo.Param(initialize=1)
    with pytest.raises(ValueError, match=message):
        ask(sensitivity(m), m)


def test_a_parameter_of_another_model():
    with pytest.warns(UserWarning, match="does not depend on 'p'"):
        assert sensitivity(blend()).derivatives(blend().p).objective == 0


def test_it_needs_the_solution_of_the_last_solve():
    m, solver = blend(), pyo.SolverFactory("regqn")
    solver.solve(m)
    with pytest.raises(ValueError, match="need a solution"):
        pickle.loads(pickle.dumps(solver)).sensitivity()
    m.p = -1
    with pytest.raises(ValueError, match="changed since the solve"):
        solver.sensitivity()
    solver.solve(m)
    with pytest.raises(ValueError, match="need a solution"):
        solver.sensitivity()


def test_it_may_be_used_and_freed_in_another_thread():
    m = blend()
    held = [sensitivity(m)]
    with ThreadPoolExecutor(1) as pool:
        found = pool.submit(lambda: held.pop().derivatives(m.p)).result()
    assert found.variables[m.x[0]] == pytest.approx(2 / 3)


@pytest.mark.parametrize("transformed", [False, True])
def test_complementarity_stays_on_its_branch(transformed):
    m = small(2, 2.0)
    m.x[1].value = 0.5
    m.cost = pyo.Objective(expr=(m.x[0] - m.p**2) ** 2 + (m.x[1] - m.p / 2) ** 2)
    m.either = Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= m.p - 2))
    if transformed:
        pyo.TransformationFactory("mpec.nl").apply_to(m)
    with warnings.catch_warnings():
        if transformed:  # the side's bound is then also the variable's, so it is active twice
            warnings.simplefilter("ignore")
        by_p = sensitivity(m).derivatives(m.p)
    assert [*numbers(by_p.variables, m.x), by_p.objective] == pytest.approx([4, 1, -1])


def test_an_estimate_beyond_the_branch_of_a_complementarity():
    m = small(2, 2.0)
    m.cost = pyo.Objective(expr=(m.x[0] - m.p) ** 2 + (m.x[1] + 1) ** 2)
    m.either = Complementarity(expr=complements(m.x[0] >= 0, m.x[1] >= 0))
    with pytest.warns(UserWarning, match="bound of 'either',"):
        sensitivity(m).estimate([(m.p, -1)])


class Pipe(ExternalGreyBoxModel):
    def input_names(self):
        return ["flow", "bore"]

    def output_names(self):
        return ["drop"]

    def set_input_values(self, values):
        self.flow, self.bore = values

    def evaluate_outputs(self):
        return np.array([self.flow**2 / self.bore**5])

    def evaluate_jacobian_outputs(self):
        return coo_matrix([[2 * self.flow / self.bore**5, -5 * self.flow**2 / self.bore**6]])


def test_a_grey_box_with_a_fixed_input():
    m, pipe = pyo.ConcreteModel(), Pipe()
    m.pipe = ExternalGreyBoxBlock()
    m.pipe.set_external_model(pipe)
    flow, bore = m.pipe.inputs.values()
    flow.fix(8)
    bore.value, bore.lb = 1, 0.1
    m.cost = pyo.Objective(expr=5 * bore + m.pipe.outputs["drop"])
    found = sensitivity(m)
    assert found.derivatives(flow).variables[bore] == pytest.approx(1 / 12)  # bore³ = flow
    assert found.reduced_hessian(bore).item() == pytest.approx(15)
    assert (pipe.flow, pipe.bore) == (8, bore.value)


def test_a_sum_that_gets_a_variable_of_its_own():
    m = wide_sum()
    found = sensitivity(m)
    assert found._solved.solution.x.size > len(m.x)
    size = len(m.x)
    assert list(found.derivatives(m.p).variables.values()) == pytest.approx([1] * size)
    assert found.covariance(m.x[0], variance=1).item() == pytest.approx(1 / size)
