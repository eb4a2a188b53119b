"""One contract for all methods, through `solve`."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from regqn_backend.errors import InputError
from regqn_backend.loop import descend
from regqn_backend.methods import METHODS, build_strategy
from regqn_backend.methods.settings import resolve_options
from regqn_backend.problem import Objective, Problem
from regqn_backend.solve import solve
from regqn_backend.status import Status
from support.dense import Valley, make_setup
from support.objectives import ConvexProblem, Recorder, quietly

VARIANTS = {name: {"method": name} for name in METHODS}
VARIANTS |= {
    f"{name}:{update}": {"method": name, "update": update}
    for name in METHODS
    if "update" in METHODS[name].defaults
    for update in ("sr1", "psb")
}
START = np.resize([-1.2, 1.0], 6)


@pytest.fixture(params=VARIANTS.values(), ids=list(VARIANTS))
def variant(request):
    return request.param


def run(options, value=rosen, gradient=rosen_der, start=START, box=(), **keywords):
    problem = Problem(np.array(start, float), Objective(value, gradient), *box)
    return solve(problem, resolve_options(options), **keywords)


def test_a_solution_its_counts_and_its_callbacks(variant):
    value, gradient, seen = Recorder(rosen), Recorder(rosen_der), []

    def callback(progress):
        seen.append((progress.iteration, progress.objective, progress.solution().x))

    result = run(variant, value, gradient, callback=callback)
    x = result.solution.x
    assert result.status is Status.SOLVED
    assert np.abs(rosen_der(x)).max() == result.solution.optimality <= 1e-6
    assert result.solution.objective == rosen(x)
    assert result.counts.objective == len(value.points)
    assert result.counts.gradient == len(gradient.points)
    assert [iteration for iteration, _, _ in seen] == list(range(result.iterations + 1))
    assert all(objective == rosen(point) for _, objective, point in seen)
    assert (seen[-1][2] == x).all()


@pytest.mark.parametrize(("size", "memory"), [(1, 1), (1, 5), (3, 20), (12, 1), (12, 2)])
def test_small_sizes_and_memories(variant, size, memory):
    valley = Valley(size)
    result = run(variant | {"memory": memory}, valley.value, valley.gradient, valley.start)
    assert result.success
    assert np.abs(result.solution.x).max() < 1e-5


def test_limits(variant):
    for limit in (0, 4):
        result = run(variant | {"max_iter": limit})
        assert (result.status, result.iterations) == (Status.ITERATION_LIMIT, limit)
    for limit in (1, 2, 9):
        value = Recorder(rosen)
        result = run(variant | {"max_eval": limit}, value)
        assert (result.status, len(value.points)) == (Status.EVALUATION_LIMIT, limit)
        assert result.solution.objective == rosen(result.solution.x) == min(value.outputs)
    assert run(variant | {"time_limit": 0}).status is Status.TIME_LIMIT
    result = run(variant, callback=lambda progress: progress.iteration == 3)
    assert (result.status, result.iterations) == (Status.STOPPED, 3)


def test_other_endings(variant):
    result = run(variant, start=np.ones(6))
    assert (result.status, result.iterations) == (Status.SOLVED, 0)
    assert run(variant, lambda x: np.nan).status is Status.NOT_FINITE
    result = run(variant, lambda x: (x[0] - 3) ** 2, lambda x: 6 - 2 * x, [0])
    assert result.status is Status.WRONG_GRADIENT
    assert run(variant, lambda x: -x @ x, lambda x: -2 * x).status is Status.UNBOUNDED


def test_a_trial_outside_the_domain_is_rejected(variant):
    value = quietly(lambda x: 10 * x[0] - np.log(x[0]))
    result = run(variant, value, quietly(lambda x: 10 - 1 / x), [0.5])
    assert result.success
    assert result.solution.x[0] == pytest.approx(0.1)


@pytest.mark.parametrize(
    ("height", "width"), [(1e300, 1), (1e-300, 1), (1e140, 1), (1e-140, 1), (1, 1e140), (1, 1e-140)]
)
def test_extreme_scales_raise_nothing(variant, height, width):
    valley = Valley(3)
    value = quietly(lambda x: height * valley.value(x / width))
    gradient = quietly(lambda x: height / width * valley.gradient(x / width))
    result = run(variant | {"tol": 0, "max_eval": 60}, value, gradient, width * valley.start)
    assert result.solution.objective <= value(width * valley.start)
    assert not result.success or not gradient(result.solution.x).any()


@pytest.mark.parametrize("pairs", [0, 3])
def test_a_zero_gradient_ends_the_descent_or_goes_nowhere(variant, pairs):
    valley, options = Valley(4), dict(variant)
    strategy = build_strategy(make_setup(4, options.pop("method"), **options))
    with np.errstate(all="ignore"):
        moves = descend(strategy, valley, valley.evaluate(valley.start))
        for _ in range(pairs):
            next(moves)
        move = next(descend(strategy, valley, valley.evaluate(np.zeros(4))), None)
    assert move is None or not move.point.x.any()


def test_a_monotone_run_never_climbs(variant):
    values = []
    run(variant | {"nonmonotone": 0}, callback=lambda progress: values.append(progress.objective))
    assert (np.diff(values) <= 1e-11 * np.abs(values[:-1])).all()


@pytest.mark.parametrize(
    "method", [name for name in METHODS if name.startswith(("reg-", "rl-", "tr-"))]
)
def test_no_gradient_is_read_at_a_rejected_point(method):
    options = {"method": method, "nonmonotone": 0, "max_iter": 30}
    options |= {"rejected_pairs": False} if method == "rl-bfgs" else {}
    counts = run(options).counts
    opening = run(options | {"max_iter": 1}).counts.gradient  # a Wolfe search reads them all
    assert counts.gradient == opening + 29 < counts.objective


@pytest.mark.parametrize("method", METHODS)
def test_bounds_are_respected_or_refused(method):
    for seed in range(8):
        convex = ConvexProblem(seed)
        value, box = Recorder(convex.value), (convex.lower, convex.upper)
        arguments = {"method": method}, value, convex.gradient, convex.start, box
        if not METHODS[method].accepts_bounds:
            assert not method.startswith("reg-")
            with pytest.raises(InputError, match=r"not accept bounds. These do: auto, reg-lbfgs"):
                run(*arguments)
            assert not value.points
            return
        result = run(*arguments)
        assert result.success
        assert convex.optimality(result.solution.x) <= 1e-6
        assert value.stayed_within(*box)


def test_infinite_bounds_are_no_bounds(variant):
    box = np.full(6, -np.inf), np.full(6, np.inf)
    options = variant | {"max_iter": 5}
    assert_allclose(run(options, box=box).solution.x, run(options).solution.x, rtol=0)


def test_a_warm_start_carries_the_pairs(variant):
    hessian = np.array([1.0, 30.0, 1e3])
    arguments = lambda x: hessian @ x**2 / 2, lambda x: hessian * x
    options = variant | {"tol": 1e-6, "memory": 10}
    warm_start = run(options, *arguments, [1, 1, 1]).warm_start
    if "psi" in METHODS[variant["method"]].defaults:
        assert warm_start is None  # the subspace methods store no pairs
        return
    warm_start = pickle.loads(pickle.dumps(warm_start))
    cold, warm = (
        run(options | {"max_iter": 3}, *arguments, [0.3, -0.2, 0.1], warm_start=pairs)
        for pairs in (None, warm_start)
    )
    assert warm.solution.objective < cold.solution.objective / 2


def test_no_method_is_another():
    start = np.resize([-1.2, 1.0, 0.4], 30)
    ends = {
        name: run(variant | {"memory": 5, "max_iter": 60}, start=start).solution.x
        for name, variant in VARIANTS.items()
    }
    twins = [pair for pair in combinations(ends, 2) if np.allclose(*map(ends.get, pair), 0, 1e-6)]
    assert not twins
