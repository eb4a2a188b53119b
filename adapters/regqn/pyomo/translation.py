"""A Pyomo model, translated once and read again for its numbers at every solve."""

import math
from collections.abc import Callable, Sequence
from operator import is_
from typing import Any

import numpy as np
from pyomo.common.numeric_types import native_types
from pyomo.core import maximize, value
from pyomo.core.base.block import BlockData
from pyomo.core.base.var import VarData

from regqn.expressions.data import Data
from regqn.expressions.graph import Node
from regqn.expressions.recent import RecentModels
from regqn.pyomo.complementarity import is_marked, read_condition, written_sides
from regqn.pyomo.components import box_definition, is_grey_box
from regqn.pyomo.conflicts import ComponentConflict
from regqn.pyomo.exported import Exported
from regqn.pyomo.model import ComponentModel, discrete_error
from regqn.pyomo.walker import Walker
from regqn_backend.errors import InputError
from regqn_backend.problem import Names, Vector

_recent = RecentModels()  # not a solver's own, as scripts make a new solver for each block


class Translation:
    """Valid for as long as the same expressions are active and the same variables fixed."""

    def __init__(self, objective: Any | None, components: list[Any]) -> None:
        """The arguments are those from `active_components`."""
        constraints, blocks = _split(components)
        self.objective, self.constraints = objective, constraints
        walker = Walker()
        sides = [_bounded_expression(constraint) for constraint in constraints]
        root = None if objective is None else _translate(objective, walker.node, objective.expr)
        rows: list[Node] = []
        try:
            walker.walk([body for _, body, _ in sides], rows)
        except InputError as error:
            raise InputError(f"In '{constraints[len(rows)].name}': {error}") from None
        marked = [row for row, each in enumerate(constraints) if is_marked(each)]
        self._marked = [constraints[row].parent_block() for row in marked]
        blocks += self._marked
        conditions = [
            _translate(block, read_condition, walker, block, index)
            for index, block in enumerate(blocks, len(constraints))
            if not is_grey_box(block)
        ]
        boxes = _grey_boxes(walker, blocks, len(constraints))
        variables, parameters = walker.variables, walker.parameters
        self.variables, self._parameters = variables, parameters
        self._named = list(walker.named.values())
        self._fixed = [leaf for leaf in parameters if leaf.is_variable_type()]
        self._snapshot = self._definition(objective, components)

        # Literal bounds are part of a row's expression, so only the others are read again.
        lower, upper = [side[0] for side in sides], [side[2] for side in sides]
        self._movable_rows = [
            row
            for row, (low, _, high) in enumerate(sides)
            if type(low) not in native_types or type(high) not in native_types
        ]
        for row in marked + self._movable_rows:
            lower[row] = upper[row] = None
        self._row_bounds = np.array([_filled(lower, -math.inf), _filled(upper, math.inf)])

        self.model = ComponentModel(
            walker.graph,
            root,
            rows,
            maximize=objective is not None and objective.sense == maximize,
            names=Names(
                lambda index: variables[index].name,
                lambda index: constraints[index].name,
                "" if objective is None else objective.name,
            ),
            parameter_name=lambda index: _describe(parameters[index]),
            expression_name=walker.names_of_parts(),
            conditions=conditions,
            boxes=boxes,
            recent=_recent,
            variables=variables,
            components=constraints + blocks,
        )

    def matches(self, objective: Any | None, components: list[Any]) -> bool:
        """Pyomo's expressions are immutable, so identity tells whether they changed."""
        now = self._definition(objective, components)
        return (
            len(now) == len(self._snapshot)
            and all(map(is_, now, self._snapshot))
            and all(variable.fixed for variable in self._fixed)
            and not any(variable.fixed for variable in self.variables)
        )

    def data(self, exported: Exported) -> Data:
        """The model's present numbers."""
        exported.refuse_ordered_sets([*self.variables, *self._fixed])
        row_bounds = self._row_bounds.copy()
        for row in self._movable_rows:
            owner = self.constraints[row]
            lower, _, upper = _bounded_expression(owner)
            row_bounds[:, row] = _interval(_bound(lower, owner), _bound(upper, owner))
        return Data(
            _filled([variable.value for variable in self.variables], 0.0),
            *_variable_bounds(self.variables),
            constraint_lower=row_bounds[0],
            constraint_upper=row_bounds[1],
            duals=exported.duals(self.constraints),
            parameters=np.array([_parameter_value(leaf) for leaf in self._parameters]),
            scaling=exported.scaling(self.objective, self.variables, self.constraints),
            integers=_integers(self.variables),
        )

    def fixed_outside_bounds(self, tolerance: float) -> tuple[ComponentConflict, ...]:
        """The bounds that fixed variables violate, the worst first."""
        if not self._fixed:
            return ()
        variables = [each for each in self._fixed if each.is_numeric_type()]
        bounds = np.array(_variable_bounds(variables))
        values = np.array([_parameter_value(each) for each in variables])
        with np.errstate(invalid="ignore"):  # an infinite value is within an infinite bound
            excess = np.array([bounds[0] - values, values - bounds[1]])
        conflicts = [
            ComponentConflict(
                "variable",
                len(self.variables) + index,  # the fixed variables count after the free ones
                variables[index].name,
                "upper" if side else "lower",
                bounds.item(side, index),
                excess.item(side, index),
                variables[index],
            )
            for side, index in np.argwhere(excess > tolerance).tolist()
        ]
        return tuple(sorted(conflicts, key=lambda conflict: -conflict.relaxation))

    def _definition(self, objective: Any | None, components: list[Any]) -> list[Any]:
        constraints, blocks = _split(components)
        head = [] if objective is None else [objective, objective.sense, objective.expr]
        for block in blocks + self._marked:
            head += box_definition(block) if is_grey_box(block) else written_sides(block)
        owners = (*constraints, *self._named)
        # A row of a matrix keeps no expression, and its arrays may change, so it never matches.
        matrix_row = object()
        return [*head, *components, *[getattr(owner, "expr", matrix_row) for owner in owners]]


