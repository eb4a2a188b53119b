"""Projections are held to their optimality conditions, and their failures to a linear program."""

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp

from regqn_backend.linear.projection import Limits, Rows


@pytest.mark.parametrize("seed", range(10))
def test_a_projection_is_optimal_or_nothing_is_feasible(seed):
    random = np.random.default_rng(seed)
    for _ in range(20):
        size, count = random.choice([20, 80]), random.choice([1, 3, 8])
        matrix = random.normal(size=(count, size)) * (random.random((count, size)) < 0.7)
        matrix[-1] = matrix[0] + matrix[count // 2]
        matrix *= 10 ** random.uniform(-3, 3, (count, 1))
        lower, upper = random.choice([-np.inf, 0], size), random.choice([0, 1, 1, np.inf], size)
        centre = matrix @ random.uniform(-0.1, 1.1, size).clip(lower - 0.05, upper + 0.05)
        widths = random.choice([0, 0, 0.01, np.inf], (2, count)) * abs(matrix).max(initial=1e-3)
        low, high = centre - widths[0], centre + widths[1]
        weights = 10 ** random.uniform(-2, 2, size)
        target = random.normal(size=size) * 10 ** random.uniform(-1, 4)
        rows = Rows(matrix)
        tolerance = 1e-14 * rows.terms(np.ones(size))
        with np.errstate(all="ignore"):
            found = rows.project(
                target, Limits(lower, upper), Limits(low, high), tolerance, weights
            )
        if found is None:
            constraint = LinearConstraint(matrix, low, high)
            oracle = milp(np.zeros(size), constraints=constraint, bounds=Bounds(lower, upper))
            assert not oracle.success
            continue
        x, multipliers = found
        values, slack = matrix @ x, 1e-11 * rows.terms(1 + abs(x))
        assert ((low - slack <= values) & (values <= high + slack)).all()
        assert (abs(values - np.where(multipliers > 0, high, low)) <= slack)[multipliers != 0].all()
        stationary = (target - multipliers @ matrix / weights).clip(lower, upper)
        assert x == pytest.approx(stationary, abs=1e-7 * (1 + abs(target).max()))
