"""What a script for Ipopt relies on. The tests with `either` run on Ipopt too, as their check."""

import contextlib
import warnings

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import regqn
from support.nlpsol import entries

X = ca.SX.sym("x", 2)
ROSENBROCK = {"x": X, "f": (1 - X[0]) ** 2 + 100 * (X[1] - X[0] ** 2) ** 2}
RIPPLED = {
    "x": X,
    "f": 1e3 * ca.cosh(X[0] - 0.1234) * ca.cosh(X[1] / 3 - X[0]) + ca.sin(X[0] + X[1] * 7),
    "g": ca.sumsqr(X),
}


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def redirected():
    with regqn.instead_of_ipopt():
        yield


@pytest.fixture(params=["regqn", "ipopt"])
def either(request):
    with regqn.instead_of_ipopt() if request.param == "regqn" else contextlib.nullcontext():
        yield


def run(nlp, options, plugin="ipopt", **arguments):
    given = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", **options}}
    solver = ca.nlpsol("s", plugin, nlp, given)
    return entries(solver(**arguments)["x"]), solver.stats()


def exponential():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=30)
    model.cost = pyo.Objective(expr=pyo.exp(model.x) - 3 * model.x)
    return model


def test_a_steep_start_does_not_excuse_a_large_gradient(either):
    x, stats = run({"x": X, "f": ca.cosh(X[0]) + X[1] ** 2}, {"tol": 1e-4}, x0=[25, 1])
    assert stats["success"] and abs(np.sinh(x[0])) <= 1


def test_nor_does_it_in_pyomo(redirected):
    model = exponential()
    results = pyo.SolverFactory("ipopt").solve(model, options={"tol": 1e-4})
    assert pyo.check_optimal_termination(results) and abs(np.exp(model.x.value) - 3) <= 1


def test_a_loose_tol_does_not_excuse_a_large_multiplier_off_its_bound(either):
    nlp = {"x": X, "f": 1e4 * X[0] + X[1] ** 2}
    x, stats = run(nlp, {"tol": 1e-2}, x0=[5e-3, 0], lbx=[0, -np.inf])
    assert stats["success"] and 1e4 * x[0] <= 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"nlp_scaling_method": "none"},
        {"nlp_scaling_max_gradient": 1e20},
    ],
)
def test_without_scaling_tol_is_absolute(either, options):
    x, stats = run({"x": X, "f": ca.sum1(X**4)}, {"tol": 1e-6, **options}, x0=[100, 1])
    assert stats["success"] and np.abs(4 * x**3).max() <= 1e-6


def test_user_scaling_without_factors_is_none(redirected):
    options = {"tol": 1e-6, "nlp_scaling_method": "user-scaling"}
    x, stats = run({"x": X, "f": ca.sum1(X**4)}, options, x0=[100, 1])
    assert stats["success"] and np.abs(4 * x**3).max() <= 1e-6


def test_scaling_does_not_undo_the_objective_factor(either):
    x, stats = run({"x": X, "f": ca.sum1(X**4)}, {"tol": 1e-3, "obj_scaling_factor": 1e6}, x0=1)
    assert stats["success"] and np.abs(4e6 * x**3).max() <= 1e-3


@pytest.mark.parametrize(
    ("content", "options", "iterations"),
    [
        (b"max_iter 3\n", {"max_iter": 5}, 5),
        (b"max_iter 5\nmax_iter 3\n", {}, 5),
        (b"tol 1d-8 max_iter 3", {}, 3),
        (b"# r\xe9glages\nmax_iter\n3 # l'essai\n", {}, 3),
    ],
)
@pytest.mark.parametrize("name", ["my.opt", "ipopt.opt"])
def test_option_files(either, tmp_path, name, content, options, iterations):
    (tmp_path / name).write_bytes(content)
    named = {} if name == "ipopt.opt" else {"option_file_name": name}
    assert run(ROSENBROCK, options | named, x0=[-1.2, 1])[1]["iter_count"] == iterations


def test_an_empty_name_turns_the_default_file_off(either, tmp_path):
    (tmp_path / "ipopt.opt").write_text("max_iter 3\n")
    assert run(ROSENBROCK, {"option_file_name": ""}, x0=[-1.2, 1])[1]["success"]


@pytest.mark.parametrize(
    ("name", "options", "iterations"),
    [("ipopt", {"max_iter": 2}, 1), ("ipopt", {"OF_max_iter": 2}, 2), ("regqn", {"maxit": 2}, 2)],
)
def test_the_default_file_overrides_pyomos_options(redirected, tmp_path, name, options, iterations):
    (tmp_path / "ipopt.opt").write_text("max_iter 1\n")
    results = pyo.SolverFactory(name).solve(exponential(), options=options)
    assert results.solver.iterations == iterations


@pytest.mark.parametrize("name", ["run#1.log", "a\\b.log", "bob's.log"])
def test_a_path_is_kept_as_written(either, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)  # on Windows, a backslash ends a folder's name
    (tmp_path / "ipopt.opt").write_text(f"output_file {name}\n")
    run(ROSENBROCK, {})
    assert (tmp_path / name).exists()


