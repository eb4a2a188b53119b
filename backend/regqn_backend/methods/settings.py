"""The options as the table of methods completes them."""

from collections.abc import Mapping
from typing import Any

from regqn_backend.methods.table import METHODS
from regqn_backend.options.declarations import DECLARATIONS, Options
from regqn_backend.options.resolution import resolve


def resolve_options(given: Mapping[str, Any]) -> Options:
    return resolve(given, {name: method.defaults for name, method in METHODS.items()})


def method_defaults(name: str) -> dict[Any, list[str]]:
    """Each default of an option, with the methods that have it."""
    declaration = DECLARATIONS[name]
    groups: dict[Any, list[str]] = {}
    for method in METHODS.values():
        if declaration.general or name in method.defaults:
            default = method.defaults.get(name, declaration.default)
            groups.setdefault(default, []).append(method.name)
    return groups


def describe_default(name: str) -> str:
    defaults = method_defaults(name)
    return str(*defaults) if len(defaults) == 1 else "by method"
