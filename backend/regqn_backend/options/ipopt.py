"""Reads Ipopt's options, so that a script written for it needs only the solver's name changed."""

import warnings
from collections.abc import Collection, Container, Mapping
from dataclasses import replace
from typing import Any

from regqn_backend.errors import InputError
from regqn_backend.options.declarations import DECLARATIONS
from regqn_backend.options.ipopt_names import IPOPT_NAMES

IPOPT_VIOLATION = 1e-4  # its default of constr_viol_tol

_SYNONYMS = {
    "max_cpu_time": "time_limit",
    "max_wall_time": "time_limit",
    "limited_memory_max_history": "memory",
    "maxit": "max_iter",
    "outlev": "print_level",
}
_DERIVATIVE_TESTS = {"none": False, "first-order": True, "second-order": True}
_ALREADY_MET = {"sb", "wantsol"}  # there is no banner to hide, and a solution is always given
_FILE_PREFIX = "OF_"  # by which Pyomo sends an option to Ipopt through a file
_RESTORATION = "resto"  # the group of the options of Ipopt's restoration phase
_IPOPT_DEFAULTS = {"nlp_lower_bound_inf": -1e19, "nlp_upper_bound_inf": 1e19}


def in_own_names(
    given: Mapping[str, Any], parameters: Container[str] = ()
) -> tuple[dict[str, Any], list[str]]:
    """Gathered options under regqn's names, which win over synonyms, and the names to ignore.

    Ipopt too has a `mu_min` and a `mu_max`. They are regqn's only if among `parameters`.
    """
    own: dict[str, Any] = {}
    renamed: dict[str, Any] = {}
    ignored = []
    for name, value in given.items():
        declaration = DECLARATIONS.get(name)
        if not is_ipopt_name(name) or name in parameters or (declaration and declaration.general):
            own[name] = value
        elif value is None or name in _ALREADY_MET:
            continue
        elif synonym := _SYNONYMS.get(name):
            value = replace(DECLARATIONS[synonym], name=name).convert(value)
            renamed[synonym] = min(value, renamed.get(synonym, value))
        elif name == "derivative_test" and value != "only-second-order":
            renamed["check_derivatives"] = _asks_for_a_test(value)
        else:
            ignored.append(name)
    return renamed | own, ignored


def as_ipopt_means_them(given: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Like `in_own_names`, for options addressed to Ipopt: a name that both have means Ipopt's."""
    options, ignored = in_own_names(gathered(given))
    if options.get("tol") is not None:
        options.setdefault("tol_is_scaled", True)
    for name in ("print_level", "file_print_level"):
        if options.get(name) is not None:
            # Ipopt prints its summary from level 3 on, and its table from level 5.
            level = DECLARATIONS[name].convert(options[name])
            options[name] = 0 if level < 3 else 1 if level < 5 else 3
    return _IPOPT_DEFAULTS | options, ignored


def is_ipopt_name(name: object) -> bool:
    if not isinstance(name, str):
        return False
    return name.removeprefix(_FILE_PREFIX).removeprefix(f"{_RESTORATION}.") in IPOPT_NAMES


def warn_of_ignored(names: Collection[str]) -> None:
    if names:
        listed = ", ".join(sorted(set(names)))
        warnings.warn(f"regqn ignores these options of Ipopt: {listed}.", stacklevel=2)


def gathered(given: Mapping[str, Any]) -> dict[str, Any]:
    """One flat dictionary. As in Ipopt, the file `option_file_name` has the last word."""
    options = {}
    for name, value in given.items():
        if name == _RESTORATION and isinstance(value, Mapping):
            options.update({f"{name}.{member}": entry for member, entry in value.items()})
        else:
            options[name.removeprefix(_FILE_PREFIX) if isinstance(name, str) else name] = value
    if path := options.pop("option_file_name", None):
        declaration = replace(DECLARATIONS["output_file"], name="option_file_name")
        options |= _read_file(declaration.convert(path))
    return options


def _read_file(path: str) -> dict[str, str]:
    """Names and values in turn, with comments after #. Ipopt too goes on if there is no file."""
    import shlex

    try:
        with open(path, encoding="utf-8") as file:
            words = shlex.split(file.read(), comments=True)
    except FileNotFoundError:
        return {}
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read the options in {path}: {error}") from None
    if len(words) % 2:
        raise InputError(f"Cannot read the options in {path}: a name has no value.")
    return dict(zip(words[::2], words[1::2], strict=True))


def _asks_for_a_test(value: Any) -> bool:
    if not isinstance(value, str) or value.lower() not in _DERIVATIVE_TESTS:
        choices = ", ".join([*_DERIVATIVE_TESTS, "only-second-order"])
        raise InputError(f"Option 'derivative_test' must be one of {choices}, not {value!r}.")
    return _DERIVATIVE_TESTS[value.lower()]
