"""Which solvers to run: from text such as "reg-lbfgs:memory=10" to checked settings."""

import contextlib
from collections.abc import Iterable
from dataclasses import dataclass

from regqn_backend.errors import InputError
from regqn_backend.methods import METHODS
from regqn_backend.methods.settings import resolve_options
from regqn_models.spelling import unknown_name

PEERS = {
    "scipy": "SciPy's L-BFGS-B",
    "ipopt-lbfgs": "Ipopt with its L-BFGS approximation",
    "ipopt-exact": "Ipopt with the exact Hessian",
}
_MEMORY_OPTION = {"scipy": "maxcor", "ipopt-lbfgs": "limited_memory_max_history"}
_RESERVED = {
    "method": "--solvers",
    "tol": "--tol",
    "constr_viol_tol": "--tol",
    "max_eval": "--max-evaluations",
    "time_limit": "--time-limit",
}

Settings = dict[str, int | float | str]


@dataclass(frozen=True)
class Solver:
    label: str  # as the user wrote it
    name: str  # a method of regqn, or a peer
    options: Settings  # under the solver's own names

    def accepts(self, *, bounds: bool, constraints: bool) -> bool:
        if self.name in PEERS:
            return not (constraints and self.name == "scipy")
        return METHODS[self.name].accepts_bounds or not (bounds or constraints)


def parse_solvers(items: Iterable[str], shared: Iterable[str] = ()) -> list[Solver]:
    """Each item is NAME or NAME:OPTION=VALUE,...; the name "all" stands for every method.

    The `shared` options go to every method of regqn, and `memory` to the peers as well.
    """
    common, solvers = _parse_options(shared), {}
    for item in items:
        word, colon, text = item.partition(":")
        own = _parse_options(text.split(",") if text else ())
        for name in METHODS if word == "all" else [word]:
            label = name + colon + text
            solvers[label] = Solver(label, name, _settings(name, common, own))
    return list(solvers.values())


def _settings(name: str, common: Settings, own: Settings) -> Settings:
    if name in PEERS:
        options = {key: value for key, value in own.items() if key != "memory"}
        memory = (common | own).get("memory")
        if memory is not None and name in _MEMORY_OPTION:
            options[_MEMORY_OPTION[name]] = resolve_options({"memory": memory}).memory
        return options
    if name not in METHODS:
        raise unknown_name("solver", name, [*METHODS, *PEERS], "`regqn-bench list` shows them.")
    options = common | own
    if reserved := next((key for key in options if key in _RESERVED), None):
        raise InputError(f"The benchmark sets {reserved} itself. Use {_RESERVED[reserved]}.")
    resolve_options(options | {"method": name})  # fail now, and not in every run
    return options


def _parse_options(pairs: Iterable[str]) -> Settings:
    options: Settings = {}
    for pair in pairs:
        key, _, value = (part.strip() for part in pair.partition("="))
        if not key or not value:
            raise InputError(f"The option {pair!r} is not of the form NAME=VALUE.")
        options[key] = _value(value)
    return options


def _value(text: str) -> int | float | str:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text
