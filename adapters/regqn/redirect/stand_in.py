"""The solvers that Pyomo's factories give for Ipopt, and what its companions share."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.core import value
from pyomo.core.expr.visitor import identify_variables

from regqn.expressions.data import Answer, Data
from regqn.pyomo.classic import ClassicSolver
from regqn.pyomo.report import Report
from regqn.pyomo.solver import Solver
from regqn.pyomo.translation import Translation
from regqn_backend.errors import InputError
from regqn_backend.options.ipopt import as_ipopt_means_them, warn_of_ignored
from regqn_backend.problem import Vector
from regqn_backend.result import Result


class StandIn(Solver):
    """Reads its options as Ipopt means them, and warns only of ignored ones that matter."""

    def has_linear_solver(self, linear_solver: str) -> bool:
        """Any will do, as the choice has no effect."""
        return True

    def _run(self, model: Any, config: Any, given: Mapping[str, Any]) -> tuple[Report, Result]:
        options, ignored = as_ipopt_means_them(given, redirected=True)
        warn_of_ignored(ignored)
        return super()._run(model, config, options)


class ClassicStandIn(StandIn, ClassicSolver):
    pass


class ParametricStandIn(ClassicStandIn):
    """For programs whose parameters are variables, each set by a constraint with a suffix."""

    parameter_suffix: str

    def _data(self, translation: Translation, declared: list[tuple[str, Any]]) -> Data:
        """Without the bounds that would keep a parameter from changing."""
        data, columns = super()._data(translation, declared), places(translation.variables)

        def variables_of(constraints: list[Any]) -> Iterator[set[int]]:
            for each in constraints:
                if each.equality:
                    leaves = identify_variables(each.body, include_fixed=False)
                    yield {columns[id(leaf)] for leaf in leaves if id(leaf) in columns}

        settings = marked(declared, self.parameter_suffix, translation.constraints)
        parameters = {min(found) for found in variables_of(settings) if len(found) == 1}
        freed = set(parameters)
        # IDAES holds a variable by equal bounds, and also equates it to the parameter.
        if held := set(np.flatnonzero(data.lower == data.upper).tolist()) - parameters:
            for found in variables_of(translation.constraints):
                if len(found) == 2 and found & parameters:
                    freed |= found & held
        lower, upper = data.lower.copy(), data.upper.copy()
        lower[list(freed)], upper[list(freed)] = -np.inf, np.inf
        return replace(data, lower=lower, upper=upper)


def places(components: list[Any]) -> dict[int, int]:
    return {id(each): place for place, each in enumerate(components)}


def exported(declared: list[tuple[str, Any]], name: str) -> Any:
    """The numbers in the suffixes of this name, by component."""
    found = ComponentMap()
    for suffix in (each for key, each in reversed(declared) if key == name):
        for component, entry in suffix.items():
            is_expression = hasattr(entry, "is_expression_type")
            number = value(entry, exception=False) if is_expression else entry
            if not (isinstance(number, Real) and np.isfinite(float(number))):
                raise InputError(f"The suffix {name} of '{component}' is {entry!r}, not a number.")
            is_indexed = hasattr(component, "is_indexed") and component.is_indexed()
            members = component.values() if is_indexed else [component]
            found.update((each, float(number)) for each in members)
    return found


def marked(declared: list[tuple[str, Any]], name: str, components: list[Any]) -> list[Any]:
    """Those that the suffix gives a number other than 0, in the order of their numbers."""
    numbers = exported(declared, name)
    return sorted((each for each in components if numbers.get(each)), key=numbers.__getitem__)


def ipopts_multipliers(answer: Answer) -> tuple[Vector, Vector, Vector]:
    """λ, z_L and z_U as Ipopt itself has them, for the objective that it minimizes."""
    costs = answer.sign * answer.reduced_costs
    return -answer.sign * answer.duals + 0.0, np.maximum(costs, 0.0), np.maximum(-costs, 0.0)


def by_component(components: list[Any], numbers: Vector) -> Any:
    return ComponentMap(zip(components, numbers.tolist(), strict=False))
