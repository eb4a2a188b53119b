"""Which matrix graphs are expanded, and that the user sees no other change."""

import casadi as ca
import numpy as np
import pytest

from regqn.casadi.expansion import expanded_if_quicker
from support.nlpsol import IPOPT, entries, quiet_solver


def is_expanded(model, size):
    x = ca.MX.sym("x", size)
    return expanded_if_quicker(ca.Function("nlp", [x], [model(x)])).is_a("SXFunction")


def function_of(kind, model, size=1, **options):
    x = kind.sym("x", size)
    return ca.Function("inner", [x], [model(x)], options)


def entry_by_entry(x):
    return ca.vertcat(*(x[k + 1] - ca.sin(x[k]) for k in range(x.numel() - 1)))


def long_chain(x):
    for _ in range(300):
        x = ca.sin(x) + x
    return x


WEIGHTS = np.random.default_rng(0).normal(size=(60, 60))
MODELS = {
    "entry by entry": (entry_by_entry, 500, True),
    "a mapped matrix graph": (function_of(ca.MX, long_chain).map(50), 50, True),
    "short vectors": (lambda x: ca.sin(x) * x, 10, True),
    "long vectors": (lambda x: ca.sin(x) * x, 5000, False),
    "a dense product": (lambda x: WEIGHTS @ x, 60, False),
    "a mapped scalar graph": (function_of(ca.SX, long_chain).map(50), 50, False),
    "a long vector among scalars": (lambda x: ca.sumsqr(x) + long_chain(x[0]), 50_000, False),
    "an assertion": (lambda x: x.attachAssert(x[0] > 0, "negative"), 2, False),
    "a spline": (ca.interpolant("table", "bspline", [range(6)], np.sin(range(6))), 1, False),
    "a stopped derivative": (function_of(ca.MX, ca.sin, is_diff_in=[False]), 1, False),
}


@pytest.mark.parametrize("name", MODELS)
def test_only_where_it_pays_and_changes_nothing(name):
    model, size, expected = MODELS[name]
    assert is_expanded(lambda x: model(x.T if "mapped" in name else x), size) is expected


def test_a_users_own_jacobian_is_kept():
    x, value = ca.SX.sym("x"), ca.SX.sym("value")
    jacobian = ca.Function("jac_inner", [x, value], [ca.cos(x)], ["i0", "out_o0"], ["jac_o0_i0"])
    assert not is_expanded(function_of(ca.SX, ca.sin, custom_jacobian=jacobian, jac_penalty=0), 1)


def test_the_answer_is_ipopts_and_messages_keep_the_symbols_names():
    x, p = ca.MX.sym("state", 30), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": entry_by_entry(x)}
    solver, data = quiet_solver(nlp), {"x0": 0.5, "p": 0.6, "lbg": 0, "ubg": 0}
    answer, expected = solver(**data), ca.nlpsol("peer", "ipopt", nlp, IPOPT)(**data)
    for key in "x", "lam_g", "lam_p":
        assert entries(answer[key]) == pytest.approx(entries(expected[key]), abs=1e-6)
    solver(**data, lbx=[-9] * 29 + [2])
    assert "state[29]" in solver.stats()["message"]
