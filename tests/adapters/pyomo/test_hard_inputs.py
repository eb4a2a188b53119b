"""Models of kinds that trip other solvers' Pyomo interfaces."""

import math
import re

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo.mpec import Complementarity, complements

from support.pyomo_models import model_of, rosenbrock, solve, solve_optimally


def quadratic(x, y):
    return (x - 3) ** 2 + 50 * (y + 2) ** 2


@pytest.mark.parametrize(
    ("objective", "start", "bounds", "expected"),
    [
        (lambda x, y: quadratic(x, y) + 1e12, 0, None, 3),
        (lambda x, y: 1e-8 * quadratic(x, y), 0, None, 3),
        (lambda x, y: 10 * x - pyo.log(x), 0.5, None, 0.1),
        (lambda x, y: x - 4 * pyo.sqrt(x), None, (0, None), 4),
        (lambda x, y: pyo.Expr_if(x >= 1, x * pyo.log(x), x - 1) + x**2, -1, None, -0.5),
        (lambda x, y: abs(x - 5) + x**2, 3, None, 0.5),
    ],
)
def test_awkward_objectives(objective, start, bounds, expected):
    model = model_of(objective, start, bounds)
    solve_optimally(model)
    assert model.x.value == pytest.approx(expected, abs=1e-4)


def test_all_variables_fixed():
    model = model_of(lambda x, y: (x - 2) ** 2)
    model.x.fix(5)
    assert solve_optimally(model).problem.upper_bound == 9
    assert model.x.value == 5


@pytest.mark.parametrize("objective", [None, lambda x, y: 7])
def test_a_constant_or_missing_objective(objective):
    model = model_of(objective)
    solve_optimally(model)
    assert model.x.value is None


def test_an_unused_variable_is_untouched():
    model = model_of(lambda x, y: (x - 2) ** 2)
    model.count = pyo.Var(domain=pyo.Integers, initialize=3)
    solve_optimally(model)
    assert (model.y.value, model.count.value) == (None, 3)
    assert model.count.stale and not model.x.stale


def test_deep_nesting():
    model = model_of(start=0)
    nested = model.x
    for _ in range(3000):
        nested = (nested + model.x) / 2
    model.cost = pyo.Objective(expr=(nested - 2) ** 2)
    solve_optimally(model)
    assert model.x.value == pytest.approx(2)


@pytest.mark.parametrize(
    "step",
    [lambda e: (pyo.sin(e) + e) / 2, lambda e: pyo.Expr_if(e >= 0.5, e / 2 + 0.25, e)],
    ids=["arithmetic", "conditional"],
)
def test_shared_nodes_are_visited_once(step):
    model = model_of(start=1)
    shared = model.x
    for _ in range(30):
        shared = step(shared)
    model.cost = pyo.Objective(expr=shared**2 + model.x**2)
    solve_optimally(model)
    assert model.x.value == pytest.approx(0, abs=1e-6)


def square(x):
    return (x - 2) ** 2


@pytest.mark.parametrize(
    "definition",
    [
        {"function": square},
        {"function": square, "gradient": lambda arguments, fixed: [2 * (arguments[0] - 2)]},
        {"fgh": lambda arguments, order, fixed: (square(*arguments), [2 * arguments[0] - 4], None)},
    ],
)
def test_external_function(definition):
    model = model_of()
    model.f = pyo.ExternalFunction(**definition)
    model.cost = pyo.Objective(expr=model.f(model.x) + 3 * model.f(2 * model.y))
    solve_optimally(model)
    assert (model.x.value, model.y.value) == pytest.approx((2, 1), abs=1e-6)


def test_external_function_with_text_and_a_param_in_a_constraint():
    model = model_of(lambda x, y: x + y, start=0.5)
    model.p = pyo.Param(initialize=2, mutable=True)
    model.f = pyo.ExternalFunction(lambda x, kind, y, p: {"ball": x * x + y * y}[kind] - p)
    model.ball = pyo.Constraint(expr=model.f(model.x, "ball", model.y, model.p) <= 0)
    solve_optimally(model)
    assert (model.x.value, model.y.value) == pytest.approx((-1, -1), abs=1e-5)


