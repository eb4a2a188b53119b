"""SciPy's option names as regqn's."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import OptimizeWarning

from regqn_backend.errors import InputError
from regqn_backend.methods.settings import resolve_options
from regqn_backend.options.declarations import DECLARATIONS, Options
from regqn_backend.options.ipopt import is_ipopt_name
from regqn_backend.warm_start import WarmStart

ALIASES = {"maxiter": "max_iter", "maxfun": "max_eval", "maxcor": "memory", "gtol": "tol"}
# Options of L-BFGS-B and SLSQP that have no counterpart, each with the reason.
IGNORED = {
    "ftol": "it stops on the gradient; set gtol, or progress_tol to stop once f levels off",
    "eps": "it fits the steps of differences to the function",
    "finite_diff_rel_step": "it fits the steps of differences to the function",
    "maxls": "it has no such limit; set maxfun",
    "workers": "it takes differences one after another",
}
# In SciPy, only an infinite bound is no bound.
_NO_HUGE_BOUNDS = {"nlp_lower_bound_inf": -np.inf, "nlp_upper_bound_inf": np.inf}


def without_unknown(options: Mapping[str, Any]) -> dict[str, Any]:
    """SciPy's methods only warn of unknown options, and its global solvers rely on that."""
    known = {*DECLARATIONS, *ALIASES, *IGNORED, "disp", "iprint"}
    unknown = [name for name in options if name not in known and not is_ipopt_name(name)]
    if unknown:
        message = f"Unknown solver options: {', '.join(unknown)}"
        warnings.warn(message, OptimizeWarning, stacklevel=4)
    return {name: value for name, value in options.items() if name not in unknown}


def translate_options(
    method: Any, tol: Any, options: Mapping[str, Any] | None
) -> tuple[Options, WarmStart | None]:
    """As in SciPy, `gtol` in the options overrides the argument `tol`."""
    if not isinstance(options, Mapping | None):
        raise InputError(f"options must be a dict, not {options!r:.80}.")
    given = {name: value for name, value in (options or {}).items() if value is not None}
    for alias, name in ALIASES.items():
        if alias in given:
            if name in given:
                raise InputError(f"Options '{alias}' and '{name}' mean the same. Give one.")
            given[name] = given.pop(alias)
    for name, reason in IGNORED.items():
        # ftol = 0 asks for what regqn does anyway.
        if np.any(given.pop(name, 0)):
            warnings.warn(f"regqn ignores '{name}': {reason}.", OptimizeWarning, stacklevel=3)
    level = _print_level(given.pop("disp", None), given.pop("iprint", None))
    warm_start = given.get("warm_start")
    if isinstance(warm_start, WarmStart):
        given["warm_start"] = True
    else:
        warm_start = None
    defaults = _NO_HUGE_BOUNDS | {"method": method, "tol": tol, "print_level": level}
    return resolve_options(defaults | given), warm_start


def _print_level(disp: Any, iprint: Any) -> int | None:
    """As in L-BFGS-B, `disp` overrides `iprint`."""
    if disp is not None:
        return 2 if disp else 0
    if iprint is None:
        return None
    if not isinstance(iprint, numbers.Integral):
        raise InputError(f"Option 'iprint' must be a whole number, not {iprint!r}.")
    return 0 if int(iprint) < 0 else {0: 1, 1: 3}.get(int(iprint), 2)
