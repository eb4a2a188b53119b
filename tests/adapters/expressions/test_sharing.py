"""A wide expression that many rows share gets a variable, and the user never sees it."""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

from regqn.ampl.reader import read_nl
from regqn.command import main
from regqn_backend.solve import solve as backend_solve
from support.nl_files import read_sol, write_nl
from support.pyomo_models import solve, solve_optimally, translate, with_imports

SIZE = 300


def fair_shares(shared=lambda x: sum(x) / len(x), size=SIZE, row=lambda x, mean: x <= 1.1 * mean):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size), initialize=1, bounds=(0, None))
    model.mean = pyo.Expression(expr=shared(list(model.x.values())))
    model.fair = pyo.Constraint(range(size), rule=lambda m, i: row(m.x[i], m.mean))
    model.cost = pyo.Objective(expr=sum((model.x[i] - 1 - i / size) ** 2 for i in range(size)))
    return with_imports(model)


def added_variables(model):
    problem, variables = translate(model)
    return problem.start.size - len(variables)


def numbers(model):
    variables = list(model.x.values())
    by_variable = [*(each.value for each in variables), *(model.rc[each] for each in variables)]
    return [*by_variable, *(model.dual[row] for row in model.fair.values())]


@pytest.fixture
def as_written(monkeypatch):
    def run(model):
        with monkeypatch.context() as patch:
            patch.setattr("regqn.expressions.sharing.FILL", math.inf)
            patch.setattr("regqn.pyomo.translation._recent", None)
            assert not added_variables(model)
            solve_optimally(model, options={"tol": 1e-9})
        return model

    return run


def weighted_mean(x):
    return sum(each**2 for each in x) / sum(x)


@pytest.mark.parametrize(("shared", "added"), [(lambda x: sum(x) / len(x), 1), (weighted_mean, 2)])
def test_the_answer_is_that_of_the_model_as_written(shared, added, as_written):
    model = fair_shares(shared, 200)
    assert added_variables(model) == added
    solve_optimally(model)
    assert (len(model.dual), len(model.rc)) == (200, 200)
    assert numbers(model) == pytest.approx(numbers(as_written(fair_shares(shared, 200))), abs=1e-4)


def running_totals(size):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size), initialize=lambda _, i: math.sin(i))
    model.stock, model.room = pyo.Expression(range(size)), pyo.ConstraintList()
    for i in range(size):
        model.stock[i] = (0.99 * model.stock[i - 1] if i else 0) + model.x[i]
        model.room.add(model.stock[i] <= 5)
    return model


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("build", [fair_shares, running_totals])
def test_the_jacobian_grows_with_the_model_and_the_start_is_consistent(build):
    model = build(size=600)
    problem, _ = translate(model)
    rows = problem.constraints
    assert rows.jacobian(problem.start).values.size < 20 * 600
    found = rows.values(problem.start)
    written = list(model.component_data_objects(pyo.Constraint))
    assert found[:600:50] == pytest.approx([pyo.value(row.body) for row in written[::50]])
    assert found[600:] == pytest.approx(0, abs=1e-12)


def test_an_expression_needs_no_name():
    model = fair_shares()
    mean = sum(model.x.values()) / SIZE
    for index, row in model.fair.items():
        row.set_value(model.x[index] <= mean)
    problem, _ = translate(model)
    assert problem.names.constraint(SIZE).startswith("a shared part of fair[")
    assert translate(fair_shares())[0].names.constraint(SIZE) == "a shared part of mean"
    assert translate(fair_shares(sum))[0].names.variable(SIZE) == "mean"


def test_a_model_that_would_gain_little_is_left_alone():
    assert not added_variables(fair_shares(size=90))
    layers = pyo.ConcreteModel()
    layers.x = pyo.Var(range(110))
    weights = np.random.default_rng(0).normal(size=(110, 110))
    hidden = [pyo.tanh(row @ list(layers.x.values())) for row in weights]
    layers.out = pyo.Constraint(range(110), rule=lambda m, i: weights[i] @ hidden <= 1)
    assert not added_variables(layers)


@pytest.mark.parametrize("switch", ["branch", "factor"])
def test_what_is_switched_off_may_still_be_undefined(switch):
    off = pyo.Param(initialize=0, mutable=True)
    off.construct()

    def row(x, mean):
        return x + (pyo.Expr_if(x >= 9, mean, 0) if switch == "branch" else off * mean) <= 1.5

    model = fair_shares(lambda x: sum(pyo.log(each - 5) for each in x), 150, row)
    assert not added_variables(model)
    if switch == "factor":
        solve_optimally(model)
        assert model.x[149].value == pytest.approx(1.5)


