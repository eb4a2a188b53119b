"""What scripts expect of Ipopt's plugin: its options, supplied and compiled functions."""

import subprocess
import sys

import casadi as ca
import numpy as np
import pytest

from regqn.casadi import solver as python_side
from support.nlpsol import IPOPT, QUIET, entries, quiet_solver, valley

X, P = ca.SX.sym("x", 2), ca.SX.sym("p")
WEIGHT, LAM = ca.SX.sym("w"), ca.SX.sym("lam", 2)
F, G = ca.sumsqr(X - P), ca.vertcat(X[0] * X[1], 2 * X[0])
NLP = {"x": X, "p": P, "f": F, "g": G}
DATA = {"p": 3, "ubg": [0.5, 0.25], "x0": [0, 1]}
ANSWER = {"x": [0.125, 3], "lam_g": [0, 2.875], "lam_p": [-5.75]}
HESSIAN = ca.hessian(WEIGHT * F + ca.dot(LAM, G), X)[0]
SUPPLIED = {
    "grad_f": ca.Function("d", [X, P], [F, ca.gradient(F, X)]),
    "jac_g": ca.Function("j", [X, P], [G, ca.jacobian(G, X)]),
    "hess_lag": ca.Function("h", [X, P, WEIGHT, LAM], [ca.triu(HESSIAN)]),
}


class Opaque(ca.Callback):
    """A function that CasADi cannot differentiate."""

    def __init__(self, function):
        super().__init__()
        self.function = function
        self.construct("opaque", {})

    def get_n_in(self):
        return 2

    def get_sparsity_in(self, index):
        return self.function.sparsity_in(index)

    def get_sparsity_out(self, index):
        return self.function.sparsity_out(index)

    def eval(self, arguments):
        return [self.function(*arguments)]


@pytest.fixture
def problems(monkeypatch):
    """Those that reach the backend."""
    seen, solve = [], python_side.solve

    def spy(problem, *arguments, **keywords):
        seen.append(problem)
        return solve(problem, *arguments, **keywords)

    monkeypatch.setattr(python_side, "solve", spy)
    return seen


def assert_solves(solver, names=tuple(ANSWER)):
    answer = solver(**DATA)
    assert solver.stats()["success"]
    for name in names:
        assert entries(answer[name]) == pytest.approx(ANSWER[name], abs=1e-5)


def hessian_of(problem):
    return problem.second_order.matrix(np.ones(2), 0.5, np.array([3.0, 0])).toarray().tolist()


def compiled(solver, folder):
    source = solver.generate_dependencies("model.c")
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", "model.so"], check=True)
    return str(folder / "model.so")


def test_options_under_ipopts_key(capsys):
    options = {"ipopt.max_iter": 2, "ipopt": {"print_level": 2, "mumps_scaling": 0}}
    options |= {"convexify_margin": 0.1, "print_time": False}
    with pytest.warns(UserWarning) as caught:
        ca.nlpsol("talkative", "regqn", valley(), options | {"regqn.print_level": 1})
        solver = ca.nlpsol("silent", "regqn", valley(), options)
    assert [str(each.message).split(": ")[1] for each in caught] == [
        "convexify_margin, mumps_scaling."
    ]
    solver(p=1)
    iterations = solver.stats()["iterations"]
    assert iterations["obj"][0] == 1
    assert len(iterations["alpha_pr"]) == len(iterations["alpha_du"]) == 3
    assert capsys.readouterr().out == ""


def test_regqns_key_wins_over_ipopts():
    solver = quiet_solver(valley(), {"ipopt.max_iter": 1}, max_iter=3)
    solver(p=1)
    assert solver.stats()["iter_count"] == 3


def test_a_negative_objective_factor_agrees_with_ipopt():
    options = IPOPT | {"ipopt.obj_scaling_factor": -2}
    solvers = [ca.nlpsol("s", name, NLP | {"f": -F}, options) for name in ("regqn", "ipopt")]
    ours, theirs = (solver(**DATA) for solver in solvers)
    for name in theirs:
        assert entries(ours[name]) == pytest.approx(entries(theirs[name]), abs=1e-5)


@pytest.mark.parametrize("side", ["x", "g"])
def test_a_bound_of_1e20_is_none(side):
    solver = quiet_solver({"x": X[0], "f": X[0], "g": X[0]})
    solver(**{f"lb{side}": -1e20, f"ub{side}": 1e20})
    assert solver.stats()["return_status"] == "Diverging_Iterates"


@pytest.mark.parametrize("name", SUPPLIED)
def test_one_supplied_function(name, problems):
    assert_solves(quiet_solver(NLP, {name: SUPPLIED[name]}))
    assert problems[0].constraints.simple.rows.tolist() == [1]
    assert problems[0].second_order.pattern(9).rows.tolist() == [0, 0, 1]


