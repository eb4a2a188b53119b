"""Colourings and measured Hessians against the dense matrices that they come from."""

import casadi
import numpy as np
import pytest

from regqn.casadi.colouring import coloured_pattern
from regqn_backend.curvature.measured import HessianMeter, difference_moves, symmetric_times
from regqn_backend.evaluation.box import Box


def random_symmetric(seed, size, density, full_rows=0):
    generator = np.random.default_rng(seed)
    kept = generator.random((size, size)) < density
    kept[generator.choice(size, full_rows, replace=False)] = True
    matrix = np.triu(generator.normal(size=(size, size)) * (kept | kept.T))
    return matrix + np.triu(matrix, 1).T


def pattern_of(matrix, most_colours=1000):
    return coloured_pattern(casadi.sparsify(casadi.DM(matrix)).sparsity(), most_colours)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("size", "density", "full_rows"),
    [(1, 1, 0), (5, 0, 0), (8, 0.2, 0), (60, 0.02, 2), (40, 1, 0), (150, 0.1, 0), (90, 0, 1)],
)
def test_every_entry_is_recovered(seed, size, density, full_rows):
    matrix = random_symmetric(seed, size, density, full_rows)
    x, box = np.linspace(0, 1, size), Box(size, np.zeros(size), np.ones(size))

    def gradients(points):
        assert ((points >= 0) & (points <= 1)).all()
        return points @ matrix

    moves = difference_moves(x, np.ones(size), box)
    upper = HessianMeter(pattern_of(matrix)).measure(gradients, x, moves)
    np.testing.assert_allclose(upper.toarray(), np.triu(matrix), atol=1e-6)
    np.testing.assert_allclose(symmetric_times(upper, x), matrix @ x, atol=1e-5)


def test_a_full_row_costs_one_colour():
    assert pattern_of(random_symmetric(0, 300, 0, full_rows=1) + np.eye(300)).colours.max() == 1


def test_a_pattern_that_needs_too_many_colours_is_refused():
    assert pattern_of(random_symmetric(0, 100, 1), 50) is None
    assert pattern_of(random_symmetric(0, 200, 0.03), 5) is None


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # as `solve` does
def test_a_fixed_variable_spoils_nothing():
    matrix = random_symmetric(0, 4, 1)
    x, box = np.ones(4), Box(4, np.array([1.0, 0, 0, 0]), np.array([1.0, 2, 2, 2]))
    moves = difference_moves(x, np.ones(4), box)
    upper = HessianMeter(pattern_of(matrix)).measure(lambda points: points @ matrix, x, moves)
    np.testing.assert_allclose(upper.toarray()[1:, 1:], np.triu(matrix)[1:, 1:], atol=1e-6)
