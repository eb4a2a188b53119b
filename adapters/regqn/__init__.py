"""A limited-memory quasi-Newton solver. Importing it registers "regqn" with CasADi and Pyomo."""

from regqn.casadi.plugin import register as _register_with_casadi
from regqn.pyomo.registration import register as _register_with_pyomo
from regqn.scipy.minimize import minimize, scipy_method
from regqn.version import __version__

__all__ = ["__version__", "minimize", "scipy_method"]

_register_with_casadi()
_register_with_pyomo()
