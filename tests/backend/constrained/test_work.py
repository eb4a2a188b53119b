"""What a run costs, by counting factorizations, analyses and evaluations."""

import gc
from collections import Counter
from dataclasses import replace

import casadi
import numpy as np
import pytest

from regqn_backend.constrained.active_set import MAX_GUESSES
from regqn_backend.constrained.good_start import PATIENCE
from regqn_backend.linear.symmetric import DenseFactors, SparseFactors
from support.constrained import INF, Nlp, both_curvatures, hs71, oscillator, run
from support.nlpsol import entries, quiet_solver


@pytest.fixture
def calls(monkeypatch):
    counter = Counter()

    def count(owner, name):
        method = getattr(owner, name)

        def counted(*arguments, **keywords):
            counter[name] += 1
            return method(*arguments, **keywords)

        monkeypatch.setattr(owner, name, counted)

    count(DenseFactors, "refactor")
    count(SparseFactors, "refactor")
    count(SparseFactors, "__init__")
    return counter


def monotone_fit(size):
    data = np.linspace(-2, 2, size) + np.random.default_rng(0).normal(size=size)
    return Nlp(lambda x: (casadi.sumsqr(x - data), [casadi.diff(x)]), 0 * data, (0, INF), (-1, 1))


@both_curvatures
@pytest.mark.parametrize(
    "build", [lambda: oscillator(600, -0.25), lambda: monotone_fit(600)], ids=["bounds", "rows"]
)
def test_about_one_factorization_an_iteration_however_many_limits(calls, pose, build):
    nlp = build()
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert np.count_nonzero(result.solution.bound_multipliers) > 10
    assert result.iterations < 50
    guesses = MAX_GUESSES + PATIENCE  # at the active set of a feasible start
    assert 0 < calls["refactor"] <= result.iterations + guesses + 5


def braking(position, speed, steps=20):
    """A cart that must stop short of a wall, with a bounded force: a convex quadratic program."""

    def model(x):
        positions, speeds, forces = casadi.vertsplit(x, steps)
        before = casadi.vertcat(position, positions[:-1]), casadi.vertcat(speed, speeds[:-1])
        rows = [positions - before[0] - 0.1 * speeds, speeds - before[1] - 0.1 * forces]
        return casadi.sumsqr(positions - 2) + 0.01 * casadi.sumsqr(forces), rows

    limits = np.repeat([1.0, 1.0, 2.0], steps)
    return Nlp(model, np.zeros(3 * steps), (0, 0), (-limits, limits))


@pytest.mark.parametrize("position", [-0.9, 0, 0.6])
@pytest.mark.parametrize("speed", [-0.4, 0.3, 0.9])
def test_a_warm_start_finds_another_active_set_without_a_barrier(position, speed):
    earlier, nlp = run(braking(0, 0).symbolic()).solution, braking(position, speed)
    nlp.start = earlier.x
    result = run(nlp.symbolic(earlier.constraint_multipliers))
    nlp.assert_optimal(result)
    assert result.iterations <= 3


def test_every_solve_of_a_control_loop_succeeds():
    """A cart rests against a wall for a while, so its speeds and forces are all but 0."""

    def advance(state, force):
        fall = 9.8 * casadi.sin(state[2]) - force * casadi.cos(state[2])
        return state + 0.05 * casadi.vertcat(state[1], force, state[3], fall)

    x = casadi.SX.sym("x", 104)
    states, forces = [x[k : k + 4] for k in range(0, 104, 5)], casadi.vertsplit(x[4::5])
    defects = [
        b - advance(a, force) for a, b, force in zip(states, states[1:], forces, strict=False)
    ]
    cost = sum(casadi.dot(casadi.DM([1, 0.1, 10, 0.1]), state**2) for state in states[1:])
    cost += 0.01 * casadi.sumsqr(x[4::5]) + 10 * casadi.sumsqr(states[-1])
    solver = quiet_solver({"x": x, "f": cost, "g": casadi.vertcat(*defects)}, warm_start=True)
    upper, now, guess = np.resize([1.5, INF, INF, INF, 6], 104), [0.3, 0, 0.3, 0], {}
    lower, iterations = -upper, []
    for step in range(60):
        lower[:4] = upper[:4] = now
        answer = solver(lbx=lower, ubx=upper, lbg=0, ubg=0, **guess)
        assert solver.stats()["success"], step
        iterations.append(solver.stats()["iter_count"])
        guess = {"x0": answer["x"], "lam_g0": answer["lam_g"]}
        now = entries(advance(casadi.DM(now), answer["x"][4]))
        now[3] += 0.3 * (step % 15 == 14)
    assert np.median(iterations) <= 4


def test_a_second_solve_analyses_nothing_and_repeats_the_first(calls):
    problem = oscillator(100, -0.25).symbolic()
    first = run(problem)
    assert calls.pop("__init__") == 1
    assert run(problem).solution.x.tolist() == first.solution.x.tolist()
    assert calls["__init__"] == 0


@pytest.mark.parametrize("probes", [True, False])
@pytest.mark.parametrize("build", [hs71, lambda: oscillator(40, -0.25)], ids=["dense", "sparse"])
def test_only_with_probes_is_the_hessian_measured(build, probes):
    nlp, asked = build(), set()
    problem = nlp.symbolic()

    def watched(name):
        def function(*arguments):
            asked.add(name)
            return getattr(problem.second_order, name)(*arguments)

        return function

    second_order = replace(
        problem.second_order, pattern=watched("pattern"), gradients=watched("gradients")
    )
    result = run(replace(problem, second_order=second_order), probes=probes)
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx(nlp.ipopt()["x"], abs=1e-4)
    assert asked == ({"pattern", "gradients"} if probes else set())


def test_symbolic_derivatives_are_not_checked_by_differences():
    """A turn in the least time. A check would take an evaluation for each of 800 variables."""
    steps, first = 200, [np.pi / 2, 4, 0]

    def model(x):
        time, turn, state = x[0], x[1 : steps + 1].T, x[steps + 1 :].reshape((3, -1))
        rates = casadi.vertcat(turn, casadi.cos(state[0, 1:]), casadi.sin(state[0, 1:]))
        defects = casadi.vec(casadi.diff(state, 1, 1) - time / steps * rates)
        return time, [state[:, 0] - first, defects, state[1:, -1]]

    states = 3 * (steps + 1)
    start = np.concatenate([[1], np.zeros(steps), np.tile(first, steps + 1)])
    bounds = [np.repeat(side, [1, steps, states]) for side in ([0.1, -2, -INF], [100, 2, INF])]
    nlp = Nlp(model, start, (np.repeat([0, -INF], [states, 2]), 0), bounds)
    result = run(nlp.symbolic())
    nlp.assert_optimal(result)
    assert result.solution.objective == pytest.approx(nlp.ipopt()["f"].item(), rel=1e-5)
    assert result.counts.constraints < start.size


def test_a_solve_leaves_nothing_to_the_garbage_collector():
    """Its pauses would show in a control loop."""
    x = casadi.SX.sym("x", 2)
    nlp = {"x": x, "f": casadi.sumsqr(x - 2), "g": x[0] * x[1]}
    solver = casadi.nlpsol("s", "regqn", nlp, {"print_time": False, "regqn": {"print_level": 0}})
    solver(x0=[1, 0], ubg=1)
    gc.collect()
    gc.disable()
    try:
        solver(x0=[1, 0], ubg=1)
        assert gc.collect() == 0
    finally:
        gc.enable()
