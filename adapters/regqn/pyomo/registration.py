"""Registers the solver with Pyomo, without making those who never use Pyomo import it.

That import would double the time of `import regqn`, and it installs hooks of its own.
"""

from types import ModuleType

from regqn.imports import after_import

# Registering here covers both factories, and `pyomo.environ` imports it.
_FACTORY = "pyomo.contrib.solver.common.factory"


def register() -> None:
    """Register now if Pyomo's factory is loaded, or else as soon as it is."""
    after_import(_FACTORY, _register)


def _register(factory: ModuleType) -> None:
    from regqn.pyomo.classic import ClassicSolver
    from regqn.pyomo.solver import Solver

    summary = "An interior-point and quasi-Newton solver for smooth nonlinear models"
    factory.SolverFactory.register(Solver.name, doc=summary)(Solver, ClassicSolver)
