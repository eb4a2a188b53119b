"""Stands in for Ipopt and its companions, in Pyomo's factories and in their classes."""

from collections.abc import Iterator, MutableMapping
from typing import Any

from pyomo.contrib.appsi.solvers import Ipopt as AppsiOriginal
from pyomo.contrib.pynumero.algorithms.solvers.cyipopt_solver import PyomoCyIpoptSolver
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.solvers.ipopt import Ipopt

# Importing this registers Ipopt, which if done later would overwrite the stand-ins.
from pyomo.environ import SolverFactory as ClassicFactory

from regqn.redirect import classes
from regqn.redirect.appsi import AppsiIpopt
from regqn.redirect.cyipopt import CyIpopt
from regqn.redirect.dot_sens import DotSens
from regqn.redirect.k_aug import KAug
from regqn.redirect.sipopt import Sipopt
from regqn.redirect.stand_in import ClassicStandIn, StandIn

_NAMES: dict[Any, dict[str, type]] = {
    SolverFactory: {"ipopt": StandIn, "ipopt_v2": StandIn},
    ClassicFactory: {
        "ipopt": ClassicStandIn,
        "ipopt_v2": ClassicStandIn,
        "ipopt_sens": Sipopt,
        "k_aug": KAug,
        "dot_sens": DotSens,
    },
}


class DirectStandIn(StandIn, Ipopt):
    """What `Ipopt()` gives."""


def replacements() -> Iterator[tuple[MutableMapping[str, Any], str, Any]]:
    for factory, solvers in _NAMES.items():
        for name, solver in solvers.items():
            yield factory._cls, name, solver
            yield factory._doc, name, f"regqn, instead of {name}"
    # The factories' `appsi_ipopt` and `cyipopt` are these classes, or derive from them.
    yield classes.replacement(Ipopt, DirectStandIn)
    yield classes.replacement(AppsiOriginal, AppsiIpopt)
    yield classes.replacement(PyomoCyIpoptSolver, CyIpopt)
