"""A colouring recovers the Hessian, and a few full rows cost it a few colours."""

import numpy as np
import pytest

from regqn.casadi.colouring import colour_entries
from regqn_backend.curvature.measured import HessianMeter


def stages_with_shared_variables(stages, width, shared):
    """Dense blocks along the diagonal, and full rows such as a free final time makes."""
    size = stages * width + shared
    links = np.ones((size, size))
    links[shared:, shared:] = np.kron(np.eye(stages), np.ones((width, width)))
    matrix = links * np.random.default_rng(0).uniform(1, 2, (size, size))
    return matrix + matrix.T


@pytest.mark.parametrize("shared", [0, 1, 4])
@pytest.mark.parametrize("width", [2, 12])
def test_shared_variables_cost_one_colour_each(width, shared):
    matrix = stages_with_shared_variables(40, width, shared)
    size = len(matrix)
    pattern = colour_entries(*np.nonzero(matrix), size, 100)
    assert pattern.colours.max() + 1 == width + shared
    upper = HessianMeter(pattern).measure(lambda x: x @ matrix, np.zeros(size), np.ones(size))
    assert upper.values == pytest.approx(matrix[pattern.rows, pattern.columns])
    assert upper.values.size == np.count_nonzero(np.triu(matrix))


def test_a_pattern_that_needs_too_many_colours_is_refused():
    matrix = stages_with_shared_variables(3, 30, 1)
    assert colour_entries(*np.nonzero(matrix), len(matrix), 30) is None
