"""Options written as text, on a command line, in `regqn_options` or in a Pyomo call."""

import re
from collections.abc import Container, Iterable
from typing import Any

from regqn_backend.errors import InputError

# The log is always written, as an AMPL solver's is, and Pyomo's `tee` decides who sees it.
DEFAULT_OPTIONS: dict[str, Any] = {"print_level": 2}

# As in an option file, a quote counts only at the start of a word, and a backslash never does.
_WORD = re.compile(r"""'([^']*)'|"([^"]*)"|(=|[^\s=]+)""")
_PATH_OPTIONS = ("output_file", "option_file_name")


def parse_text(text: str, switches: Container[str] = ()) -> dict[str, str]:
    return _paired(_split(text), switches)


def parse_words(words: Iterable[str], switches: Container[str] = ()) -> dict[str, str]:
    """The arguments of a command. The shell has removed the quotes around a path with spaces."""
    parts: list[str] = []
    for word in words:
        name, _, path = word.partition("=")
        is_path = name.removeprefix("OF_") in _PATH_OPTIONS and path[:1] not in "\"'"
        parts += [name, path] if is_path and "=" not in path else _split(word)
    return _paired(parts, switches)


def _split(text: str) -> list[str]:
    words: list[str] = []
    for match in _WORD.finditer(text):
        word = match[match.lastindex or 0]
        if match[3] and word[0] in "\"'":
            raise InputError(f"Cannot read the options {text!r}: No closing quotation")
        is_value = words[-1:] == ["="] or (words and words[-1] in _PATH_OPTIONS)
        words += [word] if match[3] or is_value else _split(word)  # as in "tol=1e-8", quoted whole
    return words


def _paired(words: Iterable[str], switches: Container[str]) -> dict[str, str]:
    """AMPL's solvers take `name=value`, `name = value` and `name value`. A switch stands alone."""
    options = {}
    remaining = iter(words)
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
