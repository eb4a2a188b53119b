"""Solves of models whose structure could mislead the set-up, or outlast its data."""

import sys
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest

from regqn_backend.linear.symmetric import DenseFactors, SparseFactors
from support.nlpsol import IPOPT, entries, quiet_solver

both_kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX])
SIZE = 3000

# A coupling term of the objective, and convex rows.
FULL = {
    "row": lambda x: (0, ca.sumsqr(x)),
    "column": lambda x: (0, x[1:] ** 2 + x[0] / SIZE),
    "row and column": lambda x: (0, ca.vertcat(x[2:] ** 2 + x[0] / SIZE, ca.sumsqr(x))),
    "row of the Hessian": lambda x: (ca.sumsqr(x[1:] - x[0]) / 10, x[::2] ** 2 + x[1::2]),
    "Hessian": lambda x: (ca.sum1(x) ** 2 / SIZE, x[::2] ** 2 + x[1::2]),
    "Hessian of a row": lambda x: (0, SIZE * ca.log(ca.sum1(ca.exp(x)))),
}


def least_at_one(x, coupling, rows):
    """The problem and its limits. A linear term makes x = 1 optimal at multipliers 1."""
    lagrangian = coupling + ca.sum1(rows)
    slopes, levels = ca.Function("at_one", [x], [ca.gradient(lagrangian, x), rows])(1)
    return {"x": x, "f": ca.sumsqr(x - 1) + coupling - ca.dot(slopes, x), "g": rows}, levels


def start_of(size):
    return 1 + np.cos(np.arange(size)) / 2


@both_kinds
@pytest.mark.parametrize("name", FULL)
def test_a_full_line_or_hessian_forms_no_square_array(kind, name):
    x = kind.sym("x", SIZE)
    nlp, levels = least_at_one(x, *FULL[name](x))
    tracemalloc.start()
    try:
        solver = quiet_solver(nlp)
        answer = solver(x0=start_of(SIZE), ubg=levels)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert solver.stats()["success"], solver.stats()["message"]
    assert np.abs(entries(answer["x"]) - 1).max() < 1e-5
    assert peak < 8 * SIZE**2 / 4


def test_a_jacobian_too_large_to_form_is_used_by_products(monkeypatch):
    for factors in DenseFactors, SparseFactors:
        monkeypatch.setattr(factors, "refactor", lambda *_: pytest.fail("a matrix was factored"))
    x = ca.MX.sym("x", SIZE)
    nlp, levels = least_at_one(x, 0, x[::2] + x[1::2] + ca.sumsqr(x) / SIZE)
    solver = quiet_solver(nlp)
    answer = solver(x0=start_of(SIZE), lbg=levels, ubg=levels)
    assert solver.stats()["success"], solver.stats()["message"]
    assert np.abs(entries(answer["x"]) - 1).max() < 1e-5
    assert np.abs(entries(answer["lam_g"]) - 1).max() < 1e-5


# Each is 2t for t > 0 and has another slope below, with no second derivative on either side.
KINKS = {
    "fabs": lambda t: 1.5 * t + ca.fabs(t) / 2,
    "if_else": lambda t: ca.if_else(t > 0, 2 * t, t),
    "fmax": lambda t: ca.fmax(t, 2 * t),
    "comparison": lambda t: t + (t > 0) * t,
    "sign": lambda t: t * (3 + ca.sign(t)) / 2,
}


@both_kinds
@pytest.mark.parametrize("name", KINKS)
@pytest.mark.parametrize("count", [1, 1500])
def test_a_jacobian_that_is_constant_only_in_pieces(kind, name, count):
    x, y = kind.sym("x", count), kind.sym("y", count)
    objective = ca.sumsqr(x - 1) + ca.sumsqr(y - 7)
    solver = quiet_solver({"x": ca.vertcat(x, y), "f": objective, "g": y - KINKS[name](x)})
    answer = solver(x0=-2, lbg=0, ubg=0)
    assert solver.stats()["success"], solver.stats()["message"]
    assert np.abs(entries(answer["x"]) - np.repeat([3, 6], count)).max() < 1e-6
    assert np.abs(entries(answer["lam_g"]) - 2).max() < 1e-6


def control(kind, steps, curved):
    """The parameters are the first state, a gain in the Jacobian, and a weight in the Hessian."""
    state, force, p = kind.sym("state", steps + 1), kind.sym("force", steps), kind.sym("p", 3)
    drift = ca.sin(state[1:]) if curved else state[1:]
    rows = ca.vertcat(state[0] - p[0], ca.diff(state) - (p[1] * force - drift) / steps)
    objective = (ca.sumsqr(state - 1) + p[2] * ca.sumsqr(force)) / steps
    return {"x": ca.vertcat(state, force), "p": p, "f": objective, "g": rows}


def changing_data(steps):
    """Bounds come and go, variables get fixed, rows open, and an entry of the Jacobian is 0."""

    def data(p, least, most, lbg=0, ubg=0):
        lower, upper = np.repeat([[-np.inf, least], [np.inf, most]], [steps + 1, steps], axis=1)
        return {"p": p, "lbx": lower, "ubx": upper, "lbg": lbg, "ubg": ubg}

    return [
        data([0, 0, 1], -np.inf, np.inf),
        data([0.5, 2, 0.1], -0.6, 0.6),
        data([2, 1, 0.1], 0.3, 0.3),
        data([-1, -3, 0.5], -1, np.inf, ubg=0.1 / steps),
        data([0, 1, 1], -1, 1, -np.inf, np.inf),
        data([3, 1e3, 20], -np.inf, np.inf),
    ]


def outcome(solver, data):
    return ca.vertcat(*solver(**data).values()).nonzeros()


@both_kinds
@pytest.mark.parametrize("steps", [5, 80], ids=["dense", "sparse"])
@pytest.mark.parametrize("curved", [False, True])
def test_a_solver_with_a_past_gives_a_fresh_ones_answer(kind, steps, curved):
    nlp = control(kind, steps, curved)
    used, peer = quiet_solver(nlp), ca.nlpsol("peer", "ipopt", nlp, IPOPT)
    for data in changing_data(steps):
        found = outcome(used, data)
        assert used.stats()["success"], used.stats()["message"]
        assert found == outcome(quiet_solver(nlp), data)
        assert float(used(**data)["f"]) == pytest.approx(float(peer(**data)["f"]), abs=1e-6)


@pytest.mark.parametrize("steps", [5, 80], ids=["dense", "sparse"])
@pytest.mark.parametrize("probes", [True, False])
def test_threads_that_share_a_constrained_solver(steps, probes):
    nlp, cases = control(ca.SX, steps, curved=True), changing_data(steps)
    shared, alone = (quiet_solver(nlp, probes=probes) for _ in range(2))
    outcome(shared, cases[1])  # leaves factors, which every thread will want
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)  # or else a short solve ends within one turn
    try:
        with ThreadPoolExecutor(4) as pool:
            found = list(pool.map(lambda data: outcome(shared, data), cases))
    finally:
        sys.setswitchinterval(interval)
    assert found == [outcome(alone, data) for data in cases]