@pytest.mark.parametrize("part", [ca.triu, ca.tril, ca.densify])
@pytest.mark.parametrize("in_cache", [False, True])
def test_a_supplied_hessian_reaches_the_backend_whole(part, in_cache, problems):
    function = ca.Function("nlp_hess_l", [X, P, WEIGHT, LAM], [part(HESSIAN)])
    options = {"cache": {"nlp_hess_l": function}} if in_cache else {"hess_lag": function}
    solver = quiet_solver(NLP, options)
    assert_solves(solver)
    assert solver.stats()["n_call_nlp_hess_l"] > 0
    assert hessian_of(problems[0]) == [[1, 3], [3, 1]]
    assert problems[0].second_order.pattern(9).rows.tolist() == [0, 0, 1]


def test_a_supplied_function_may_leave_unused_inputs_empty(problems):
    outputs = {"x": X, "lam_f": WEIGHT, "hessian": 2 * WEIGHT * ca.SX.eye(2)}
    gauss_newton = ca.Function("h", outputs, ["x", "p", "lam_f", "lam_g"], ["hessian"])
    assert_solves(quiet_solver(NLP, {"hess_lag": gauss_newton}))
    assert hessian_of(problems[0]) == [[1, 0], [0, 1]]


def test_supplied_functions_stand_in_for_derivatives_that_casadi_lacks():
    objective, rows = (Opaque(ca.Function("part", [X, P], [part])) for part in (F, G))
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": objective(x, p), "g": rows(x, p)}
    solver = quiet_solver(nlp, {name: SUPPLIED[name] for name in ("grad_f", "jac_g")})
    assert_solves(solver, ["x", "lam_g"])
    assert np.isnan(float(solver(**DATA)["lam_p"]))


@pytest.mark.parametrize(
    ("name", "function"),
    [
        ("grad_f", ca.Function("d", [X, P], [ca.gradient(F, X)])),
        ("jac_g", ca.Function("j", [X, P], [G, ca.jacobian(G[0], X)])),
        ("hess_lag", ca.Function("h", [X, P], [ca.SX.eye(2)])),
    ],
)
def test_a_misshapen_function_is_refused(name, function):
    with pytest.raises(RuntimeError, match=f"The function {name} must take"):
        quiet_solver(NLP, {name: function})


def test_an_empty_function_is_refused():
    with pytest.raises(RuntimeError, match="given for 'jac_g' is not a function"):
        quiet_solver(NLP, {"jac_g": ca.Function()})


def test_statistics_have_all_of_ipopts_keys():
    ours, theirs = quiet_solver(NLP), ca.nlpsol("peer", "ipopt", NLP, IPOPT)
    ours(**DATA), theirs(**DATA)
    assert set(theirs.stats()) <= set(ours.stats())
    assert set(theirs.stats()["iterations"]) == set(ours.stats()["iterations"])


def test_functions_agree_with_ipopts():
    ours, theirs = quiet_solver(NLP), ca.nlpsol("peer", "ipopt", NLP, IPOPT)
    assert ours.get_function() == theirs.get_function()
    for name in theirs.get_function():
        assert ours.has_function(name)
        functions = ours.get_function(name), theirs.get_function(name)
        assert str(functions[0]) == str(functions[1])
        inputs = [[2, 5], 3, 0.5, [7, 11]][: functions[0].n_in()]
        assert str(functions[0].call(inputs)) == str(functions[1].call(inputs))
    with pytest.raises(RuntimeError, match="Available functions: nlp_f,"):
        ours.get_function("nlp_jacobian")


