"""Options written as text, on a command line, in `regqn_options` or in a Pyomo call."""

import shlex
from collections.abc import Container, Iterable
from typing import Any

from regqn_backend.errors import InputError

# The log is always written, as an AMPL solver's is, and Pyomo's `tee` decides who sees it.
DEFAULT_OPTIONS: dict[str, Any] = {"print_level": 2}


def parse_text(text: str, switches: Container[str] = ()) -> dict[str, str]:
    try:
        return parse_words(shlex.split(text), switches)
    except ValueError as error:
        raise InputError(f"Cannot read the options {text!r}: {error}") from None


def parse_words(words: Iterable[str], switches: Container[str] = ()) -> dict[str, str]:
    """AMPL's solvers take `name=value`, `name = value` and `name value`. A switch stands alone."""
    options = {}
    remaining = iter(" ".join(words).replace("=", " = ").split())
    for name in remaining:
        if name in switches:
            options[name] = ""
            continue
        value = next(remaining, "")
        if value == "=":
            value = next(remaining, "")
        if "=" in (name, value) or not value:
            raise InputError(f"Write each option as name=value; '{name}' is not.")
        options[name] = value
    return options
