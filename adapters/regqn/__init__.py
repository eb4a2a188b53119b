"""A limited-memory quasi-Newton solver. Importing it registers "regqn" with CasADi and Pyomo."""

from regqn.casadi.plugin import register as _register_with_casadi
from regqn.scipy.minimize import minimize
from regqn.version import __version__

__all__ = ["__version__", "minimize"]

_register_with_casadi()
