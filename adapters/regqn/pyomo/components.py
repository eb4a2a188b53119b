"""The active objective and constraints of a model, and a refusal of all else that is active."""

from typing import Any

from pyomo.core import (
    Block,
    Constraint,
    Expression,
    ExternalFunction,
    Objective,
    Param,
    RangeSet,
    Set,
    Suffix,
    Var,
)
from pyomo.core.base.block import BlockData
from pyomo.core.kernel.block import IBlock
from pyomo.network import Port
from pyomo.repn.util import categorize_valid_components

from regqn_backend.errors import InputError

_SUPPORTED = {
    *(Block, Constraint, Objective, Var, Param, Expression),
    *(ExternalFunction, Set, RangeSet, Suffix, Port),
}

_GDP = (
    "Apply a transformation such as gdp.fix_disjuncts, or solve with GDPopt and nlp_solver='regqn'."
)
_REMEDIES = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "Apply core.logical_to_linear and fix the binary variables.",
    "Complementarity": "Apply the transformation mpec.simple_nonlinear.",
    "Arc": "Apply the transformation network.expand_arcs.",
}


def active_components(model: Any) -> tuple[Any | None, list[Any]]:
    """The objective, if there is one, and the constraints."""
    if not isinstance(model, BlockData | IBlock):
        raise InputError(f"regqn solves a Pyomo model or block, not {model!r}.")
    if isinstance(model, BlockData) and not model.is_constructed():
        raise InputError(f"Model '{model.name}' is abstract. Solve its create_instance().")
    _, unsupported = categorize_valid_components(model, valid=_SUPPORTED)
    if unsupported:
        raise InputError(" ".join(_refusal(*entry) for entry in unsupported.items()))
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        raise InputError(
            f"The model has {len(objectives)} active objectives: {_listed(objectives)}."
            " Deactivate all but one."
        )
    constraints = list(model.component_data_objects(Constraint, active=True))
    return (objectives[0] if objectives else None), constraints


def _refusal(kind: type, components: list[Any]) -> str:
    remedy = _REMEDIES.get(kind.__name__, "Deactivate it, or use a mixed-integer solver.")
    return f"regqn cannot handle the active {kind.__name__} {_listed(components)}. {remedy}"


def _listed(components: list[Any], most: int = 5) -> str:
    names = ", ".join(f"'{component.name}'" for component in components[:most])
    return names + (f" and {len(components) - most} more" if len(components) > most else "")
