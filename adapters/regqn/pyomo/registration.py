"""Registers the solver with Pyomo, without making those who never use Pyomo import it.

That import would double the time of `import regqn`, and it installs hooks of its own.
"""

import importlib.util
import sys
from collections.abc import Sequence
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Registering here covers both factories, and `pyomo.environ` imports it.
_FACTORY = "pyomo.contrib.solver.common.factory"


def register() -> None:
    """Register now if Pyomo's factory is loaded, or else as soon as it is."""
    if _FACTORY in sys.modules:
        _register(importlib.import_module(_FACTORY))
    else:
        sys.meta_path.insert(0, _FactoryFinder())


def _register(factory: ModuleType) -> None:
    from regqn.pyomo.classic import ClassicSolver
    from regqn.pyomo.solver import Solver

    summary = "A limited-memory quasi-Newton solver for smooth nonlinear models"
    factory.SolverFactory.register(Solver.name, doc=summary)(Solver, ClassicSolver)


class _FactoryFinder(MetaPathFinder):
    """Lets the other finders find the factory's module, and follows its loader."""

    def __init__(self) -> None:
        self._searching = False

    def find_spec(
        self, fullname: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if fullname != _FACTORY or self._searching:
            return None
        self._searching = True
        try:
            spec = importlib.util.find_spec(fullname)
        finally:
            self._searching = False
        if spec is not None:
            spec.loader = _RegisteringLoader(spec.loader)
        return spec


class _RegisteringLoader(Loader):
    def __init__(self, loader: Any) -> None:
        self._loader = loader

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        _register(module)
