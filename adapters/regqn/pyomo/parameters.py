"""A solved model's problem as a function of each mutable Param and fixed variable."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import value
from pyomo.core.expr.visitor import (
    identify_mutable_parameters,
    identify_variables,
    replace_expressions,
)

from regqn.expressions.data import Data
from regqn.pyomo.exported import Exported
from regqn.pyomo.translation import Translation, _bounded_expression
from regqn_backend.errors import InputError
from regqn_backend.problem import Problem

_BOUNDS = ("lower", "upper", "constraint_lower", "constraint_upper")


class Parameters:
    """Keeps their values as they were in the solve, and never changes the model."""

    def __init__(self, translation: Translation, data: Data) -> None:
        # The translation holds only the values of bounds, so their expressions are read here.
        now = translation.data(Exported(()))
        if not all(np.array_equal(getattr(now, name), getattr(data, name)) for name in _BOUNDS):
            raise InputError(
                "A bound or a right-hand side has changed since the solve."
                " Call sensitivity() before changing the model, or solve again."
            )
        self._model, self._data = translation.model, data
        self._leaves = list(translation._parameters)  # keeps the ids below valid
        self._places = {id(leaf): place for place, leaf in enumerate(self._leaves)}
        self.values = dict(zip(self._places, data.parameters.tolist(), strict=True))
        self._bounds: dict[int, list[tuple[str, int, Any]]] = {}
        for name, index, bound in _movable_bounds(translation):
            if value(bound) != getattr(data, name)[index]:
                continue  # the variable's domain is tighter
            for leaf in (*identify_mutable_parameters(bound), *identify_variables(bound)):
                self.values.setdefault(id(leaf), value(leaf))
                self._bounds.setdefault(id(leaf), []).append((name, index, bound))
                self._leaves.append(leaf)

    def problem(self, parameter: Any, number: float) -> Problem:
        """With this one parameter at another value."""
        key, data = id(parameter), self._data
        bounds = self._bounds.get(key, [])
        arrays = {
            name: getattr(data, name).copy()
            for name in {"parameters", *(name for name, _, _ in bounds)}
        }
        if key in self._places:
            arrays["parameters"][self._places[key]] = number
        kept, self.values[key] = self.values[key], number
        try:
            for name, index, bound in bounds:
                arrays[name][index] = number if bound is parameter else self._evaluate(bound)
        finally:
            self.values[key] = kept
        return self._model.problem(replace(data, **arrays))

    def _evaluate(self, bound: Any) -> float:
        try:
            return float(value(replace_expressions(bound, self.values)))
        except (ArithmeticError, TypeError, ValueError):  # outside its domain
            return np.nan


def _movable_bounds(translation: Translation) -> Iterator[tuple[str, int, Any]]:
    by_variable = ((each._lb, each._ub) for each in translation.variables)
    rows = translation.constraints
    by_constraint = ((k, _bounded_expression(rows[k])[::2]) for k in translation._movable_rows)
    for names, pairs in ((_BOUNDS[:2], enumerate(by_variable)), (_BOUNDS[2:], by_constraint)):
        for index, pair in pairs:
            for name, bound in zip(names, pair, strict=True):
                if type(bound) not in native_types:
                    yield name, index, bound
