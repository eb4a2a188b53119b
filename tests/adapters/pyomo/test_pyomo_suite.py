"""The tests that Pyomo applies to Ipopt, applied to regqn.

Pyomo expands its lists of solvers when the suite is imported, but each generated method keeps the
plain function in `place_as`. Those made for Ipopt are called here with our class.
"""

import inspect
import unittest
import warnings

import pytest
from pyomo.opt.base.solvers import LegacySolverFactory

from regqn.pyomo.classic import ClassicSolver
from regqn.pyomo.solver import Solver

with warnings.catch_warnings():
    warnings.simplefilter("ignore", pytest.PytestUnknownMarkWarning)
    from pyomo.contrib.solver.tests.solvers import test_solvers as suite

CASES = [
    pytest.param(case, method.place_as, id=f"{case.__name__}.{method.place_as.__name__}")
    for case in vars(suite).values()
    if inspect.isclass(case) and issubclass(case, unittest.TestCase)
    for name, method in vars(case).items()
    if name.endswith("_ipopt")
]


def test_the_suite_was_found():
    assert len(CASES) >= 45


@pytest.mark.parametrize(("case", "function"), CASES)
def test_case(case, function, monkeypatch):
    # Without the first the duals go unchecked. The second selects a local solver's outcomes.
    monkeypatch.setattr(suite, "dual_solvers", [("regqn", Solver)], raising=False)
    monkeypatch.setattr(suite, "Ipopt", Solver)
    monkeypatch.setitem(LegacySolverFactory._cls, "regqn_v2", ClassicSolver)
    arguments = ["regqn", Solver, False]
    function(case(), *arguments[: len(inspect.signature(function).parameters) - 1])
