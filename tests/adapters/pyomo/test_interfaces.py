"""What scripts written for Ipopt ask of the solver, in both factories."""

import io
import pickle

import pyomo.environ as pyo
import pyomo.kernel as kernel
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory as NewFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.util import NoFeasibleSolutionError, NoOptimalSolutionError

from regqn.ampl.solution import CODES
from regqn.pyomo import solver as solver_module
from regqn_backend.status import Status
from support.pyomo_models import model_of, rosenbrock, solve, solve_optimally, with_imports

Condition = pyo.TerminationCondition


def priced(sense=pyo.minimize):
    """At x = 1 and y = -1 the gradient is ±(-4, 2): y's from the row, x's from both."""
    model = model_of(lambda x, y: int(sense) * ((x - 3) ** 2 + (y + 2) ** 2), 0, (0, 1), sense)
    model.row = pyo.Constraint(expr=model.x + model.y >= 0)
    model.slack = pyo.Constraint(expr=model.x * model.y <= 5)
    return with_imports(model, "dual", "rc", "ipopt_zL_out", "ipopt_zU_out")


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
@pytest.mark.parametrize("deferred", [False, True])
def test_suffixes(sense, deferred):
    model = priced(sense)
    results = solve_optimally(model, load_solutions=not deferred)
    if deferred:
        assert (model.x.value, len(model.dual)) == (0, 0)
        model.solutions.load_from(results)
    assert (model.x.value, model.y.value) == pytest.approx((1, -1), abs=1e-5)
    assert model.dual[model.row] == pytest.approx(2 * sense, abs=1e-5)
    assert model.rc[model.x] == model.ipopt_zU_out[model.x] == pytest.approx(-6 * sense, abs=1e-5)
    assert model.dual[model.slack] == model.rc[model.y] == model.ipopt_zL_out[model.x] == 0


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_exported_duals_are_first_guesses(sense, monkeypatch):
    guesses, backend = [], solver_module.solve

    def spy(problem, *arguments, **keywords):
        guesses.append(problem.constraints.multipliers)
        return backend(problem, *arguments, **keywords)

    monkeypatch.setattr(solver_module, "solve", spy)
    model = priced(sense)
    solve_optimally(model)
    solve_optimally(model)
    model.dual.direction = pyo.Suffix.IMPORT_EXPORT
    solve_optimally(model, warmstart=True)
    assert guesses[0] is None and guesses[1] is None
    assert guesses[2] == pytest.approx([-2, 0], abs=1e-5)


@pytest.mark.parametrize(
    "set_limit",
    [
        lambda solver: solver.options.__setitem__("max_iter", 2),
        lambda solver: setattr(solver.options, "max_iter", "2"),
        lambda solver: setattr(solver, "options", {"max_iter": 2}),
        lambda solver: solver.set_options("tol=1e-8 max_iter=2"),
        lambda solver: solver.set_options({"max_iter": 2}),
        lambda solver: solver.config.solver_options.set_value({"max_iter": 2}),
    ],
)
def test_options_on_the_solver_last(set_limit):
    solver = pyo.SolverFactory("regqn", solver_io="nl", executable="ipopt")
    set_limit(solver)
    for _ in range(2):
        results = solver.solve(rosenbrock()).solver
        assert (results.termination_condition, results.iterations) == (Condition.maxIterations, 2)
    solve_optimally(rosenbrock(), solver, options={"max_iter": 1000})


@pytest.mark.parametrize(
    "keywords", [{"options": {"max_iter": 1}}, {"options_string": "max_iter=1"}, {"timelimit": 0}]
)
def test_options_of_one_call_do_not(keywords):
    solver = pyo.SolverFactory("regqn")
    assert solver.solve(rosenbrock(), **keywords).solver.status == pyo.SolverStatus.warning
    solve_optimally(rosenbrock(), solver, keepfiles=True, symbolic_solver_labels=True)


def test_unknown_names_are_errors():
    with pytest.raises(ValueError, match="max_iter"):
        solve(rosenbrock(), options={"max_itr": 1})
    with pytest.raises(ValueError, match="tea"):
        solve(rosenbrock(), tea=True)


def test_tee_and_logfile(capsys, tmp_path):
    solver, log = pyo.SolverFactory("regqn"), tmp_path / "solve.log"
    solver.solve(rosenbrock(), tee=True, logfile=log)
    shown = capsys.readouterr().out
    assert "iter" in shown and "Solved" in shown and shown == log.read_text()
    solver.solve(rosenbrock())
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("factory", [pyo.SolverFactory, NewFactory])
@pytest.mark.parametrize("tee", [1, 0, None, 2, "yes", ""])
def test_tee_is_any_truth_value(factory, tee, capsys):
    factory("regqn").solve(priced(), tee=tee)
    assert ("Solved" in capsys.readouterr().out) == bool(tee)


def test_a_name_that_the_terminal_cannot_show():
    model, terminal = model_of(), io.TextIOWrapper(io.BytesIO(), encoding="ascii")
    model.add_component("θ", pyo.Objective(expr=pyo.log(-1 - model.x**2)))
    solve(model, tee=terminal)
    assert b"\\u03b8" in terminal.buffer.getvalue()


def test_the_writers_keywords_and_configuration():
    model, solver = priced(), pyo.SolverFactory("regqn", writer_config={"scale_model": False})
    solver.config.writer_config["linear_presolve"] = True
    solve_optimally(model, solver, show_section_timing=False, column_order=[model.y], select=0)
    NewFactory("regqn").solve(model, writer_config={"linear_presolve": False})
    with pytest.raises(ValueError, match="presolv"):
        solver.solve(model, writer_config={"presolv": True})