def test_external_function_is_not_called_outside_its_bounds_or_its_branch():
    arguments = []
    model = model_of(start=1.5, bounds=(1, 2))
    model.f = pyo.ExternalFunction(lambda x: arguments.append(x) or x**2)
    untaken = pyo.Expr_if(model.x >= 5, model.f(model.x + 10), 0)
    model.cost = pyo.Objective(expr=model.f(model.x) + untaken)
    solve_optimally(model)
    assert model.x.value == 1
    assert min(arguments) == 1 and max(arguments) <= 2


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_an_exception_reaches_the_caller_and_the_solver_lives_on(error, capfd):
    calls = []

    def flaky(x):
        calls.append(x)
        if len(calls) == 6:
            raise error("the cause")
        return math.cosh(x - 2)

    model, solver = model_of(start=0), pyo.SolverFactory("regqn")
    model.f = pyo.ExternalFunction(flaky, lambda arguments, fixed: [math.sinh(arguments[0] - 2)])
    model.cost = pyo.Objective(expr=model.f(model.x))
    with pytest.raises(error, match="the cause"):
        solver.solve(model)
    assert (len(calls), model.x.value, capfd.readouterr().err) == (6, 0, "")
    solve_optimally(model, solver)
    assert model.x.value == pytest.approx(2, abs=1e-6)


def add_sos(model):
    model.z = pyo.Var([1, 2], bounds=(0, 1))
    model.choice = pyo.SOSConstraint(var=model.z, sos=1)


def add_disjunction(model):
    model.choice = Disjunction(expr=[[model.x <= 0], [model.x >= 1]])


def add_complementarity(model):
    model.choice = Complementarity(expr=complements(model.x >= 0, model.y))


def add_expression(model, rule):
    model.e = pyo.Expression()
    model.e.expr = rule(model.e)
    model.cost.expr += model.e


def add_empty_param(model, use):
    model.p = pyo.Param(mutable=True)
    use(model)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda m: setattr(m.x, "domain", pyo.Binary), "'x' is integer .* core.relax_integer_vars"),
        (
            lambda m: m.add_component("other", pyo.Objective(expr=m.x)),
            "'cost', 'other'. Deactivate",
        ),
        (add_sos, "SOSConstraint 'choice'. Deactivate"),
        (add_disjunction, "Disjunction 'choice'. Apply a transformation"),
        (add_complementarity, "In 'choice': .* exactly two finite bounds"),
        (lambda m: m.y.fix(None), "fixed variable 'y' has no value"),
        (lambda m: add_empty_param(m, lambda m: m.cost.set_value(m.p * m.x)), "'p' has no value"),
        (lambda m: add_empty_param(m, lambda m: m.x.setub(m.p)), "bound p of 'x' has no value"),
        (lambda m: add_expression(m, lambda e: None), "In 'cost': Expression 'e' has no value"),
        (lambda m: add_expression(m, lambda e: e + 1), "Expression 'e' contains itself"),
        (lambda m: setattr(m.y, "bounds", (2, 1)), r"variable '?y\b"),
        (lambda m: m.y.set_value(math.nan, skip_validation=True), r"variable '?y\b"),
    ],
)
def test_a_refusal_names_the_cause_and_leaves_the_model(spoil, message):
    model = rosenbrock()
    spoil(model)
    before = model.x.value, model.x.stale
    with pytest.raises(ValueError, match=message):
        solve(model)
    assert (model.x.value, model.x.stale) == before


def test_what_is_fixed_or_deactivated_is_not_refused():
    model = model_of(lambda x, y: (x - y) ** 2)
    add_sos(model)
    model.choice.deactivate()
    model.y.domain = pyo.Integers
    model.y.fix(4)
    solve_optimally(model)
    assert model.x.value == pytest.approx(4)


@pytest.mark.parametrize("model", [pyo.AbstractModel(), "model.nl"])
def test_only_a_concrete_model_is_solved(model):
    with pytest.raises(ValueError, match=r"create_instance|a Pyomo model"):
        solve(model)


def test_a_time_limit_of_zero_leaves_a_point_that_loads():
    model = model_of(quadratic, bounds=(1, 5))
    results = solve(model, timelimit=0, load_solutions=False)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    model.solutions.load_from(results)
    assert (model.x.value, model.y.value) == (1, 0)


def test_an_objective_that_is_nowhere_finite_fails_and_loads_nothing():
    model = model_of(lambda x, y: pyo.log(-1 - x**2))
    results = solve(model)
    assert results.solver.status == pyo.SolverStatus.error
    assert re.search(r"\bcost\b", results.solver.message)
    assert model.x.value is None