@pytest.mark.parametrize(
    ("writer", "options", "has_hessian"),
    [
        ("regqn", {}, True),
        ("regqn", SUPPLIED, True),
        ("regqn", {"ipopt.hessian_approximation": "limited-memory"}, False),
        ("ipopt", {}, True),
        ("sqpmethod", {"qpsol": "qrqp"}, True),
    ],
)
@pytest.mark.filterwarnings("ignore:regqn ignores")
def test_a_compiled_model(writer, options, has_hessian, problems, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    library = compiled(ca.nlpsol("s", writer, NLP, options), tmp_path)
    assert_solves(ca.nlpsol("s", "regqn", library, QUIET))
    second_order = problems[0].second_order
    assert bool(second_order and second_order.matrix) == has_hessian
    if has_hessian:
        assert hessian_of(problems[0]) == [[1, 3], [3, 1]]
    if writer == "regqn" and has_hessian:
        assert_solves(ca.nlpsol("s", "ipopt", library, IPOPT))


def test_a_compiled_model_without_rows_or_parameters(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    library = compiled(quiet_solver({"x": X, "f": (X[1] - 2) ** 2}), tmp_path)
    assert entries(ca.nlpsol("s", "regqn", library, QUIET)()["x"]) == pytest.approx([0, 2])


@pytest.mark.parametrize("options", [{}, {"min_lam": 1e-6}])
@pytest.mark.parametrize(
    ("rows", "limits", "slopes"),
    [
        (lambda x, p: x[1] - x[0], lambda p: {}, [0.5, 0.5]),
        (lambda x, p: 2 * (x[1] - p), lambda p: {}, [1, 1]),
        (
            lambda x, p: x[:0, 0],
            lambda p: {"lbx": ca.vertcat(-9, p), "ubx": ca.vertcat(9, p)},
            [1, 1],
        ),
    ],
    ids=["row", "row in one variable", "fixed variable"],
)
def test_sensitivity_where_an_equality_has_no_multiplier(rows, limits, slopes, options):
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": (x[0] - p) ** 2 + (x[1] - 1) ** 2, "g": rows(x, p)}
    answer = quiet_solver(nlp, options)(x0=1, p=p, lbg=0, ubg=0, **limits(p))
    assert entries(ca.Function("d", [p], [ca.jacobian(answer["x"], p)])(1)) == pytest.approx(slopes)


@pytest.mark.parametrize("options", [{}, {"min_lam": 1e-6}])
@pytest.mark.parametrize("mode", ["allow_forward", "allow_reverse"])
def test_sensitivity_beside_an_empty_and_a_masked_row(options, mode):
    x, p, mask = ca.MX.sym("x", 2), ca.MX.sym("p"), ca.MX.sym("mask")
    rows = ca.vertcat(ca.DM([[0, 0], [1, 1]]) @ x - ca.DM([0, 1]), mask * (x[0] - x[1]))
    nlp = {"x": x, "p": ca.vertcat(p, mask), "f": (x[0] - p) ** 2 + x[1] ** 2, "g": rows}
    best = quiet_solver(nlp, options)(p=ca.vertcat(p, 0), lbg=0, ubg=0)["x"]
    slope = ca.Function("slope", [p], [ca.jacobian(best, p, {mode: False})])
    assert entries(slope(3)) == pytest.approx([0.5, -0.5])


@pytest.mark.parametrize(("min_lam", "slope"), [(0.1, 0), (0.3, 1)])
def test_min_lam_releases_an_inequality_also_after_saving(min_lam, slope):
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    solver = quiet_solver({"x": x, "p": p, "f": (x - p) ** 2}, {"min_lam": min_lam})
    answer = ca.Function.deserialize(solver.serialize())(p=p, ubx=1)
    found = ca.Function("d", [p], [ca.jacobian(answer["x"], p), answer["lam_x"]])(1.1)
    assert list(map(float, found)) == pytest.approx([slope, 0.2])


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "common", [{"final_options": {"verbose": True}, "helper_options": {}}, {"verbose": True}]
)
def test_common_options_reach_the_models_functions(kind, common, capfd):
    answer = quiet_solver(valley(kind), {"common_options": common})(p=1)
    assert entries(answer["x"]) == pytest.approx([1, 1], abs=1e-4)
    assert "nlp_grad_f::init" in capfd.readouterr().out


def test_values_are_the_models_and_not_those_beside_a_derivative():
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p", 0)
    f, g = ca.sumsqr(x - 2) + 5, x[0] * x[1]
    given = {
        "grad_f": ca.Function("nlp_grad_f", [x, p], [ca.SX(0), ca.gradient(f, x)]),
        "jac_g": ca.Function("nlp_jac_g", [x, p], [ca.SX(0), ca.jacobian(g, x)]),
    }
    answer = quiet_solver({"x": x, "f": f, "g": g}, given)(x0=0.5, ubg=1)
    assert (float(answer["f"]), float(answer["g"])) == pytest.approx((7, 1), abs=1e-6)


def test_a_wrong_grad_f_is_no_success():
    x, p = ca.SX.sym("x"), ca.SX.sym("p", 0)
    wrong = ca.Function("nlp_grad_f", [x, p], [(x - 2) ** 2, 2 * (x - 2)])
    solver = quiet_solver({"x": x, "f": (x - 3) ** 2}, {"grad_f": wrong})
    solver(x0=0)
    assert not solver.stats()["success"]


@pytest.mark.parametrize("target", [-1, 0])
def test_sensitivity_where_limits_on_one_variable_tie(target):
    x, p = ca.MX.sym("x"), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": (x - target) ** 2, "g": ca.vertcat(x - p, 3 * (x - p), p - p)}
    answer = quiet_solver(nlp)(p=p, lbx=0, lbg=0, ubg=0)
    pull = answer["lam_x"] + answer["lam_g"][0] + 3 * answer["lam_g"][1]
    slope, pull = ca.Function("d", [p], [ca.jacobian(answer["x"], p), pull])(0)
    assert (float(slope), float(pull)) == pytest.approx((1, 2 * target))


def test_a_solve_imports_neither_pyomo_nor_scipys_optimizers():
    program = """
import sys, casadi, regqn
x = casadi.SX.sym("x", 2)
casadi.nlpsol("s", "regqn", {"x": x, "f": casadi.sumsqr(x - 2), "g": x[0] * x[1]})(ubg=1)
assert not {"pyomo", "scipy.optimize"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, capture_output=True)
