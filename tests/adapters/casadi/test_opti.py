"""Opti, and constraints beside Ipopt."""

import casadi as ca
import numpy as np
import pytest

from support.nlpsol import IPOPT, QUIET, Watcher, entries, quiet_solver


@pytest.mark.parametrize("options", [{}, {"expand": True}, {"detect_simple_bounds": True}])
def test_a_row_that_is_a_bound_gets_its_dual(options):
    opti = ca.Opti()
    x = opti.variable()
    row = -2 * x >= -2
    opti.minimize((x - 3) ** 2)
    opti.subject_to(row)
    opti.solver("regqn", QUIET | options)
    solution = opti.solve()
    assert (solution.value(x), solution.value(opti.dual(row))) == pytest.approx((1, 2))


def test_bound_rows_are_never_crossed_and_follow_their_parameters():
    opti = ca.Opti()
    x, top, seen = opti.variable(3), opti.parameter(), []
    opti.minimize(ca.sumsqr(x - ca.DM([-1, 0.5, 9])))
    opti.subject_to(opti.bounded(0, x, top))
    opti.solver("regqn", QUIET)
    opti.callback(lambda iteration: seen.append(opti.debug.value(x)))
    for value in (1, 2):
        opti.set_value(top, value)
        assert opti.solve().value(x) == pytest.approx([0, 0.5, value], abs=1e-6)
        assert np.min(seen) == 0
        assert np.max(seen) == value


def test_a_limited_solve_can_be_inspected():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.cosh(x - 9))
    opti.solver("regqn", {"print_time": False}, {"max_iter": 2, "print_level": 0})
    with pytest.raises(RuntimeError, match="Maximum_Iterations_Exceeded"):
        opti.solve()
    assert opti.debug.value(x) == opti.solve_limited().value(x) > 0


def test_messages_name_variables_and_rows():
    opti = ca.Opti()
    x, y = opti.variable(), opti.variable(2, 2)
    opti.subject_to([x >= 0, ca.sumsqr(y) <= -1])
    opti.solver("regqn", QUIET, {"print_level": 0})
    with pytest.raises(RuntimeError, match="Infeasible_Problem_Detected"):
        opti.solve()
    assert "g_describe(1)" in opti.stats()["message"]
    with pytest.raises(RuntimeError, match=r"x_2\[0, 1\] \(opti.debug.x_describe\(3\)\)"):
        opti.debug.casadi_solver(x0=[0, 0, 0, np.nan, 0])


def test_warm_start_through_repeated_solves():
    opti = ca.Opti()
    x, target = opti.variable(4), opti.parameter()
    opti.minimize(ca.dot(ca.DM([1, 10, 100, 1000]), (x - target) ** 2))
    opti.solver("regqn", QUIET, {"warm_start": True})
    counts = []
    for value in (1, -1):
        opti.set_value(target, value)
        counts.append(opti.solve().stats()["n_call_nlp_f"])
    assert counts[1] < counts[0]


def test_to_function_with_an_integrator_in_the_model():
    state, rate = ca.SX.sym("state"), ca.SX.sym("rate")
    decay = ca.integrator("decay", "rk", {"x": state, "p": rate, "ode": -rate * state}, 0, 1)
    opti = ca.Opti()
    k, measured = opti.variable(), opti.parameter()
    opti.subject_to([decay(x0=1, p=k)["xf"] == measured, k >= 0])
    opti.solver("regqn", QUIET)
    fit = opti.to_function("fit", [measured], [k])
    assert float(fit(0.5)) == pytest.approx(np.log(2), abs=1e-6)


def van_der_pol(intervals=100):
    state, control = ca.SX.sym("state", 2), ca.SX.sym("control")
    rate = ca.vertcat((1 - state[1] ** 2) * state[0] - state[1] + control, state[0])
    step = ca.simpleRK(ca.Function("rate", [state, control], [rate]), 1).expand()
    opti = ca.Opti()
    states, controls = opti.variable(2, intervals + 1), opti.variable(intervals)
    for k in range(intervals):
        opti.subject_to(states[:, k + 1] == step(states[:, k], controls[k], 10 / intervals))
    opti.subject_to(states[:, 0] == ca.DM([0, 1]))
    opti.subject_to([opti.bounded(-0.75, controls, 0.9), states[0, :] >= -0.25])
    opti.minimize((ca.sumsqr(states) + ca.sumsqr(controls)) * 10 / intervals)
    return opti


def test_multiple_shooting_agrees_with_ipopt():
    opti = van_der_pol()
    opti.solver("ipopt", IPOPT)
    expected = opti.solve()
    opti.solver("regqn", QUIET)
    solution = opti.solve()
    assert solution.value(opti.x) == pytest.approx(expected.value(opti.x), abs=1e-4)
    assert solution.value(opti.lam_g) == pytest.approx(expected.value(opti.lam_g), abs=1e-4)


def constrained(kind):
    x, p = kind.sym("x", 3), kind.sym("p")
    g = ca.vertcat(ca.sumsqr(x) - p, x[0] - p * x[1], x[2] ** 3, 2 * x[2])
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - ca.DM([3, 2, 1])), "g": g}
    return nlp, {"lbg": [-np.inf, 0, -50, -9], "ubg": [0, 0, 50, 0.2]}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_constrained_solution_and_its_jacobian_agree_with_ipopt(kind):
    nlp, sides = constrained(kind)
    p = ca.MX.sym("p")

    def outputs(solver):
        answer = solver(p=p, **sides)
        values = [*answer.values(), ca.jacobian(answer["x"], p)]
        return entries(ca.Function("outputs", [p], [ca.vertcat(*values)])(2))

    # Ipopt's inactive multipliers are small but not 0, so CasADi needs min_lam to discard them.
    peer = ca.nlpsol("peer", "ipopt", nlp, IPOPT | {"min_lam": 1e-6})
    assert outputs(quiet_solver(nlp)) == pytest.approx(outputs(peer), abs=1e-5)


def test_multipliers_warm_start_a_solve():
    nlp, sides = constrained(ca.SX)
    solver = quiet_solver(nlp)
    first = solver(p=2, **sides)
    solver(p=2, x0=first["x"], lam_g0=first["lam_g"], **sides)
    assert solver.stats()["success"]
    assert solver.stats()["iter_count"] == 0


def test_callback_gets_rows_in_the_users_order_despite_detect_simple_bounds():
    x, seen = ca.SX.sym("x", 2), []
    watcher = Watcher(seen.append, 2, 2)
    nlp = {"x": x, "f": ca.sumsqr(x - 2), "g": ca.vertcat(x[0], x[0] * x[1])}
    quiet_solver(nlp, {"iteration_callback": watcher, "detect_simple_bounds": True})(ubg=[0.5, 9])
    assert seen[-1]["g"][1] == pytest.approx(1, abs=1e-5)
