"""Models with integrators and root finders keep Newton's convergence."""

import casadi as ca
import numpy as np
import pytest

from regqn.casadi.expansion import expanded_if_quicker
from regqn.casadi.model import SymbolicModel
from support.derivatives import assert_agree, expected, offered, oracle_of, problem_of
from support.nlpsol import IPOPT, quiet_solver


def oscillator(plugin, grid=0.5, **options):
    x, u, p, t = ca.SX.sym("x", 2), ca.SX.sym("u"), ca.SX.sym("p"), ca.SX.sym("t")
    ode = ca.vertcat((p - x[1] ** 2) * x[0] - x[1] + u + 0.1 * t, x[0])
    dae = {"t": t, "x": x, "u": u, "p": p, "ode": ode, "quad": ca.sumsqr(x) + u**2}
    return ca.integrator("flow", plugin, dae, 0.1, grid, options)


def implicit_euler():
    end, start, u = ca.SX.sym("end", 2), ca.SX.sym("x0", 2), ca.SX.sym("u")
    rate = ca.vertcat((1 - end[1] ** 2) * end[0] - end[1] + u, end[0])
    residual = ca.Function("residual", [end, start, u], [end - start - 0.3 * rate])
    x0, u, p = ca.MX.sym("x0", 2), ca.MX.sym("u"), ca.MX.sym("p")
    xf = ca.rootfinder("root", "newton", residual)(x0, x0, u)
    outputs = [xf, ca.sumsqr(xf) + u**2]
    return ca.Function("flow", [x0, u, p], outputs, ["x0", "u", "p"], ["xf", "qf"])


def shooting(flow, steps=10):
    states, controls = ca.MX.sym("X", 2, steps + 1), ca.MX.sym("U", 1, steps)
    ends = flow.map(steps)(x0=states[:, :steps], u=controls, p=1)
    gaps = ca.veccat(states[:, 0] - ca.DM([0, 1]), ends["xf"] - states[:, 1:])
    return {"x": ca.veccat(states, controls), "f": ca.sum2(ends["qf"]), "g": gaps}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_an_explicit_integrator_is_written_out(kind):
    flow = oscillator("rk", [0.1, 0.3, 0.35, 1.0], number_of_finite_elements=7)
    x, p, random = kind.sym("x", 6), kind.sym("p"), np.random.default_rng(0)
    ends = flow(x0=x[:2], u=x[2:].T, p=p)
    oracle = oracle_of(x, ca.sum2(ends["qf"]), ca.vec(ends["xf"]), p)
    expanded = expanded_if_quicker(oracle)
    assert expanded.is_a("SXFunction") and not expanded.find_functions()
    point, y = random.normal(size=6), random.normal(size=8)
    found = offered(problem_of(SymbolicModel(expanded), oracle, [0.8]), point, 1, y)
    assert_agree(found, expected(oracle, point, 0.8, 1, y), 1e-12)


def test_one_of_very_many_steps_is_not():
    nlp = shooting(oscillator("rk", number_of_finite_elements=5000))
    assert expanded_if_quicker(oracle_of(*nlp.values())).is_a("MXFunction")


def test_the_error_of_an_adaptive_integrator_does_not_spoil_the_hessian():
    loose = oracle_of(*shooting(oscillator("cvodes", reltol=1e-5, abstol=1e-7), 3).values())
    accurate = oracle_of(*shooting(oscillator("rk", number_of_finite_elements=50), 3).values())
    point, y = np.random.default_rng(0).normal(size=11), np.ones(8)
    found = offered(problem_of(SymbolicModel(loose), loose), point, 1, y)
    assert_agree(found, expected(accurate, point, [], 1, y), 1e-2)


def test_a_full_hessian_through_an_adaptive_integrator_is_left_to_the_pairs():
    x = ca.MX.sym("x", 4)
    end = oscillator("cvodes")(x0=x[:2], u=x[2], p=x[3])
    oracle = oracle_of(x, end["qf"], end["xf"])
    assert problem_of(SymbolicModel(oracle), oracle).second_order.pattern(40) is None


def test_a_model_without_reverse_mode_is_still_solved():
    nlp = shooting(oscillator("collocation", number_of_finite_elements=1), 2)
    rows = ca.Function("rows", [nlp["x"]], [nlp["g"]], {"enable_reverse": False})
    solver = quiet_solver(nlp | {"f": ca.sumsqr(nlp["x"]), "g": rows(nlp["x"])})
    assert np.abs(solver(lbg=0, ubg=0)["g"].full()).max() < 1e-7 and solver.stats()["success"]


@pytest.mark.parametrize("name", ["rk", "collocation", "cvodes", "rootfinder"])
def test_as_few_iterations_as_with_ipopts_exact_hessian(name):
    fixed = {} if name == "cvodes" else {"number_of_finite_elements": 2}
    nlp = shooting(implicit_euler() if name == "rootfinder" else oscillator(name, **fixed))
    ours, peer = quiet_solver(nlp), ca.nlpsol("peer", "ipopt", nlp, IPOPT | {"ipopt.tol": 1e-6})
    answer, wanted = (solver(lbg=0, ubg=0) for solver in (ours, peer))
    assert ours.stats()["success"]
    assert float(answer["f"]) == pytest.approx(float(wanted["f"]), rel=1e-5)
    assert ours.stats()["iter_count"] <= peer.stats()["iter_count"] + 2