def test_stats_inside_a_callback(redirected):
    opti, seen = ca.Opti(), []
    z = opti.variable()
    opti.minimize((z - 1) ** 4 + z**2)
    opti.solver("ipopt", {"print_time": False}, {"print_level": 0})
    opti.callback(lambda _: seen.append(opti.debug.stats()))
    for _ in range(2):
        seen.clear()
        final = opti.solve().stats()
        assert [each["iter_count"] for each in seen] == list(range(final["iter_count"] + 1))
        assert [each["iterations"]["obj"][-1] for each in seen] == final["iterations"]["obj"]
        assert {(each["return_status"], each["success"]) for each in seen} == {("Unset", False)}
        assert final["return_status"] == "Solve_Succeeded"


@pytest.mark.parametrize("nlp", [ROSENBROCK, RIPPLED])
def test_nan_in_the_start_is_a_status(either, nlp):
    assert run(nlp, {}, x0=[np.nan, 1])[1]["return_status"] == "Invalid_Number_Detected"


def test_nan_in_a_pyomo_start_is_a_status_that_names_the_variable(redirected):
    model = exponential()
    model.x.value = np.nan
    solver = pyo.SolverFactory("ipopt").solve(model).solver
    assert solver.id == 500 and "variable x is nan" in solver.message


def test_an_infinite_start_is_moved_into_the_bounds(redirected):
    x, stats = run(ROSENBROCK, {}, x0=[np.inf, 1], ubx=2)
    assert stats["success"] and x == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize(
    ("options", "guess"), [({}, np.nan), ({}, np.inf), ({"warm_start_init_point": "no"}, 1e30)]
)
def test_unused_multipliers_change_nothing(either, options, guess):
    nlp, arguments = ROSENBROCK | {"g": ca.sumsqr(X)}, {"x0": 0.1, "ubg": 1}
    x, stats = run(nlp, options, lam_g0=guess, **arguments)
    assert stats["success"] and x.tolist() == run(nlp, options, **arguments)[0].tolist()


def test_the_acceptable_level_rescues_a_tight_tol(either):
    options = {"tol": 1e-30, "acceptable_tol": 1e-6, "acceptable_iter": 2}
    x, stats = run(RIPPLED, options, ubg=0.01)
    assert (stats["return_status"], stats["success"]) == ("Solved_To_Acceptable_Level", True)
    assert x == pytest.approx(run(RIPPLED, {}, ubg=0.01)[0], abs=1e-5)


def test_the_acceptable_level_needs_ipopts_meaning():
    nlp, options = {"x": X, "f": RIPPLED["f"]}, {"tol": 1e-30, "print_level": 0}
    assert run(nlp, options, "regqn")[1]["return_status"] == "Solved_To_Acceptable_Level"
    solver = ca.nlpsol("s", "regqn", nlp, {"regqn": options, "print_time": False})
    solver()
    assert solver.stats()["return_status"] == "Search_Direction_Becomes_Too_Small"


def test_the_acceptable_level_in_pyomo(redirected):
    options = {"tol": 1e-300, "acceptable_tol": 1e-3, "acceptable_iter": 1}
    results = pyo.SolverFactory("ipopt").solve(exponential(), options=options)
    assert pyo.check_optimal_termination(results) and results.solver.id == 1
    results = SolverFactory("ipopt").solve(exponential(), solver_options=options)
    assert results.solution_status.name == "optimal"
    assert "acceptable level" in results.extra_info.message


def test_one_warning_names_the_ignored_options_that_change_the_answer(redirected):
    steering = {"linear_solver": "ma27", "mu_oracle": "loqo", "bound_relax_factor": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        run(ROSENBROCK, steering | {"mu_target": 0.0})
    options = steering | {"mu_target": 1e-2, "bound_relax_factor": 1e-3}
    with pytest.warns(UserWarning) as caught:
        run(ROSENBROCK, options)
        pyo.SolverFactory("ipopt").solve(exponential(), options=options)
    expected = "regqn ignores these options of Ipopt: bound_relax_factor, mu_target."
    assert [str(each.message) for each in caught if each.category is UserWarning] == [expected] * 2


@pytest.mark.parametrize("pairs", [0, 5000])
def test_any_length_of_history_is_accepted(either, pairs):
    assert run(ROSENBROCK, {"limited_memory_max_history": pairs}, x0=[-1.2, 1])[1]["success"]


def test_all_output_can_be_suppressed(redirected, capfd, tmp_path):
    run(ROSENBROCK, {"print_level": 5, "suppress_all_output": "yes", "output_file": "log"})
    assert capfd.readouterr().out == "" and not (tmp_path / "log").exists()


def test_the_stand_in_has_the_methods_of_a_solver_with_an_executable(redirected):
    solver = pyo.SolverFactory("ipopt")
    solver.set_executable("bin/ipopt", validate=False)
    solver.set_problem_format(solver.problem_format())
    solver.set_results_format(solver.results_format())
    solver.reset()
    assert solver.executable() == "bin/ipopt"
    assert pyo.check_optimal_termination(solver.solve(exponential()))
