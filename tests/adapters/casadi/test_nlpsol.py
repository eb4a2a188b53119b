"""The plugin as `nlpsol` users meet it: inputs, outputs, options and statistics."""

import sys

import casadi as ca
import numpy as np
import pytest

from regqn.casadi.solver import RETURN_STATUSES
from regqn_backend.methods import METHODS
from regqn_backend.options.declarations import DECLARATIONS
from regqn_backend.status import Status
from support.nlpsol import IPOPT, QUIET, Blackbox, entries, quiet_solver, valley

both_kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


@both_kinds
def test_all_outputs_agree_with_ipopt(kind):
    nlp, inputs = valley(kind), {"p": 2, "ubx": [1, 10]}
    answer = quiet_solver(nlp, tol=1e-9)(**inputs)
    expected = ca.nlpsol("peer", "ipopt", nlp, IPOPT)(**inputs)
    for name in ca.nlpsol_out():
        assert entries(answer[name]) == pytest.approx(entries(expected[name]), abs=1e-7)
    assert answer["lam_x"][1] == 0


def test_lam_p_can_be_left_out():
    assert np.isnan(float(quiet_solver(valley(), {"calc_lam_p": False})(p=1)["lam_p"]))


def test_stats():
    solver = quiet_solver(valley())
    answer = solver(p=1)
    stats = solver.stats()
    assert stats["success"] is True
    assert stats["return_status"] == "Solve_Succeeded"
    assert stats["unified_return_status"] == "SOLVER_RET_SUCCESS"
    assert stats["n_call_nlp_f"] > stats["iter_count"] > 5
    assert stats["t_wall_nlp_grad_f"] > 0
    history = stats["iterations"]
    assert {len(column) for column in history.values()} == {stats["iter_count"] + 1}
    assert (history["obj"][0], history["obj"][-1]) == (1, float(answer["f"]))
    assert history["inf_du"][-1] <= 1e-6


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"max_iter": 2}, "Maximum_Iterations_Exceeded"),
        ({"max_eval": "3"}, "Maximum_Evaluations_Exceeded"),
        ({"time_limit": 0}, "Maximum_WallTime_Exceeded"),
    ],
)
def test_a_limit_returns_a_point_with_its_own_value(options, word):
    nlp = valley()
    solver = quiet_solver(nlp, **options)
    answer = solver(p=1)
    stats = solver.stats()
    assert (stats["success"], stats["return_status"]) == (False, word)
    assert stats["unified_return_status"] == "SOLVER_RET_LIMITED"
    assert float(answer["f"]) == float(solver.oracle()(answer["x"], 1)[0])
    with pytest.raises(RuntimeError, match=r"limit.*error_on_fail"):
        quiet_solver(nlp, {"error_on_fail": True}, **options)(p=1)


def test_every_status_has_a_word_of_its_own():
    assert len({RETURN_STATUSES[status][0] for status in Status}) == len(Status)


def test_prints_by_default_and_can_be_silenced(capsys):
    ca.nlpsol("solver", "regqn", valley())(p=1)
    assert "Solved" in capsys.readouterr().out
    ca.nlpsol("solver", "regqn", valley(), QUIET)(p=1)
    assert capsys.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"regqn": {"max_itr": 3}}, "Did you mean 'max_iter'"),
        ({"regqn": {"tol": -1}}, "'tol' must be"),
        ({"regqn": {"memory": [1, 2]}}, "'memory' must be"),
        ({"ipopt": {"max_itr": 3}}, "Did you mean 'max_iter'"),
        ({"snopt": {}}, "Unknown option: snopt"),
        ({"discrete": [True, False]}, "Discrete variables"),
        ({"iteration_callback_step": 0}, "at least 1"),
    ],
)
def test_bad_options_are_refused_at_construction(options, cause):
    with pytest.raises(RuntimeError, match=cause):
        ca.nlpsol("solver", "regqn", valley(), options)


@pytest.mark.parametrize(("kind", "name"), [(ca.SX, "speed_1"), (ca.MX, r"speed\[1\]")])
def test_bad_inputs_are_named_and_leave_the_solver_usable(kind, name):
    x = ca.vertcat(kind.sym("angle"), kind.sym("speed", 2))
    solver = quiet_solver({"x": x, "f": ca.sumsqr(x - 1)})
    with pytest.raises(RuntimeError, match=name):
        solver(x0=[0, 0, np.nan])
    with pytest.raises(RuntimeError, match=r"LBX\[1\]"):
        solver(lbx=[0, 2, 0], ubx=1)
    assert entries(solver()["x"]) == pytest.approx(1)


def test_documentation_lists_every_option_and_method():
    text = ca.doc_nlpsol("regqn")
    assert all(name in text for name in [*DECLARATIONS, *METHODS])
    assert "regqn" in ca.nlpsol_options("regqn")


