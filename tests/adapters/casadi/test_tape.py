"""The tape's values, derivatives and patterns are those that CasADi derives."""

import gc
import operator
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import casadi as ca
import numpy as np
import pytest

from regqn.casadi import tape, taped
from regqn.casadi.derived import DerivedFunctions
from regqn.casadi.model import SymbolicModel
from regqn.casadi.tape import Sweeps, Tape
from support.derivatives import (
    assert_agree,
    expected,
    measured_hessian,
    offered,
    oracle_of,
    problem_of,
)
from support.nlpsol import quiet_solver


def within_one(function):
    return lambda a: function(0.9 * ca.sin(a))


def positive(function):
    return lambda a, *rest: function(1.5 + a * a, *rest)


UNARY = [
    *(operator.neg, ca.sin, ca.cos, ca.atan, ca.tanh, ca.asinh, ca.erf, ca.fabs, ca.sign),
    *(ca.floor, ca.ceil, ca.logic_not, lambda a: a * a, lambda a: 2 * a, lambda a: 0.3 * a),
    *map(within_one, (ca.tan, ca.asin, ca.acos, ca.atanh, ca.erfinv, ca.log1p)),
    *map(within_one, (ca.exp, ca.expm1, ca.sinh, ca.cosh)),
    *map(positive, (ca.log, ca.sqrt, ca.acosh, lambda a: 1 / a, lambda a: a**-1.3)),
    positive(lambda a: ca.constpow(a, 0.7)),
]
BINARY = [
    *(operator.add, operator.sub, operator.mul) * 4,
    *(operator.lt, operator.le, ca.eq, ca.ne, ca.logic_and, ca.logic_or),
    *(ca.fmin, ca.fmax, lambda a, b: ca.if_else(a > 0, a, b)),
    *map(positive, (ca.hypot, ca.atan2, lambda a, b: a ** ca.sin(b), lambda a, b: b / a)),
    *map(positive, (ca.copysign, lambda a, b: ca.fmod(b, a), lambda a, b: ca.remainder(b, a))),
]


def random_model(random):
    x, p = ca.SX.sym("x", random.integers(2, 12)), ca.SX.sym("p", 2)
    nodes = [*ca.vertsplit(x), *ca.vertsplit(p), ca.SX(0.7)]

    def pick():
        return nodes[random.integers(len(nodes))]

    for _ in range(random.integers(5, 60)):
        if random.random() < 0.4:
            nodes.append(random.choice(UNARY)(pick()))
        else:
            nodes.append(random.choice(BINARY)(pick(), pick()))
    rows = [x[0] * x[1] + nodes[-1], *(pick() for _ in range(random.integers(8))), ca.SX(1, 1)]
    return oracle_of(x, pick() + pick(), ca.vertcat(*rows), p)


@pytest.fixture
def derived(monkeypatch):
    """Each set of CasADi's functions that has been built."""
    made, build = [], DerivedFunctions.__init__
    monkeypatch.setattr(DerivedFunctions, "__init__", lambda *a: (made.append(a), build(*a))[1])
    return made


def test_random_graphs_of_every_operation(derived):
    random = np.random.default_rng(0)
    for _ in range(200):
        oracle = random_model(random)
        model = SymbolicModel(oracle)
        x, y = random.normal(size=oracle.nnz_in(0)), random.normal(size=oracle.numel_out(1))
        for p in random.normal(size=(2, 2)):  # the second finds the first's values in its arrays
            found = offered(problem_of(model, oracle, p), x, 0.6, y)
            solution = SimpleNamespace(x=x, constraint_multipliers=y)
            found.append(-model.parameter_multipliers(solution, p))
            assert_agree(found, expected(oracle, x, p, 0.6, y), 1e-11)
    assert not derived


@pytest.mark.parametrize("in_reverse", [False, True])
def test_both_modes_of_elimination(in_reverse):
    random = np.random.default_rng(1)
    for _ in range(50):
        oracle = random_model(random)
        recorded, x, p = Tape.of(oracle), random.normal(size=oracle.nnz_in(0)), np.ones(2)
        plan, sweeps = recorded.elimination(in_reverse, 10**6), Sweeps(recorded)
        sweeps.set_parameters(p)
        assert (np.diff(plan.pattern.keys) > 0).all()
        dense = np.zeros(plan.pattern.shape)
        dense[plan.pattern.rows, plan.pattern.columns] = sweeps.jacobian(plan, x)[0]
        assert_agree([dense], expected(oracle, x, p, 1, np.ones(len(dense)))[3:], 1e-12)


@pytest.mark.parametrize(("variables", "rows"), [(2, 400), (400, 2)])
def test_a_long_recurrence_takes_the_cheaper_mode(variables, rows):
    x, state, states = ca.SX.sym("x", variables), 0, []
    for step in range(400):
        states.append(state := ca.sin(state) + state * x[step % variables] + 1)
    recorded = Tape.of(oracle_of(x, 0, ca.vertcat(*states[-rows:])))
    assert taped.TapedFunctions(recorded, None).elimination.steps < 4 * recorded.links


def test_the_rows_that_are_bounds_and_the_unused_variables():
    x, p = ca.SX.sym("x", 5), ca.SX.sym("p")
    simple = [p * (2 * x[1] - 1) / 4 - x[1], p**2, -x[2]]
    general = [x[0] + ca.floor(x[0]), x[0] + x[1], p / x[2], x[2] / (p - 3), x[4] > 0]
    oracle = oracle_of(x, x[0], ca.vertcat(*simple, *general), p)
    problem = problem_of(SymbolicModel(oracle), oracle, [3])
    found = problem.constraints.simple
    assert (found.rows.tolist(), found.columns.tolist()) == ([0, 1, 2], [1, 0, 2])
    assert (found.slopes.tolist(), found.offsets.tolist()) == ([0.5, 0, -1], [-0.75, 9, 0])
    assert problem.unused.tolist() == [3]


