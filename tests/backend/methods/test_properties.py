"""Random convex problems against their optimality conditions, with and without failures."""

import math
from itertools import count

import numpy as np
import pytest

from regqn_backend.methods import METHODS
from regqn_backend.methods.settings import resolve_options
from regqn_backend.problem import Objective, Problem
from regqn_backend.solve import solve
from regqn_backend.status import Status
from support.objectives import ConvexProblem, Recorder


def run(convex, objective, callback=None, **options):
    problem = Problem(convex.start, objective, convex.lower, convex.upper)
    return solve(problem, resolve_options(options), callback=callback)


@pytest.mark.parametrize("seed", range(40))
@pytest.mark.parametrize("exact", [True, False])
def test_the_optimality_conditions_hold(seed, exact):
    convex = ConvexProblem(seed)
    value = Recorder(convex.value)
    result = run(convex, Objective(value, convex.gradient if exact else None), check_derivatives=1)
    x, multipliers = result.solution.x, result.solution.bound_multipliers
    assert result.success
    assert value.stayed_within(convex.lower, convex.upper)
    assert convex.optimality(x) <= 1e-6
    assert (convex.upper - x)[multipliers > 0].max(initial=0) <= 1e-6
    assert (x - convex.lower)[multipliers < 0].max(initial=0) <= 1e-6
    if exact:
        assert np.abs(convex.gradient(x) + multipliers).max() <= 1e-6


@pytest.mark.parametrize("method", METHODS)
def test_values_that_are_not_finite_never_give_a_false_success(method):
    solved = 0
    for seed in range(8):
        convex = ConvexProblem(seed, bounded=METHODS[method].accepts_bounds and seed % 2 == 1)
        random = np.random.default_rng(seed)

        def spoiled(function, random=random):
            def call(x):
                output = np.array(function(x))
                if random.random() < 0.1:
                    output.flat[-1] = random.choice([math.nan, math.inf, -math.inf])
                return output

            return call

        gradient = spoiled(convex.gradient) if seed % 4 else None
        result = run(
            convex, Objective(spoiled(convex.value), gradient), method=method, max_eval=800
        )
        solution = result.solution
        assert solution.objective == convex.value(solution.x)
        assert result.status not in (Status.UNBOUNDED, Status.WRONG_GRADIENT)
        assert not result.success or convex.optimality(solution.x) <= 1e-6
        solved += result.success
    assert solved >= 3


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", [ValueError, StopIteration, KeyboardInterrupt])
def test_an_exception_reaches_the_caller_unchanged(method, kind):
    convex, error = ConvexProblem(3, bounded=False), kind("from the user")
    for seed in range(4):
        calls, fatal = count(), np.random.default_rng(seed).integers(15)

        def fragile(function, calls=calls, fatal=fatal):
            def call(argument):
                if next(calls) == fatal:
                    raise error
                return function(argument)

            return call

        objective = Objective(fragile(convex.value), fragile(convex.gradient) if seed else None)
        with pytest.raises(kind) as raised:
            run(convex, objective, fragile(lambda progress: False), method=method)
        assert raised.value is error


def test_user_code_runs_under_the_users_floating_point_settings():
    convex = ConvexProblem(0)
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        run(convex, Objective(lambda x: np.log(0 * x[0])))
