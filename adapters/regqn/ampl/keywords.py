"""Options written as text, on a command line, in `regqn_options` or in a Pyomo call."""

import re
from collections.abc import Container, Iterable
from typing import Any

from regqn_backend.errors import InputError
from regqn_backend.options.declarations import DECLARATIONS
from regqn_backend.options.ipopt_names import IPOPT_NAMES

# The log is always written, as an AMPL solver's is, and Pyomo's `tee` decides who sees it.
DEFAULT_OPTIONS: dict[str, Any] = {"print_level": 2}

# As in an option file, a quote counts only at the start of a word, and a backslash never does.
_NAME = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|(=|[^\s=]+))""")
_VALUE = re.compile(r"""\s*(?:'([^']*)'|"([^"]*)"|(=|\S+))""")
_ASSIGNMENT = re.compile(r"\s(\w+)\s*=")
_PATH_OPTIONS = ("output_file", "option_file_name")


def parse_text(text: str, switches: Container[str] = ()) -> dict[str, str]:
    parser = _Parser(switches)
    parser.read(text)
    return parser.finish()


def parse_words(words: Iterable[str], switches: Container[str] = ()) -> dict[str, str]:
    """The arguments of a command. The shell has removed the quotes around a path with spaces."""
    parser = _Parser(switches)
    for word in words:
        name, _, path = word.partition("=")
        is_path = name.removeprefix("OF_") in _PATH_OPTIONS and path[:1] not in "\"'"
        if is_path and not _ASSIGNMENT.search(path):
            parser.read(name)
            parser.take_value(path)
        else:
            parser.read(word)
    return parser.finish()


class _Parser:
    """AMPL's solvers take `name=value`, `name = value` and `name value`. A switch stands alone."""

    def __init__(self, switches: Container[str]) -> None:
        self._switches = switches
        self._options: dict[str, str] = {}
        self._name: str | None = None  # which waits for its value
        self._has_sign = False

    def read(self, text: str) -> None:
        position = 0
        while match := (_NAME if self._name is None else _VALUE).match(text, position):
            word, is_bare, position = match[match.lastindex or 0], bool(match[3]), match.end()
            if is_bare and word[0] in "\"'":
                raise InputError(f"Cannot read the options {text!r}: No closing quotation")
            if self._name is None and not is_bare:
                self.read(word)  # as in "tol=1e-8", quoted whole
            elif self._name is None:
                self._take_name(word)
            elif is_bare and word == "=" and not self._has_sign:
                self._has_sign = True
            elif is_bare and _is_next_option(match):
                raise _malformed(self._name)
            else:
                self.take_value(word)

    def take_value(self, value: str) -> None:
        assert self._name is not None
        if not value:
            raise _malformed(self._name)
        self._options[self._name], self._name = value, None

    def finish(self) -> dict[str, str]:
        if self._name is not None:
            raise _malformed(self._name)
        return self._options

    def _take_name(self, name: str) -> None:
        if name == "=":
            raise _malformed(name)
        if name in self._switches:
            self._options[name] = ""
        else:
            self._name, self._has_sign = name, False


def _is_next_option(value: re.Match[str]) -> bool:
    """A value may hold `=`, but in `output_file tol=1` it was forgotten."""
    name, sign, _ = value[3].partition("=")
    follows_sign = value.string.endswith("=", 0, value.start(3))
    is_known = name in DECLARATIONS or name in IPOPT_NAMES
    return bool(sign) and (not name or (is_known and not follows_sign))


def _malformed(name: str) -> InputError:
    return InputError(f"Write each option as name=value; '{name}' is not.")
