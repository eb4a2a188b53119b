"""Extreme rays of a cone, judged by their definition."""

import numpy as np
import pytest
from scipy import optimize

from regqn_backend.linear import cone


@pytest.fixture(params=["elimination", "simplex"])
def ray_of(request, monkeypatch):
    if request.param == "simplex":
        monkeypatch.setattr(cone, "MOST_DENSE", 0)

    def find(matrix, gains):
        rows, columns = matrix.nonzero()
        return cone.extreme_ray(rows, columns, matrix[rows, columns], np.array(gains, float))

    return find


def random_cone(seed):
    """A matrix whose rows sum to 0, of which one is repeated, and gains with a positive sum."""
    random = np.random.default_rng(seed)
    height, width = random.integers(2, 8), random.integers(9, 20)
    matrix = random.normal(size=(height, width)) * (random.random((height, width)) < 0.5)
    matrix[:, 0] += 1
    matrix[np.arange(height), random.integers(1, width, height)] -= matrix.sum(axis=1)
    gains = random.normal(size=width)
    return np.vstack([matrix, -3 * matrix[0]]), gains - gains.mean() + 0.1


@pytest.mark.parametrize("decades", [0, 9])
def test_the_ray_is_in_the_cone_gains_and_is_extreme(ray_of, decades):
    """It is extreme if the columns that it uses have just one dependency."""
    for seed in range(30):
        matrix, gains = random_cone(seed)
        factors = np.logspace(-decades, decades, len(matrix))
        ray = ray_of(factors[:, None] * matrix, gains)
        assert ray.min() >= 0
        assert np.abs(matrix @ ray).max() <= 1e-8 * ray.max()
        assert gains @ ray > 0
        assert np.linalg.matrix_rank(matrix[:, ray > 0]) == np.count_nonzero(ray) - 1


def test_of_two_rays_it_takes_the_one_that_gains(ray_of):
    matrix = np.array([[1.0, -1, 0, 0], [0, 0, 2, -2]])
    assert np.flatnonzero(ray_of(matrix, [1, -2, 5, -1])).tolist() == [2, 3]
    assert np.flatnonzero(ray_of(matrix, [5, -1, 1, -2])).tolist() == [0, 1]


def test_a_cone_of_one_ray_returns_it(ray_of):
    ray = ray_of(np.diff(np.eye(5), axis=0), [3, -1, 0, 0, -1])
    assert ray / ray[0] == pytest.approx(1)


def test_a_column_of_zeros_is_a_ray_by_itself(ray_of):
    assert np.flatnonzero(ray_of(np.array([[1.0, 0, -1]]), [-1, 4, -1])).tolist() == [1]


def test_if_the_simplex_method_fails_the_given_ray_stays(monkeypatch):
    monkeypatch.setattr(cone, "MOST_DENSE", 0)
    monkeypatch.setattr(
        optimize, "linprog", lambda *_, **__: optimize.OptimizeResult(success=False)
    )
    ray = cone.extreme_ray(np.zeros(3, np.intp), np.arange(3), np.array([1.0, 1, -2]), np.ones(3))
    assert ray.tolist() == [1, 1, 1]
