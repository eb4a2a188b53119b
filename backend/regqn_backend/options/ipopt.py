"""Reads Ipopt's options, so that a script written for it needs only the solver's name changed."""

import math
import warnings
from collections.abc import Container, Mapping
from dataclasses import replace
from typing import Any

from regqn_backend.errors import InputError
from regqn_backend.options.declarations import DECLARATIONS, Options
from regqn_backend.options.ipopt_names import IPOPT_NAMES
from regqn_backend.options.option_file import read_option_file

IPOPTS_MEANING = "with Ipopt's meaning"  # the key that marks options as addressed to Ipopt
PROCESSOR_TIME = "max_cpu_time with Ipopt's meaning"  # likewise a key

_IPOPT_VIOLATION = 1e-4  # its default of constr_viol_tol
_MAX_MEMORY = 1000
_FILE_OPTION, _DEFAULT_FILE = "option_file_name", "ipopt.opt"
_SYNONYMS = {
    "max_cpu_time": "time_limit",
    "max_wall_time": "time_limit",
    "maxit": "max_iter",
    "outlev": "print_level",
}
_DERIVATIVE_TESTS = {"none": False, "first-order": True, "second-order": True}
_ALREADY_MET = {"sb", "wantsol"}  # there is no banner to hide, and a solution is always given
_FILE_PREFIX = "OF_"  # by which Pyomo sends an option to Ipopt through a file
_RESTORATION = "resto"  # the group of the options of Ipopt's restoration phase
_IPOPT_DEFAULTS = {"nlp_lower_bound_inf": -1e19, "nlp_upper_bound_inf": 1e19}
# Outside these ranges, an ignored option would move Ipopt's answer or change its test of one.
# All other ignored options only steer its algorithm, its linear solver or its output.
_HARMLESS_RANGES = {
    "mu_target": (0, 0),
    "bound_relax_factor": (0, 1e-8),
    "diverging_iterates_tol": (1e20, math.inf),
    "nlp_scaling_obj_target_gradient": (0, 0),
    "nlp_scaling_constr_target_gradient": (0, 0),
    "nlp_scaling_min_value": (0, 1e-8),
    "s_max": (0, 100),
}


