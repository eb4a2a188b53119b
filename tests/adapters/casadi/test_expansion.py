"""Which matrix graphs are expanded, and that the user sees no other change."""

import casadi as ca
import numpy as np
import pytest

from regqn.casadi.expansion import expanded_if_quicker
from regqn.casadi.model import SymbolicModel
from regqn.casadi.operations import size_of
from support.derivatives import assert_agree, expected, offered, oracle_of, problem_of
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
    "a call that prints": (function_of(ca.MX, ca.sin, print_in=True), 1, False),
}


@pytest.mark.parametrize("name", MODELS)
def test_only_where_it_pays_and_changes_nothing(name):
    model, size, expected = MODELS[name]
    assert is_expanded(lambda x: model(x.T if "mapped" in name else x), size) is expected


def test_a_mapped_scalar_graph_is_expanded_for_its_jacobian():
    x = ca.MX.sym("x", 50)
    rows = function_of(ca.SX, long_chain).map(50)(x.T).T
    for length, is_scalar in (2000, True), (20_000, False):
        objective = ca.sumsqr(x[0] * np.arange(length))
        assert expanded_if_quicker(oracle_of(x, objective, rows)).is_a("SXFunction") is is_scalar


MATRIX = ca.DM(WEIGHTS[:12, :12])
SPARSE = ca.sparsify(ca.DM(np.triu(WEIGHTS[:12, :12])))
OPERATIONS = {
    "bilin": lambda x: ca.bilin(MATRIX, x, x),
    "rank1": lambda x: ca.vec(ca.rank1(ca.MX(MATRIX), x[0], x, x)),
    "sparse product": lambda x: SPARSE @ x,
    "outer product": lambda x: ca.vec(x @ ca.sin(x).T),
    "reductions": lambda x: ca.norm_1(x) + ca.norm_2(x) + ca.norm_inf(x) + ca.dot(x, ca.sin(x)),
    "extremes": lambda x: ca.mmax(x) * ca.mmin(x),
    "repsum": lambda x: ca.repsum(ca.sin(x).T, 1, 4).T,
    "a scalar times a long vector": lambda x: ca.sumsqr(ca.MX(WEIGHTS.ravel()) * x[0] + x[1]),
    "branches": lambda x: ca.if_else(x > 0, x**2, ca.fmax(x, -0.5)),
    "an accumulation": lambda x: function_of(ca.MX, ca.cos).mapaccum(9)(x[0]).T,
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_the_count_bounds_the_expansion_which_keeps_all_derivatives(name):
    x, p, random = ca.MX.sym("x", 12), ca.MX.sym("p"), np.random.default_rng(0)
    rows = OPERATIONS[name](x * p)
    oracle = oracle_of(x, rows[0], rows, p)
    size, expanded = size_of(oracle), oracle.expand()
    assert size.is_expandable
    bound = size.operations + size.constants + oracle.nnz_in() + oracle.nnz_out()
    assert expanded.n_instructions() <= bound <= 3 * expanded.n_instructions()
    point, y = random.normal(size=12), random.normal(size=rows.numel())
    wanted = expected(oracle, point, 0.8, 1, y)
    for form in oracle, expanded:
        assert_agree(
            offered(problem_of(SymbolicModel(form), form, [0.8]), point, 1, y), wanted, 1e-5
        )


def stairs(u):
    """It is u to nine places, and CasADi's own derivative of it is 0."""
    return ca.floor(u * 1e9) / 1e9


def own_derivatives(kind):
    u, out, seed = (kind.sym(name) for name in ("u", "out", "seed"))
    names = ["i0", "out_o0"]
    forward = ca.Function("fwd1_inner", [u, out, seed], [seed], [*names, "fwd_i0"], ["fwd_o0"])
    reverse = ca.Function("adj1_inner", [u, out, seed], [seed], [*names, "adj_o0"], ["adj_i0"])
    jacobian = ca.Function("jac_inner", [u, out], [1], names, ["jac_o0_i0"])
    differences = {"enable_fd": True, "enable_forward": False, "enable_reverse": False}
    return {
        "differences": differences | {"fd_options": {"h": 1e-4, "h_iter": 0}},
        "cache": {"cache": {"fwd1_inner": forward, "adj1_inner": reverse}},
        "jacobian": {"custom_jacobian": jacobian, "jac_penalty": 0},
        "stopped input": {"is_diff_in": [False]},
        "stopped output": {"is_diff_out": [False]},
    }


NESTINGS = {
    "called": lambda inner: inner,
    "mapped": lambda inner: lambda u: inner.map(2)(ca.horzcat(u, u))[1],
    "wrapped": lambda inner: function_of(ca.MX, inner),
    "saved": lambda inner: ca.Function.deserialize(inner.serialize()),
}


@pytest.mark.parametrize("nesting", NESTINGS)
@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
@pytest.mark.parametrize("name", own_derivatives(ca.MX))
def test_the_users_own_derivatives_are_kept(name, kind, nesting):
    inner = function_of(
        kind, ca.sin if "stopped" in name else stairs, **own_derivatives(kind)[name]
    )
    x, point = ca.MX.sym("x", 2), np.array([0.3, 0.7])
    term = NESTINGS[nesting](inner)(x[0]) * x[1]
    oracle = oracle_of(x, term, term)
    problem = problem_of(SymbolicModel(expanded_if_quicker(oracle)), oracle)
    # CasADi itself uses them only in some modes, so the oracle is what Ipopt would get.
    wanted = oracle.factory("ipopts", ["x", "p"], ["grad:f:x", "jac:g:x"])(point, [])
    found = (
        problem.objective.value_and_gradient(point)[1],
        problem.constraints.jacobian(point).toarray(),
    )
    assert_agree(found, map(ca.DM.full, wanted), 1e-12)
    if nesting == "wrapped":
        assert found[0][0] == pytest.approx(0 if "stopped" in name else 0.7, abs=1e-4)
    assert (problem.second_order is None) == (name == "differences")


def test_derivatives_that_casadi_has_cached_do_not_stop_it():
    inner = function_of(ca.MX, ca.sin)
    kept = inner.jacobian(), inner.forward(1)
    assert is_expanded(inner, 1) and len(inner.cache()) >= len(kept)


def test_the_answer_is_ipopts_and_messages_keep_the_symbols_names():
    x, p = ca.MX.sym("state", 30), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": entry_by_entry(x)}
    solver, data = quiet_solver(nlp), {"x0": 0.5, "p": 0.6, "lbg": 0, "ubg": 0}
    answer, expected = solver(**data), ca.nlpsol("peer", "ipopt", nlp, IPOPT)(**data)
    for key in "x", "lam_g", "lam_p":
        assert entries(answer[key]) == pytest.approx(entries(expected[key]), abs=1e-6)
    solver(**data, lbx=[-9] * 29 + [2])
    assert "state[29]" in solver.stats()["message"]