def _split(components: list[Any]) -> tuple[list[Any], list[Any]]:
    """The constraints, and the blocks that follow them."""
    count = len(components)
    while count and isinstance(components[count - 1], BlockData):
        count -= 1
    return components[:count], components[count:]


def _grey_boxes(walker: Walker, blocks: list[Any], first: int) -> list[Any]:
    found = [(index, block) for index, block in enumerate(blocks, first) if is_grey_box(block)]
    if not found:
        return []
    from regqn.pyomo.grey_box import BlockBox  # here, as it imports PyNumero

    inputs: dict[int, bytes] = {}
    return [BlockBox(block, walker, index, inputs) for index, block in found]


def _translate(owner: Any, read: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except InputError as error:
        raise InputError(f"In '{owner.name}': {error}") from None


def _bounded_expression(constraint: Any) -> tuple[Any, Any, Any]:
    try:
        expression = constraint.expr
    except AttributeError:  # a row of a matrix
        return constraint.lower, constraint.body, constraint.upper
    if expression is None:
        raise InputError(f"Constraint '{constraint.name}' has no expression. Give it one.")
    return constraint.to_bounded_expression()


def _interval(lower: float | None, upper: float | None) -> tuple[float, float]:
    return -math.inf if lower is None else lower, math.inf if upper is None else upper


def _bound(side: Any, owner: Any) -> float | None:
    if side is None:
        return None
    try:
        return float(side if type(side) in native_types else side())
    except (ValueError, TypeError, ArithmeticError) as error:
        raise InputError(f"The bound {side} of '{owner.name}' has no value: {error}") from None


def _filled(numbers: Sequence[Any], missing: float) -> Vector:
    return np.array([missing if number is None else number for number in numbers], dtype=float)


def _integers(variables: list[Any]) -> list[int]:
    """Raises InputError for any other discrete domain, which Ipopt does not relax either."""
    # One variable speaks for its domain. Those of `pyomo.kernel` have none.
    by_domain = {id(getattr(each, "domain", each)): each for each in reversed(variables)}
    discrete = {key: each for key, each in by_domain.items() if not each.is_continuous()}
    if not discrete:
        return []
    for variable in discrete.values():
        if not variable.is_integer():
            raise discrete_error(variable)
    return [k for k, each in enumerate(variables) if id(getattr(each, "domain", each)) in discrete]


def _variable_bounds(variables: list[Any]) -> tuple[Vector, Vector]:
    """Bounds and domains together."""
    # `bounds` would resolve the domain anew for each variable, at ten times the cost.
    lower = _side(variables, [variable._lb for variable in variables], -math.inf)
    upper = _side(variables, [variable._ub for variable in variables], math.inf)
    domains = [getattr(variable, "domain", None) for variable in variables]
    keys = list(map(id, domains))
    distinct = dict(zip(keys, domains, strict=True))
    intervals = {key: _domain_interval(domain) for key, domain in distinct.items()}
    if len(intervals) == 1:
        keys = keys[:1]
    limits = np.array([intervals[key] for key in keys], dtype=float).reshape(-1, 2)
    return np.maximum(lower, limits[:, 0]), np.minimum(upper, limits[:, 1])


def _domain_interval(domain: Any | None) -> tuple[float, float]:
    """The variables of `pyomo.kernel` have no domain apart from their bounds."""
    return _interval(None, None) if domain is None else _interval(*domain.bounds())


def _side(variables: list[Any], bounds: list[Any], missing: float) -> Vector:
    if not set(map(type, bounds)) <= native_types:
        bounds = list(map(_bound, bounds, variables))
    return _filled(bounds, missing)


def _parameter_value(leaf: Any) -> float:
    # `value` takes several times as long, and a flowsheet has thousands of fixed variables.
    number = leaf.value if type(leaf) is VarData else value(leaf, exception=False)
    try:
        return float(number)
    except (TypeError, ValueError):
        found = "no value" if number is None else f"the value {number!r}"
        raise InputError(f"The {_describe(leaf)} has {found}. Give it a number.") from None


def _describe(leaf: Any) -> str:
    return f"{'fixed variable' if leaf.is_variable_type() else 'parameter'} '{leaf.name}'"
