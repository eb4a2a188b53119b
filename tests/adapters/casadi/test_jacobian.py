"""Reverse passes and the derived Jacobian agree, and counting decides which is used."""

import casadi
import numpy as np
import pytest

from regqn.casadi.constraints import SymbolicConstraints
from regqn.casadi.jacobian import SymbolicJacobian

SIZE = 200


def chain(x):
    return x[:-1] * casadi.sin(x[1:])


def blocks(x):
    """Each of 60 rows shares a variable with all the others, and so needs a pass of its own."""
    return casadi.vertcat(x[0] * casadi.exp(x[1:61]), casadi.sumsqr(x[100:116]))


@pytest.fixture
def builds(monkeypatch):
    made, build = [], SymbolicJacobian.__init__

    def counted(self, *arguments):
        made.append(self)
        build(self, *arguments)

    monkeypatch.setattr(SymbolicJacobian, "__init__", counted)
    return made


@pytest.mark.parametrize(("model", "after_one"), [(chain, 0), (blocks, 1)])
def test_it_is_derived_once_that_pays_and_stays_the_same(builds, model, after_one):
    x = casadi.SX.sym("x", SIZE)
    g = model(x)
    dense = casadi.Function("dense", [x], [casadi.jacobian(g, x)])
    limits = np.zeros(g.numel())
    rows = SymbolicConstraints(x, casadi.SX(0, 1), g, {}).constraints(
        np.empty(0), limits, limits, None
    )
    for index, point in enumerate(np.random.default_rng(0).normal(size=(400, SIZE))):
        np.testing.assert_allclose(rows.jacobian(point).toarray(), dense(point), rtol=1e-14)
        assert index or len(builds) == after_one
    assert len(builds) == 1
