"""The paths that only long vectors take, run on short ones."""

import numpy as np
import pytest

from regqn import minimize
from regqn_backend.linear import vector_reuse, vectors
from regqn_backend.methods import METHODS
from regqn_backend.steps import limited_memory


def objective(x):
    weights, links = np.linspace(1, 30, x.size), np.diff(x)
    gradient = weights * np.sinh(x - 1) - np.diff(links, prepend=0, append=0)
    return weights @ np.cosh(x - 1) + links @ links / 2, gradient


def visited(method, bounds):
    points = []

    def keeping(x):
        points.append(x[:])  # a view, which must keep its memory from being reused
        return objective(x)

    minimize(keeping, np.zeros(40), jac=True, method=method, bounds=bounds, options={"maxiter": 15})
    return np.array(points)


@pytest.mark.parametrize("method", METHODS)
def test_they_visit_the_same_points(method, monkeypatch):
    bounds = [(-1, 0.7), (-1, 2)] * 20 if METHODS[method].accepts_bounds else None
    expected = visited(method, bounds)
    for module in (vector_reuse, limited_memory, vectors):
        monkeypatch.setattr(module, "LONG", 0)
    assert visited(method, bounds) == pytest.approx(expected, abs=1e-7)


def test_memory_is_reused_only_once_nobody_holds_it():
    lender = vector_reuse.VectorPool(vector_reuse.LONG)
    view = lender.take()[1:][::2]
    address = view.ctypes.data - 8
    second = lender.take()
    assert not np.shares_memory(view, second)
    del view
    assert lender.take().ctypes.data == address