def test_a_solution_that_is_selected_later():
    model = priced()
    with pytest.raises(ValueError, match="select must be"):
        solve(model, select=1)
    solve_optimally(model, select=None)
    assert (model.x.value, len(model.dual)) == (0, 0)
    model.solutions.select(0)
    found = model.x.value, model.dual[model.row], model.rc[model.x]
    assert found == pytest.approx((1, 2, -6), abs=1e-5)


@pytest.mark.parametrize("load", [False, True])
@pytest.mark.parametrize(
    ("asked", "declared", "expected"),
    [
        ([".*"], "other", {"rc", "ipopt_zL_out", "ipopt_zU_out"}),
        (["ipopt_zU", "("], "other", {"ipopt_zU_out"}),
        (None, "rc", {"rc"}),
        (None, "other", set()),
    ],
)
def test_reduced_costs_reach_the_results(load, asked, declared, expected):
    model = with_imports(model_of(lambda x, y: (x - 3) ** 2, 0, (0, 1)), declared)
    results = solve_optimally(model, suffixes=asked, load_solutions=load)
    if load:
        model.solutions.store_to(results)
    entry = results.solution(0).variable["x" if load else "v0"]
    assert set(entry) == {"Value", *expected}
    assert all(entry[name] == pytest.approx(-4) for name in expected - {"ipopt_zL_out"})


@pytest.mark.parametrize(
    "limit", [lambda y: y.setub(1), lambda y: setattr(y, "domain", pyo.Binary)]
)
def test_a_variable_fixed_outside_its_bounds_is_infeasible(limit):
    model, solver = model_of(lambda x, y: (x - y) ** 2), pyo.SolverFactory("regqn")
    limit(model.y)
    model.y.fix(1 + 1e-12, skip_validation=True)
    solve_optimally(model, solver)
    model.x.value = None
    model.y.fix(5, skip_validation=True)
    results = solver.solve(model).solver
    assert results.termination_condition == Condition.infeasible
    assert "'y' is fixed at 5" in results.message
    with pytest.raises(NoFeasibleSolutionError, match="'y' is fixed at 5"):
        NewFactory("regqn").solve(model, raise_exception_on_nonoptimal_result=False)
    assert model.x.value is None


def test_results_can_be_stored_and_pickled():
    model = priced()
    results = solve_optimally(model)
    assert results.solver.time > 0 and results.problem.number_of_constraints == 2
    model.solutions.store_to(results)
    stored = pickle.loads(pickle.dumps(results)).solution(0)
    assert stored.variable["x"]["Value"] == 1
    assert stored.constraint["row"]["Dual"] == pytest.approx(2, abs=1e-5)


def infeasible():
    model = model_of(lambda x, y: x + y, 1)
    model.impossible = pyo.Constraint(expr=model.x**2 + model.y**2 <= -1)
    return model


def test_failures_return_their_results():
    results = solve(infeasible()).solver
    assert results.termination_condition == Condition.infeasible
    assert "impossible" in results.message
    unbounded = solve(model_of(lambda x, y: -x + y**2, 1))
    assert unbounded.solver.termination_condition == Condition.unbounded


def test_every_status_has_its_conditions():
    assert set(CODES) == set(solver_module._CONDITIONS) == set(Status)


def test_a_block_is_solved_alone():
    model = model_of(lambda x, y: x)
    model.part = pyo.Block()
    model.part.cost = pyo.Objective(expr=(model.x - 4) ** 2)
    solve_optimally(model.part)
    assert model.x.value == pytest.approx(4)


@pytest.mark.parametrize("deferred", [False, True])
def test_kernel_model(deferred):
    model = kernel.block()
    model.x, model.y = kernel.variable(ub=1), kernel.variable()
    model.p = kernel.parameter(3)
    model.cost = kernel.objective((model.x - model.p) ** 2 + (model.y + 2) ** 2)
    model.row = kernel.linear_constraint([model.x, model.y], [1, 1], lb=0)
    model.dual = kernel.suffix(direction=kernel.suffix.IMPORT)
    solver = pyo.SolverFactory("regqn")
    for _ in range(2):
        results = solve_optimally(model, solver, load_solutions=not deferred)
        if deferred:
            model.load_solution(results.solution(0))
        assert (model.y.value, model.dual[model.row]) == pytest.approx((-1, 2), abs=1e-5)


def test_new_interface():
    model, log = priced(pyo.maximize), io.StringIO()
    results = NewFactory("regqn").solve(model, tee=log, load_solutions=False)
    assert results.termination_condition is TerminationCondition.convergenceCriteriaSatisfied
    assert results.solution_status is SolutionStatus.optimal
    assert results.incumbent_objective == pytest.approx(-5, abs=1e-5)
    assert results.solver_log == log.getvalue() != ""
    assert results.solution_loader.get_duals()[model.row] == pytest.approx(-2, abs=1e-5)
    results.solution_loader.load_vars([model.x])
    assert (model.x.value, model.y.value) == (1, 0)


def test_new_interface_raises_unless_told_not_to():
    model, solver = rosenbrock(), NewFactory("regqn")
    with pytest.raises(NoOptimalSolutionError, match="iteration limit"):
        solver.solve(model, solver_options={"max_iter": 2})
    assert model.x.value == -1.2
    solver.config.raise_exception_on_nonoptimal_result = False
    results = solver.solve(model, solver_options={"max_iter": 2})
    assert results.termination_condition is TerminationCondition.iterationLimit
    assert results.incumbent_objective == pytest.approx(pyo.value(model.cost))
    assert solver.solve(model).solution_status is SolutionStatus.optimal