def in_own_names(
    given: Mapping[str, Any], parameters: Container[str] = ()
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Gathered options under regqn's names, which win over synonyms, and those to ignore.

    Ipopt too has a `mu_min` and a `mu_max`. They are regqn's only if among `parameters`.
    """
    own: dict[str, Any] = {}
    renamed: dict[str, Any] = {}
    ignored: dict[str, Any] = {}
    is_silent = False
    for name, value in given.items():
        declaration = DECLARATIONS.get(name)
        if not is_ipopt_name(name) or name in parameters or (declaration and declaration.general):
            own[name] = value
        elif value is None or name in _ALREADY_MET:
            continue
        elif synonym := _SYNONYMS.get(name):
            value = _converted(name, value, like=synonym)
            renamed[synonym] = min(value, renamed.get(synonym, value))
        elif name == "limited_memory_max_history":
            pairs = _converted(name, value, like="memory", range="[0, inf)")
            renamed["memory"] = min(max(pairs, 1), _MAX_MEMORY)
        elif name == "suppress_all_output":
            is_silent = _converted(name, value, like="file_append")
        elif name == "derivative_test" and value != "only-second-order":
            renamed["check_derivatives"] = _asks_for_a_test(value)
        else:
            ignored[name] = value
    silence = {"print_level": 0, "output_file": None} if is_silent else {}
    return renamed | own | silence, ignored


def as_ipopt_means_them(
    given: Mapping[str, Any], *, file_wins: bool = True, redirected: bool = False
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Like `in_own_names`, for options addressed to Ipopt: a name that both have means Ipopt's.

    An option file overrides the options of Ipopt's executable, but not those that CasADi sets.
    Code that is `redirected` cannot be changed, so it hears only of ignored options that matter.
    """
    # Pyomo sends options with the prefix in a file of its own, which replaces the default one.
    has_own_file = any(str(name).startswith(_FILE_PREFIX) for name in given)
    given = gathered(given, file_wins=file_wins, default_file="" if has_own_file else _DEFAULT_FILE)
    seconds = given.pop("max_cpu_time", None)
    options, ignored = in_own_names(given)
    if seconds is not None:
        options[PROCESSOR_TIME] = _converted("max_cpu_time", seconds, like="time_limit")
    if redirected:
        ignored = _changing_the_answer(ignored)
    if options.get("tol") is not None:
        options.setdefault("tol_is_scaled", True)
    for name in ("print_level", "file_print_level"):
        if options.get(name) is not None:
            # Ipopt prints its summary from level 3 on, and its table from level 5.
            level = DECLARATIONS[name].convert(options[name])
            options[name] = 0 if level < 3 else 1 if level < 5 else 3
    return _IPOPT_DEFAULTS | options | {IPOPTS_MEANING: True}, ignored


def is_ipopt_name(name: object) -> bool:
    if not isinstance(name, str):
        return False
    return name.removeprefix(_FILE_PREFIX).removeprefix(f"{_RESTORATION}.") in IPOPT_NAMES


def warn_of_ignored(ignored: Mapping[str, Any], options: Options | None = None) -> None:
    """A user whose `options` ask for silence hears only of those that would change the answer."""
    if options is not None and "print_level" in options.given and not options.print_level:
        ignored = _changing_the_answer(ignored)
    if ignored:
        listed = ", ".join(sorted(ignored))
        warnings.warn(f"regqn ignores these options of Ipopt: {listed}.", stacklevel=2)


def beside_scaled_tol(tol: float) -> dict[str, float]:
    """The defaults of the absolute tolerances, without which a steep start would excuse much."""
    # Ipopt's tol covers the constraints too, so a script that loosens it asks no more of them.
    violation = min(max(tol, Options.constr_viol_tol), _IPOPT_VIOLATION)
    return {"constr_viol_tol": violation, "dual_inf_tol": 1.0, "compl_inf_tol": 1e-4}


def gathered(
    given: Mapping[str, Any], *, file_wins: bool = True, default_file: str = ""
) -> dict[str, Any]:
    """One flat dictionary, with the entries of the file `option_file_name`."""
    options = {}
    for name, value in given.items():
        if name == _RESTORATION and isinstance(value, Mapping):
            options.update({f"{name}.{member}": entry for member, entry in value.items()})
        else:
            options[name.removeprefix(_FILE_PREFIX) if isinstance(name, str) else name] = value
    path = options.pop(_FILE_OPTION, None)
    if path := default_file if path is None else path:
        entries = read_option_file(_converted(_FILE_OPTION, path, like="output_file"))
        entries.pop(_FILE_OPTION, None)  # Ipopt follows no file to another
        return options | entries if file_wins else entries | options
    return options


def _converted(name: str, value: Any, *, like: str, **changes: Any) -> Any:
    """The value of an option of Ipopt, read as the option `like` is."""
    return replace(DECLARATIONS[like], name=name, **changes).convert(value)


def _changing_the_answer(ignored: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in ignored.items() if _changes_the_answer(name, value)}


def _changes_the_answer(name: str, value: Any) -> bool:
    if name not in _HARMLESS_RANGES:
        return False
    least, most = _HARMLESS_RANGES[name]
    return not least <= _converted(name, value, like="tol", range="[-inf, inf]") <= most


def _asks_for_a_test(value: Any) -> bool:
    if not isinstance(value, str) or value.lower() not in _DERIVATIVE_TESTS:
        choices = ", ".join([*_DERIVATIVE_TESTS, "only-second-order"])
        raise InputError(f"Option 'derivative_test' must be one of {choices}, not {value!r}.")
    return _DERIVATIVE_TESTS[value.lower()]
