"""A solver of smooth nonlinear models. Importing it registers "regqn" with CasADi and Pyomo."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from regqn.casadi.plugin import register as _register_with_casadi
from regqn.pyomo.registration import register as _register_with_pyomo
from regqn.version import __version__

if TYPE_CHECKING:
    from regqn.redirect import instead_of_ipopt
    from regqn.scipy.minimize import minimize, scipy_method

__all__ = ["__version__", "instead_of_ipopt", "minimize", "scipy_method"]

# Loaded on first use: scipy.optimize alone takes longer to import than a small solve in CasADi.
_HOMES = {
    "instead_of_ipopt": "regqn.redirect",
    "minimize": "regqn.scipy.minimize",
    "scipy_method": "regqn.scipy.minimize",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return globals().setdefault(name, getattr(_import_module(_HOMES[name]), name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_register_with_casadi()
_register_with_pyomo()
