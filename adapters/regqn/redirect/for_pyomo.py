"""Stands in for Ipopt in both of Pyomo's factories."""

from collections.abc import Iterator, Mapping
from typing import Any

from pyomo.contrib.solver.common.factory import SolverFactory

# Importing this registers Ipopt, which if done later would overwrite the stand-ins.
from pyomo.environ import SolverFactory as ClassicFactory

from regqn.pyomo.classic import ClassicSolver
from regqn.pyomo.report import Report
from regqn.pyomo.solver import Solver
from regqn_backend.options.ipopt import as_ipopt_means_them, warn_of_ignored
from regqn_backend.result import Result


class StandIn(Solver):
    """Reads its options as Ipopt means them, and warns only of ignored ones that matter."""

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Any will do, as the choice has no effect."""
        return True

    def _run(self, model: Any, config: Any, given: Mapping[str, Any]) -> tuple[Report, Result]:
        options, ignored = as_ipopt_means_them(given, redirected=True)
        warn_of_ignored(ignored)
        return super()._run(model, config, options)


class ClassicStandIn(StandIn, ClassicSolver):
    pass


def replacements() -> Iterator[tuple[dict[str, Any], str, Any]]:
    for factory, solver in ((SolverFactory, StandIn), (ClassicFactory, ClassicStandIn)):
        for name in ("ipopt", "ipopt_v2"):
            yield factory._cls, name, solver
            yield factory._doc, name, "regqn, instead of Ipopt"