@pytest.mark.parametrize("options", [{}, {"postpone_expand": True}])
def test_expand(options):
    solver = quiet_solver(valley(ca.MX), {"expand": True, **options})
    assert solver.oracle().is_a("SXFunction")
    assert entries(solver(p=2)["x"]) == pytest.approx([2, 4], abs=1e-4)


def test_jit_compiles_the_model_and_survives_serialization(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jit = {"jit": True, "compiler": "shell", "jit_options": {"flags": ["-O0"]}}
    if sys.platform == "win32":  # where CasADi expects Microsoft's compiler
        for tool, setup in (("compiler", "-c"), ("linker", "-shared")):
            jit["jit_options"] |= {tool: "gcc", f"{tool}_setup": setup, f"{tool}_output_flag": "-o"}
    solver = ca.Function.deserialize(quiet_solver(valley(), jit).serialize())
    assert entries(solver(p=2)["x"]) == pytest.approx([2, 4], abs=1e-4)
    assert any("nlp_grad" in path.read_text() for path in tmp_path.glob("*.c"))
    del solver
    assert not list(tmp_path.iterdir())


def test_code_generation_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    solver, p = quiet_solver(valley()), ca.MX.sym("p")
    for function in (solver, ca.Function("outer", [p], [solver(p=p)["x"]])):
        with pytest.raises(RuntimeError, match="C code cannot be generated"):
            function.generate("code.c")


def test_model_with_a_python_callback():
    x, blackbox = ca.MX.sym("x"), Blackbox(lambda value: (value - 2) ** 2)
    assert float(quiet_solver({"x": x, "f": blackbox(x)})()["x"]) == pytest.approx(2, abs=1e-5)


def test_a_function_that_fails_at_a_trial_point_rejects_it():
    x = ca.MX.sym("x")
    solver = quiet_solver({"x": x, "f": 10 * x - ca.log(x.attachAssert(x > 0, "too low"))})
    assert float(solver(x0=0.5)["x"]) == pytest.approx(0.1, abs=1e-6)
    with pytest.raises(RuntimeError, match="too low"):
        solver(x0=-1)


def test_model_given_as_a_function_with_matrix_parameters():
    x, p = ca.MX.sym("x", 1, 2), ca.MX.sym("p", 2, 2)
    f = ca.sumsqr(x - p[0, :])
    nlp = ca.Function("nlp", [x, p], [f, ca.MX(0, 1)], ["x", "p"], ["f", "g"])
    assert entries(quiet_solver(nlp)(p=ca.DM([[1, 2], [3, 4]]))["x"]) == pytest.approx([1, 2])


def test_no_objective():
    solver = quiet_solver({"x": ca.SX.sym("x")})
    assert float(solver(lbx=2)["x"]) == 2
    assert solver.stats()["success"]


@pytest.mark.parametrize(("p", "slope"), [(0.5, 1), (2, 0)])
@pytest.mark.parametrize("mode", [0, 1])
def test_derivative_of_the_solution(p, slope, mode):
    x, parameter = ca.MX.sym("x"), ca.MX.sym("p")
    solver = quiet_solver({"x": x, "p": parameter, "f": (x - parameter) ** 2})
    solution = solver(p=parameter, ubx=1)["x"]
    derivative = ca.jtimes(solution, parameter, 1, bool(mode))
    assert float(ca.Function("d", [parameter], [derivative])(p)) == pytest.approx(slope)


def test_derivative_in_a_bound_without_parameters():
    x, bound = ca.SX.sym("x"), ca.MX.sym("bound")
    value = quiet_solver({"x": x, "f": (x - 3) ** 2})(ubx=bound)["f"]
    assert float(ca.Function("d", [bound], [ca.jacobian(value, bound)])(1)) == pytest.approx(-4)


def test_start_at_the_solution_takes_no_step():
    x = ca.SX.sym("x")
    solver = quiet_solver({"x": x, "f": (x - 3) ** 2})
    assert float(solver(x0=1, ubx=1)["lam_x"]) == 4
    assert solver.stats()["iter_count"] == 0


def test_objective_that_is_nowhere_finite():
    x = ca.SX.sym("x")
    solver = quiet_solver({"x": x, "f": ca.log(-1 - x**2)})
    solver()
    assert solver.stats()["return_status"] == "Invalid_Number_Detected"
    assert solver.stats()["unified_return_status"] == "SOLVER_RET_NAN"


@pytest.mark.parametrize("warm_start", [False, True])
def test_curvature_is_carried_between_calls_only_on_request(warm_start):
    x, p = ca.SX.sym("x", 4), ca.SX.sym("p")
    f = ca.dot(ca.DM([1, 10, 100, 1000]), (x - p) ** 2)
    solver, counts = quiet_solver({"x": x, "p": p, "f": f}, warm_start=warm_start), []
    for _ in range(2):
        assert entries(solver(p=1)["x"]) == pytest.approx(1, abs=1e-5)
        counts.append(solver.stats()["n_call_nlp_f"])
    assert counts[1] < counts[0] if warm_start else counts[1] == counts[0]
