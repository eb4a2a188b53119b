"""Ipopt's options: every name is accepted, and those with a counterpart are honoured."""

import io
import re
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from regqn_backend.errors import InputError
from regqn_backend.methods.settings import resolve_options
from regqn_backend.options.ipopt import as_ipopt_means_them
from regqn_backend.options.ipopt_names import IPOPT_NAMES
from regqn_backend.problem import Constraints, Objective, Problem, SecondOrder
from regqn_backend.run.objective_factor import scale_objective
from regqn_backend.run.validation import without_huge_bounds
from regqn_backend.solve import solve
from regqn_backend.status import Status

LIST_IPOPTS_OPTIONS = """
import casadi
x = casadi.SX.sym("x")
listing = dict.fromkeys(["print_options_documentation", "print_advanced_options"], "yes")
options = {"ipopt": listing | {"print_options_mode": "doxygen"}}
casadi.nlpsol("s", "ipopt", {"x": x, "f": x * x}, options)()
"""


def hill(sign=1.0):
    """Greatest at (1, 0.5) under x₀ ≤ 1 and x₀ + 2 x₁ ≤ 2."""
    objective = Objective(lambda x: -sign * np.sum((x - 3) ** 2), lambda x: -2 * sign * (x - 3))
    row = Constraints(np.array([-np.inf]), np.array([2.0]), lambda x: [x[0] + 2 * x[1]])
    return Problem(np.zeros(2), objective, None, np.array([1, np.inf]), row)


def test_every_name_that_ipopt_lists_is_known():
    run = subprocess.run([sys.executable, "-c", LIST_IPOPTS_OPTIONS], capture_output=True)
    listed = set(re.findall(r"anchor OPT_(\w+)", run.stdout.decode()))
    assert len(listed) > 200
    assert listed <= IPOPT_NAMES


@pytest.mark.parametrize("name", ["adaptive_mu_safeguard_factor", "chi_cup", "vartheta"])
def test_names_that_only_ipopts_executable_lists_are_known(name):
    with pytest.warns(UserWarning, match=name):
        resolve_options({name: 1.0})


@pytest.mark.parametrize("silence", [{"print_level": 0}, {"suppress_all_output": "yes"}])
def test_who_asks_for_silence_hears_only_of_what_would_change_the_answer(silence, recwarn):
    usual = {"linear_solver": "ma57", "warm_start_bound_push": 1e-9, "bound_relax_factor": 0}
    resolve_options(usual | silence)
    assert not recwarn
    with pytest.warns(UserWarning, match=r"of Ipopt: mu_target\.$"):
        resolve_options(usual | silence | {"mu_target": 1e-3})


def test_one_warning_names_all_that_is_ignored():
    given = {"OF_ma27_pivtol": 0.1, "resto": {"tol": 1}, "resto.max_iter": 3, "mu_max": 10}
    with pytest.warns(UserWarning) as caught:
        options = resolve_options(given | {"method": "gcg", "OF_max_iter": 7, "sb": "yes"})
    (warning,) = caught
    assert "ma27_pivtol, mu_max, resto.max_iter, resto.tol." in str(warning.message)
    assert options == resolve_options({"method": "gcg", "max_iter": 7})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"mu_stratgy": "adaptive"}, "Did you mean 'mu_strategy'"),
        ({"OF_ma27_pivot": 1}, "Unknown option 'ma27_pivot'"),
        ({"resto": {"tole": 1}}, "Unknown option 'resto.tole'"),
        ({3: 1}, "Unknown option 3"),
        ({"max_cpu_time": "soon"}, "'max_cpu_time' must be a number"),
        ({"derivative_test": "yes"}, "one of none, first-order"),
        ({"obj_scaling_factor": 0}, "must not be 0"),
        ({"output_file": 3}, "'output_file' must be a path"),
        ({"option_file_name": 3}, "'option_file_name' must be a path"),
    ],
)
def test_mistakes_are_errors(given, message):
    with pytest.raises(InputError, match=message):
        resolve_options(given)


def test_counterparts():
    given = {"max_cpu_time": 5, "max_wall_time": 9, "derivative_test": "first-order"}
    options = resolve_options(given | {"dual_inf_tol": "1e-7", "compl_inf_tol": 1e-9})
    assert (options.time_limit, options.check_derivatives) == (5, True)
    assert (options.dual_inf_tol, options.compl_inf_tol) == (1e-7, 1e-9)
    assert not resolve_options({"derivative_test": "none"}).check_derivatives


def test_a_shared_name_means_ipopts_only_when_addressed_to_it():
    given = {"method": "reg-lbfgs", "tol": 1e-9, "mu_min": 1e-9, "print_level": 3}
    own = resolve_options(given)
    assert (own.tol_is_scaled, own.mu_min, own.print_level) == (False, 1e-9, 3)
    translated, ignored = as_ipopt_means_them(given)
    ipopts = resolve_options(translated)
    assert (ipopts.tol_is_scaled, ignored, ipopts.print_level) == (True, {"mu_min": 1e-9}, 1)
    assert not resolve_options(as_ipopt_means_them({})[0]).tol_is_scaled


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"tol": 1e-6}, 1e-6),
        ({"tol": 1e-12}, 1e-8),
        ({"tol": 0.1}, 1e-4),
        ({"tol": 0.1, "constr_viol_tol": 1e-9}, 1e-9),
    ],
)
def test_ipopts_tol_loosens_the_default_for_the_rows(given, expected):
    assert resolve_options(as_ipopt_means_them(given)[0]).constr_viol_tol == expected
    assert resolve_options(given).constr_viol_tol <= 1e-8


