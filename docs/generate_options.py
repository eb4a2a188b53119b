"""Writes options.md from the options' declarations: `python docs/generate_options.py`."""

import fnmatch
from pathlib import Path

from regqn_backend.methods import METHODS
from regqn_backend.methods.settings import method_defaults
from regqn_backend.options.declarations import DECLARATIONS, Declaration

FAMILIES = "reg-*", "tr-*", "lbfgs-*", "broyden*", "gcg*"

TEMPLATE = """\
<!-- Written by generate_options.py from backend/regqn_backend/options/declarations.py. -->

# Options

Most models need no option. To set one, pass a dictionary such as `{{"tol": 1e-8}}` in
[Pyomo](pyomo.md), [CasADi](casadi.md) or [SciPy](scipy.md), or write `tol=1e-8` on the
[command line](command-line.md). Text such as `"1e-8"` or `"yes"` is converted, and an unknown name
is an error. The names of [Ipopt](migrating.md#ipopts-options) and [L-BFGS-B](scipy.md#arguments)
are understood too. `print_level` defaults to 2 in CasADi, on the command line, and in Pyomo with
`tee`.

## For every method

{general}

## Parameters of the methods

Each [method](methods.md) starts with its paper's values, and refuses a parameter that it lacks.

{parameters}
"""


def _value(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value).lower() or "none"


def _defaults(option: Declaration) -> str:
    groups = method_defaults(option.name)
    if option.general and len(groups) == 1:
        return _value(*groups)
    return "<br>".join(f"{_value(value)}: {_methods(names)}" for value, names in groups.items())


def _methods(names: list[str]) -> str:
    """A whole family is written as its pattern."""
    for pattern in FAMILIES:
        family = fnmatch.filter(METHODS, pattern)
        if set(family) <= set(names):
            names = [pattern if name in family else name for name in names]
    return ", ".join(f"`{name}`" for name in dict.fromkeys(names))


def _table(general: bool) -> str:
    rows = ["| option | meaning | values | default |", "| --- | --- | --- | --- |"]
    for name, option in DECLARATIONS.items():
        if option.general == general:
            values = option.range or "true, false"
            if name == "method":
                values = f"[{len(METHODS)} names](methods.md)"
            elif option.kind is int:
                values = f"whole, {values}"
            rows.append(f"| `{name}` | {option.help} | {values} | {_defaults(option)} |")
    return "\n".join(rows)


def page() -> str:
    return TEMPLATE.format(general=_table(True), parameters=_table(False))


if __name__ == "__main__":
    Path(__file__).with_name("options.md").write_text(page(), encoding="utf-8")
