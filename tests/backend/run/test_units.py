"""Verdicts do not depend on the units of the objective or of the variables."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

from regqn import minimize
from regqn_backend.methods.settings import resolve_options
from regqn_backend.problem import Objective
from regqn_backend.solve import solve
from regqn_backend.status import Status
from support.objectives import CENTRE, bowl, bowl_gradient
from support.rescaled import SolvedProblem, Units


def successes(seeds, bounded, differenced=False, **options):
    """How many rescaled problems are solved. Fails at a success anywhere but the solution."""
    count = 0
    for seed in seeds:
        solved = SolvedProblem(seed, bounded)
        units = Units.draw(solved)
        problem = units.problem(solved)
        if differenced:
            both = problem.objective.value_and_gradient
            problem = replace(problem, objective=Objective(lambda x, both=both: both(x)[0]))
        result = solve(problem, resolve_options(options))
        assert not result.success or units.error(solved, result.solution.x) < 1e-4, seed
        assert result.status not in (Status.WRONG_GRADIENT, Status.UNBOUNDED), seed
        count += result.success
    return count


@pytest.mark.parametrize("bounded", [False, True])
def test_rescaled_problems_succeed_at_the_same_point(bounded):
    assert successes(range(200), bounded) >= 190


@pytest.mark.parametrize("bounded", [False, True])
def test_success_is_never_false_with_differences(bounded):
    assert successes(range(30), bounded, differenced=True, max_eval=3000) >= 15


@pytest.mark.parametrize("bounded", [False, True])
def test_success_is_never_false_with_a_method_that_depends_on_units(bounded):
    assert successes(range(40), bounded, method="reg-lbfgs", max_eval=500) >= 3


@pytest.mark.parametrize("rate", [2e-7, 3e-12])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_small_parameter_is_not_taken_to_be_on_its_bound(rate, sign):
    times = sign * np.linspace(0, 3 / rate, 40)
    data = np.exp(-sign * rate * times)

    def misfit(p):
        curve = np.exp(-p[0] * times)
        return np.sum((curve - data) ** 2), [-2 * (curve - data) @ (times * curve)]

    bounds = [(0, None) if sign > 0 else (None, 0)]
    result = minimize(misfit, [3 * sign * rate], jac=True, bounds=bounds)
    assert result.success
    assert result.x[0] == pytest.approx(sign * rate, rel=1e-6, abs=0)


@pytest.mark.parametrize("height", [3e-8, 1e-13, 1e9])
def test_a_peak_of_any_height_is_fitted(height):
    _, centre, width = truth = (height, 2.5, 0.15)
    grid = np.linspace(centre - 4 * width, centre + 5 * width, 90)
    data = height * np.exp(-0.5 * ((grid - centre) / width) ** 2)

    def misfit(p):
        z = (grid - p[1]) / p[2]
        shape = np.exp(-0.5 * z**2)
        error = p[0] * shape - data
        slopes = np.array([shape, p[0] * shape * z / p[2], p[0] * shape * z**2 / p[2]])
        return error @ error, 2 * slopes @ error

    result = minimize(misfit, [1.3 * height, centre + width, 1.6 * width], jac=True)
    assert result.success
    assert result.x == pytest.approx(truth, rel=1e-5, abs=0)


@pytest.mark.parametrize("size", [5e3, 5e6])
def test_a_fit_of_large_data_by_differences_is_a_success(size):
    times = np.linspace(0, 10, 300)

    def curve(p):
        return p[0] * np.exp(-p[1] * times) * np.sin(p[2] * times)

    truth = np.array([size, 0.2, 2.0])
    data = curve(truth) + 0.04 * size * np.random.default_rng(3).normal(size=times.size)
    right = optimize.least_squares(lambda p: curve(p) - data, truth, x_scale="jac", ftol=1e-14).x
    result = minimize(lambda p: np.sum((curve(p) - data) ** 2), truth * [1.3, 1.5, 1.03])
    assert result.success
    assert result.x == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_kink_is_no_success_at_any_scale(scale):
    def function(x):
        slope = 1 if x[1] > 0.3 else -2
        return scale * (x[0] ** 2 + slope * (x[1] - 0.3)), scale * np.array([2 * x[0], slope])

    result = minimize(function, [1, 0], jac=True)
    assert result.status == Status.STALLED.code
    assert "kink" in result.message


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_a_wrong_gradient_is_no_success_at_any_scale(scale):
    result = minimize(lambda x: scale * (x[0] - 3) ** 2, 0, jac=lambda x: 2 * scale * (x - 2))
    assert result.status == Status.WRONG_GRADIENT.code


def test_a_warm_start_survives_very_uneven_units():
    units = np.array([1e-7, 1e6])
    arguments = {"jac": lambda z: bowl_gradient(z / units) / units}
    first = minimize(lambda z: bowl(z / units), units, **arguments)
    steps, changes = first.warm_start.steps, first.warm_start.changes
    assert first.x / units == pytest.approx(CENTRE)
    assert changes[0] * units == pytest.approx(steps[0] / units * [2, 100], rel=1e-6)


def test_a_start_that_is_a_rounded_zero_is_not_taken_for_a_unit():
    random = np.random.default_rng(2)
    units = 10 ** random.uniform(-8, 8, 200)
    start = units * np.r_[1e-17, random.uniform(1, 2, 199)]

    def both(x):
        shifted = np.clip(x / units - 3, -700, 700)
        return np.cosh(shifted).sum(), np.sinh(shifted) / units

    result = minimize(both, start, jac=True)
    assert result.x / units == pytest.approx(3)
    assert result.nfev < 100