def test_shares_of_a_total_that_starts_at_zero():
    model = fair_shares(sum, row=lambda x, total: x / total <= 1.1 / SIZE)
    model.x.set_values(dict.fromkeys(model.x, 0))
    solve_optimally(model)
    assert model.x[SIZE - 1].value == pytest.approx(1.1 * pyo.value(model.mean) / SIZE)


def test_an_unfinished_run_reports_the_users_own_values():
    model = fair_shares(weighted_mean)
    model.cost.expr += model.mean
    for limit in (1, 2, 3):
        results = SolverFactory("regqn").solve(
            model, solver_options={"max_iter": limit}, raise_exception_on_nonoptimal_result=False
        )
        if results.incumbent_objective is not None:
            assert results.incumbent_objective == pytest.approx(pyo.value(model.cost), rel=1e-12)
            assert min(row.uslack() for row in model.fair.values()) > -1e-8


@pytest.mark.parametrize("inexact_runs", [1, 2])
def test_what_a_row_magnifies_is_solved_again_or_is_no_success(inexact_runs, monkeypatch):
    def inexact(problem, **keywords):
        """Misses the defining row by less than the tolerance."""
        rows, miss = problem.constraints, 5e-9 * (len(iterations) < inexact_runs)
        lower, upper = (np.append(side[:-1], -miss) for side in (rows.lower, rows.upper))
        moved = replace(problem, constraints=replace(rows, lower=lower, upper=upper))
        iterations.append((result := backend_solve(moved, **keywords)).iterations)
        return result

    iterations = []
    monkeypatch.setattr("regqn.pyomo.solver.solve", inexact)
    model = fair_shares(lambda x: sum(1e-6 * v for v in x), row=lambda x, e: x <= 1.1e6 / SIZE * e)
    results = solve(model)
    holds = min(row.uslack() for row in model.fair.values()) > -1e-8
    assert pyo.check_optimal_termination(results) == holds == (inexact_runs == 1)
    assert (len(iterations), sum(iterations)) == (2, results.solver.iterations)


def test_multipliers_of_the_last_solve_spare_the_next_its_steps():
    model = fair_shares()
    model.dual.direction = pyo.Suffix.IMPORT_EXPORT
    solve_optimally(model)
    assert solve_optimally(model).solver.iterations == 0


def test_a_conflict_lists_only_the_users_components():
    model = fair_shares()
    model.x[0].setlb(2)
    model.budget = pyo.Constraint(expr=model.mean <= 1)
    conflicts = solve(model).solver.conflicts
    assert {"budget", "fair[0]", "x[0]"} <= {each.name for each in conflicts}
    assert all(each.component.name == each.name for each in conflicts)


def test_a_defined_variable_of_an_nl_file(tmp_path):
    model = fair_shares(lambda x: sum(each**1.5 for each in x) / len(x))
    path, variables, rows = write_nl(model, tmp_path)
    file = read_nl(path)
    assert file.model.problem(file.data).start.size == SIZE + 1
    assert main([str(path), "-AMPL"]) == 0
    solution = read_sol(path.with_suffix(".sol")).solution(0)
    solve_optimally(model)
    assert [each["Value"] for each in solution.variable.values()] == pytest.approx(
        [each.value for each in variables], abs=1e-5
    )
    assert [each["Dual"] for each in solution.constraint.values()] == pytest.approx(
        [model.dual[row] for row in rows], abs=1e-5
    )


def test_sensitivities_are_those_of_the_users_model():
    model, solver = fair_shares(), pyo.SolverFactory("regqn")
    model.pull = pyo.Param(initialize=0, mutable=True)
    model.cost.expr += model.pull * model.mean
    solve_optimally(model, solver)
    estimate = solver.sensitivity().estimate([(model.pull, 0.01)]).variables
    model.pull = 0.01
    solve_optimally(model, solver, options={"tol": 1e-10})
    assert len(estimate) == SIZE
    assert estimate[model.x[SIZE - 1]] == pytest.approx(model.x[SIZE - 1].value, abs=1e-7)


def test_an_external_function_sees_only_values_that_the_sum_takes():
    owner = pyo.ConcreteModel()
    owner.log = pyo.ExternalFunction(math.log, lambda arguments, fixed: [1 / arguments[0]])
    model = fair_shares(size=120, row=lambda x, mean: pyo.log(x) <= 0.1 + owner.log(mean))
    assert added_variables(model) == 1
    solve_optimally(model)
    assert model.x[119].value == pytest.approx(math.exp(0.1) * pyo.value(model.mean))
