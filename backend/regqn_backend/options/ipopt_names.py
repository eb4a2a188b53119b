"""Ipopt's option names, so that a script written for it needs only the solver's name changed."""

import warnings
from collections.abc import Mapping
from typing import Any

SYNONYMS = {
    "max_cpu_time": "time_limit",
    "max_wall_time": "time_limit",
    "limited_memory_max_history": "memory",
}

# These steer only how Ipopt works or prints, or let it stop early. None asks more of the answer.
WITHOUT_EFFECT = frozenset(
    [
        "acceptable_constr_viol_tol",
        "acceptable_iter",
        "acceptable_obj_change_tol",
        "acceptable_tol",
        "bound_frac",
        "bound_push",
        "bound_relax_factor",
        "halt_on_ampl_error",
        "hessian_approximation",
        "honor_original_bounds",
        "linear_solver",
        "mu_init",
        "mu_strategy",
        "nlp_scaling_method",
        "print_frequency_iter",
        "print_timing_statistics",
        "print_user_options",
        "warm_start_bound_push",
        "warm_start_init_point",
        "warm_start_mult_bound_push",
    ]
)
_BANNER = "sb"  # it hides Ipopt's banner, and there is none to hide


def translate(given: Mapping[str, Any]) -> dict[str, Any]:
    """The options under regqn's names. Its own name wins over a synonym."""
    if ignored := sorted(WITHOUT_EFFECT.intersection(given)):
        warnings.warn(f"regqn ignores these options of Ipopt: {', '.join(ignored)}.", stacklevel=2)
    renamed = {SYNONYMS[name]: value for name, value in given.items() if name in SYNONYMS}
    foreign = {*SYNONYMS, *ignored, _BANNER}
    return renamed | {name: value for name, value in given.items() if name not in foreign}
