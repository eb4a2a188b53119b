"""For the examples that need the CasADi plugin, which is compiled and so may be missing."""

import casadi

import regqn  # noqa: F401  (registers the solver)


def require_plugin() -> None:
    """Ends the program with the reason, and no traceback, if the plugin cannot be loaded."""
    x = casadi.SX.sym("x")
    try:
        casadi.nlpsol("probe", "regqn", {"x": x, "f": x**2})
    except RuntimeError as error:
        raise SystemExit(f"This needs regqn's CasADi plugin. {error}") from None
