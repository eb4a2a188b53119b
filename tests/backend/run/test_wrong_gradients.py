"""A gradient that vanishes where the objective still falls is no success."""

import numpy as np
import pytest

from regqn import minimize
from regqn_backend.status import Status


@pytest.mark.parametrize(("method", "least"), [("auto", -12), ("reg-lbfgs", -4)])
@pytest.mark.parametrize("start", [0, 0.5, -1, 2, 100])
def test_at_any_scale(method, least, start):
    """Below the published floor on μ, a named method takes all its iterations."""
    for scale in 10.0 ** np.arange(least, 13):
        result = minimize(
            lambda x, c: c * (x[0] - 3) ** 2, start, (scale,), method, lambda x, c: 2 * c * (x - 2)
        )
        assert not result.success, scale


def test_a_gradient_that_ignores_a_variable_is_named():
    result = minimize(lambda x: x @ x, [1, 2, 3], jac=lambda x: 2 * x * [1, 0, 1])
    assert result.status == Status.WRONG_GRADIENT.code
    assert "x[1]" in result.message
