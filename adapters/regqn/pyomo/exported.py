"""What a model tells the solver through its export suffixes."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pyomo.core import Suffix, value

from regqn.expressions.scaling import SCALING_SUFFIX, checked_factor
from regqn_backend.errors import InputError
from regqn_backend.problem import Scaling, Vector

_ORDERED_SET_SUFFIXES = ("sosno", "sos")


class Exported:
    """Of several suffixes with one name, the one nearest the model's top wins."""

    def __init__(self, suffixes: Iterable[Any]) -> None:
        self._by_name: dict[str, list[Any]] = {}
        for suffix in suffixes:
            if suffix.direction & Suffix.EXPORT and len(suffix):
                self._by_name.setdefault(suffix.local_name, []).append(suffix)

    def refuse_ordered_sets(self, variables: Sequence[Any]) -> None:
        for name in self._by_name.keys() & _ORDERED_SET_SUFFIXES:
            find = self._finder(name)
            member = next((each for each in variables if _number(find(each))), None)
            if member is not None:
                raise InputError(
                    f"The suffix '{name}' puts variable '{member.name}' in an SOS constraint, which"
                    " regqn cannot handle. Remove it, or use a mixed-integer solver."
                )

    def duals(self, constraints: Sequence[Any]) -> Vector | None:
        if "dual" not in self._by_name:
            return None
        find = self._finder("dual")
        return np.array([_first_guess(find(row), row) for row in constraints], dtype=float)

    def scaling(
        self, objective: Any | None, variables: Sequence[Any], constraints: Sequence[Any]
    ) -> Scaling | None:
        if SCALING_SUFFIX not in self._by_name:
            return None
        find = self._finder(SCALING_SUFFIX)

        def factor(component: Any) -> float:
            given = None if component is None else find(component)
            if given is None:
                return math.nan
            return checked_factor(
                _number(given), lambda: component.name, of_objective=component is objective
            )

        return Scaling(
            np.fromiter(map(factor, variables), float, len(variables)),
            np.fromiter(map(factor, constraints), float, len(constraints)),
            factor(objective),
        )

    def _finder(self, name: str) -> Callable[[Any], Any]:
        """A component's own entry, else its container's, else the nearest block's default."""
        entries: dict[int, Any] = {}
        defaults: dict[int, Any] = {}
        for suffix in reversed(self._by_name[name]):
            for key, entry in suffix.items():
                if key is None:
                    defaults[id(next(_owners(suffix)))] = entry
                else:
                    entries[id(key)] = entry

        def find(component: Any) -> Any:
            if id(component) in entries:
                return entries[id(component)]
            container = id(_container(component))
            if container in entries or not defaults:
                return entries.get(container)
            keys = map(id, _owners(component))
            return next((defaults[key] for key in keys if key in defaults), None)

        return find


def _container(component: Any) -> Any:
    """`pyomo.kernel` has one kind of parent, for containers and blocks alike."""
    if hasattr(component, "parent_component"):
        return component.parent_component()
    return component.parent


def _owners(component: Any) -> Iterator[Any]:
    """The blocks around a component, the nearest first."""
    while True:
        in_kernel = not hasattr(component, "parent_block")
        component = component.parent if in_kernel else component.parent_block()
        if component is None:
            return
        yield component


def _number(entry: Any) -> Any:
    """An entry may be a Param or an expression."""
    return value(entry, exception=False) if hasattr(entry, "is_expression_type") else entry


def _first_guess(entry: Any, row: Any) -> float:
    try:
        return 0.0 if entry is None else float(_number(entry))
    except (TypeError, ValueError):
        raise InputError(f"The dual of '{row.name}' is {entry!r}, not a number.") from None