def test_option_file(tmp_path):
    path = tmp_path / "ipopt.opt"
    given = {"option_file_name": path, "max_iter": 3}
    assert resolve_options(given).max_iter == 3
    path.write_text('# limits\nmax_iter 12  # enough\noutput_file "My Log.txt"\n')
    options = resolve_options(given)
    assert (options.max_iter, options.output_file) == (12, "My Log.txt")
    path.write_text("max_iter")
    with pytest.raises(InputError, match="has no value"):
        resolve_options(given)


@pytest.mark.parametrize("factor", [-1, -20, 0.25])
def test_objective_factor_leaves_the_answer_in_the_users_terms(factor):
    sign, seen, stream = -np.sign(factor), [], io.StringIO()
    options = resolve_options({"obj_scaling_factor": factor, "print_level": 3})

    def watch(progress):
        seen.append((progress.objective, progress.solution().objective))

    result = solve(hill(sign), options, callback=watch, stream=stream)
    solution = result.solution
    assert result.success
    assert solution.x == pytest.approx([1, 0.5], abs=1e-5)
    assert solution.objective == pytest.approx(-sign * 10.25, abs=1e-4)
    assert solution.constraint_multipliers == pytest.approx([-sign * 2.5], abs=1e-4)
    assert solution.bound_multipliers == pytest.approx([-sign * 1.5, 0], abs=1e-4)
    assert seen[0] == (-sign * 18, -sign * 18)
    assert f" {-sign * 18:.8e}" in stream.getvalue()


def test_objective_factor_weighs_the_hessian():
    second_order = SecondOrder(matrix=lambda x, weight, multipliers: weight * np.eye(2))
    options = resolve_options({"obj_scaling_factor": -4, "dual_inf_tol": 1})
    problem, options = scale_objective(replace(hill(), second_order=second_order), options)
    assert problem.second_order.matrix(problem.start, 0.5, None)[0, 0] == -2
    assert options.dual_inf_tol == 4


def test_output_file_has_its_own_level(tmp_path, capsys):
    path = tmp_path / "Run 1.log"
    path.write_text("old")
    result = solve(hill(-1), resolve_options({"output_file": path}))
    first = path.read_text()
    assert first.startswith("regqn") and f"\n{result.iterations:4d} " in first and "Solved" in first
    assert capsys.readouterr().out == ""
    given = {"output_file": path, "file_append": "yes", "file_print_level": 1, "print_level": 3}
    solve(hill(-1), resolve_options(given))
    added = path.read_text().removeprefix(first)
    assert added.count("Solved") == 1 and "\n   0 " in first and "\n   0 " not in added
    assert "evals" in capsys.readouterr().out
    with pytest.raises(InputError, match="Cannot write output_file"):
        solve(hill(-1), resolve_options({"output_file": tmp_path / "absent" / "log"}))


def test_output_file_ends_as_parmest_expects(tmp_path):
    result = solve(hill(-1), resolve_options({"output_file": tmp_path / "log"}))
    lines = (tmp_path / "log").read_text().splitlines()
    row = lines[lines.index(f"Number of Iterations....: {result.iterations}") - 2]
    solver_time, model_time = (line for line in lines if line.startswith("Total CPU secs"))
    assert (float(row.split()[1]), row.split()[6]) == (pytest.approx(10.25, abs=1e-4), "-")
    seconds = float(solver_time.split()[9]) + float(model_time.split()[8])
    assert seconds == pytest.approx(result.seconds, abs=2e-3)


def test_output_file_counts_a_move_into_the_bounds(tmp_path):
    problem = Problem(np.zeros(1), Objective(np.sum, np.ones_like), lower=np.ones(1))
    assert solve(problem, resolve_options({"output_file": tmp_path / "log"})).iterations == 0
    assert "Number of Iterations....: 1" in (tmp_path / "log").read_text()


def test_huge_bounds_are_none_unless_the_whole_range_is_huge():
    lower, upper = np.array([-1e20, -9e19, 6e23, -1e30]), np.array([1e25, 9e19, 6e23, -1e22])
    rows = Constraints(lower, upper, lambda x: x)
    problem = Problem(np.zeros(4), Objective(np.sum), lower, upper, rows)
    opened = without_huge_bounds(problem, resolve_options({}))
    for owner in (opened, opened.constraints):
        assert owner.lower.tolist() == [-np.inf, -9e19, 6e23, -1e30]
        assert owner.upper.tolist() == [np.inf, 9e19, 6e23, -1e22]
    assert lower[0] == -1e20


def test_the_limits_of_huge_bounds_can_be_moved():
    problem = Problem(np.zeros(1), Objective(np.sum, np.ones_like), lower=np.array([-100.0]))
    assert solve(problem, resolve_options({})).solution.x == -100
    assert solve(problem, resolve_options({"nlp_lower_bound_inf": -100})).status is Status.UNBOUNDED


def test_the_options_of_the_interior_point_method():
    options = resolve_options({"mu_init": "1d-3", "mu_strategy": "Monotone", "bound_frac": 0.5})
    assert (options.mu_init, options.mu_strategy, options.bound_frac) == (1e-3, "monotone", 0.5)
    with pytest.raises(InputError, match=r"'bound_frac' must be a number in \(0, 0.5\]"):
        resolve_options({"bound_frac": 0.6})


def test_ipopts_tol_brings_its_absolute_tolerances():
    options = resolve_options(as_ipopt_means_them({"tol": 1e-4})[0])
    assert (options.dual_inf_tol, options.compl_inf_tol, options.max_iter) == (1, 1e-4, 50_000)
    assert resolve_options(as_ipopt_means_them({"tol": 1, "dual_inf_tol": 9})[0]).dual_inf_tol == 9
    assert resolve_options({"tol": 1e-4}).dual_inf_tol == np.inf