def test_casadi_decides_what_is_not_finite(derived):
    x, point = ca.SX.sym("x", 2), np.array([-1.0, 2.0])
    root = ca.sqrt(ca.if_else(x[0] > 0, x[0], 0))  # an infinite slope, times 0
    oracle = oracle_of(x, root + x[1] ** 2, ca.if_else(x[0] > 0, ca.log(x[0]), x[0] * x[1]))
    problem = problem_of(SymbolicModel(oracle), oracle)
    assert problem.constraints.jacobian(-point).values.tolist() == [1, 0]
    assert not derived
    assert problem.objective.value_and_gradient(point)[1].tolist() == [0, 4]
    assert len(derived) == 1


@pytest.mark.parametrize("start", [0, 1e-30])
def test_beside_a_singularity_the_gradient_is_differenced(start, derived):
    """The true curvature would pass for the terms of the gradient, and excuse any residual."""
    x = ca.SX.sym("x", 2)
    oracle = oracle_of(x, x[0] ** 1.5 + x[1] ** 2, x[0] + x[1])
    hessian = measured_hessian(
        problem_of(SymbolicModel(oracle), oracle), np.full(2, float(start)), 1, np.ones(1)
    )
    assert hessian.diagonal() == pytest.approx([1.5 * 2**12, 2])
    assert not derived


def test_a_value_that_is_not_finite_builds_nothing(derived):
    x, point = ca.SX.sym("x", 2), np.array([-1.0, np.nan])
    oracle = oracle_of(x, ca.sqrt(x[0]), x[0] * x[1])
    problem = problem_of(SymbolicModel(oracle), oracle)
    assert np.isnan(problem.objective.value_and_gradient(point)[1][0])
    assert np.isnan(problem.constraints.jacobian(point).values).any()
    assert not derived


def test_a_full_hessian_is_refused_until_its_colours_are_allowed():
    x = ca.SX.sym("x", 60)
    oracle = oracle_of(x, ca.sum1(x) ** 2, x[0] * x[1])
    pattern = problem_of(SymbolicModel(oracle), oracle).second_order.pattern
    assert pattern(59) is None
    assert pattern(60).rows.size == 60 * 61 // 2


def test_work_beyond_the_allowance_goes_to_casadi(monkeypatch, derived):
    for name in ("_SMALL_STEPS", "_STEPS_PER_LINK", "_SMALL_SEARCH", "_SEARCH_PER_LINK"):
        monkeypatch.setattr(taped, name, 0)
    x, point, y = ca.SX.sym("x", 20), np.linspace(0, 1, 20), np.ones(20)
    oracle = oracle_of(x, ca.sumsqr(x), ca.sin(ca.cumsum(x)))
    found = offered(problem_of(SymbolicModel(oracle), oracle), point, 1, y)
    assert_agree(found, expected(oracle, point, [], 1, y), 1e-12)
    assert len(derived) == 1


def test_arrays_of_the_wrong_size_are_refused():
    x = ca.SX.sym("x", 3)
    sweeps = Sweeps(Tape.of(oracle_of(x, ca.sumsqr(x), ca.sin(x[:2]))))
    for mistake in (
        lambda: sweeps.objective(np.ones(2)),
        lambda: sweeps.set_parameters(np.ones(2)),
        lambda: sweeps.transpose_product(np.ones(3), np.ones(3)),
        lambda: sweeps.gradient_changes(np.ones((2, 2)), 1.0, np.ones(2)),
        lambda: sweeps.gradient_changes(np.ones((0, 3)), 1.0, np.ones(2)),
    ):
        with pytest.raises(ValueError):
            mistake()


def test_work_arrays_outlive_a_problem_that_ends_in_a_cycle():
    x = ca.SX.sym("x", 3)
    oracle = oracle_of(x, ca.sumsqr(x), ca.sin(x))
    model = SymbolicModel(oracle)
    for _ in range(3):
        cycle = [problem_of(model, oracle)]
        assert cycle[0].objective.value_and_gradient(np.ones(3))[0] == 3
        cycle.append(cycle)
        del cycle
        gc.collect()


def chain():
    x, p = ca.SX.sym("x", 40), ca.SX.sym("p")
    return {"x": x, "p": p, "f": ca.sumsqr(x - p), "g": x[1:] - ca.sin(x[:-1]) * x[0]}


def test_an_answer_depends_on_its_arguments_alone_also_in_threads():
    def answer(solver, p):
        return solver(x0=0.5, p=p, lbg=0, ubg=0)["x"].full().tobytes()

    shared, values = quiet_solver(chain()), [0.6, 0.7, 0.8] * 4
    fresh = [answer(quiet_solver(chain()), p) for p in values[:3]]
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda p: answer(shared, p), values)) == fresh * 4


def test_the_first_call_finds_its_patterns_ready(monkeypatch):
    solver = quiet_solver(chain())
    for name in ("elimination", "hessian_entries"):
        monkeypatch.delattr(Tape, name)
    solver(x0=0.5, p=0.6, lbg=0, ubg=0)
    assert solver.stats()["success"]


def test_with_nothing_compiled_the_solve_is_the_same(monkeypatch, derived):
    data = {"x0": 0.5, "p": 0.6, "lbg": 0, "ubg": 0}
    answer = quiet_solver(chain())(**data)
    assert not derived
    monkeypatch.setattr(tape, "routines", lambda: None)
    other = quiet_solver(chain())(**data)
    assert derived
    assert_agree([each.full() for each in answer.values()], map(ca.DM.full, other.values()), 1e-7)
