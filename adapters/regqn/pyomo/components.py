"""The active objective and constraints of a model, and a refusal of all else that is active."""

import sys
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
from pyomo.mpec import Complementarity
from pyomo.network import Port
from pyomo.repn.util import categorize_valid_components

from regqn_backend.errors import InputError

_SUPPORTED = {
    *(Block, Constraint, Var, Param, Expression),
    *(ExternalFunction, Set, RangeSet, Suffix, Port),
}

_GREY_BOXES = "pyomo.contrib.pynumero.interfaces.external_grey_box"
_GDP = (
    "Apply a transformation such as gdp.fix_disjuncts, or solve with GDPopt and nlp_solver='regqn'."
)
_REMEDIES = {
    "Disjunct": _GDP,
    "Disjunction": _GDP,
    "LogicalConstraint": "Apply core.logical_to_linear and fix the binary variables.",
    "Arc": "Apply the transformation network.expand_arcs.",
}


def active_components(model: Any) -> tuple[Any | None, list[Any]]:
    """The objective, if there is one, and the constraints.

    Complementarity conditions and grey boxes count as constraints, and come last.
    """
    if not isinstance(model, BlockData | IBlock):
        raise InputError(f"regqn solves a Pyomo model or block, not {model!r}.")
    if isinstance(model, BlockData) and not model.is_constructed():
        raise InputError(f"Model '{model.name}' is abstract. Solve its create_instance().")
    objectives: dict[int, Any] = {}  # by id, as a Reference may show one twice
    constraints, conditions = [], []
    boxes, blocks = ([model] if is_grey_box(model) else []), [model]
    for block in blocks:  # Pyomo does not descend into a grey box, which may hold anything
        holders, others = categorize_valid_components(block, valid=_SUPPORTED, targets={Objective})
        conditions += others.pop(Complementarity, [])
        for kind in [kind for kind, found in others.items() if is_grey_box(found[0])]:
            boxes += others[kind]
            blocks += others.pop(kind)
        if others:
            raise InputError(" ".join(_refusal(*entry) for entry in others.items()))
        for holder in holders[Objective]:  # which spares another walk over all blocks
            found = holder.component_data_objects(Objective, active=True, descend_into=False)
            objectives |= {id(each): each for each in found}
        constraints += block.component_data_objects(Constraint, active=True)
    owners = [*objectives.values()]
    owners += [box for box in boxes if box_definition(box)[0].has_objective()]
    if len(owners) > 1:
        raise InputError(
            f"The model has {len(owners)} active objectives: {listed(owners)}."
            " Deactivate all but one."
        )
    return next(iter(objectives.values()), None), constraints + conditions + boxes


def is_grey_box(component: Any) -> bool:
    # A model that has one has imported that module, which is slow to import.
    module = sys.modules.get(_GREY_BOXES)
    return module is not None and isinstance(component, module.ExternalGreyBoxBlockData)


def box_definition(block: Any) -> list[Any]:
    """A grey box's external model, inputs and outputs."""
    model = getattr(block, "_ex_model", None)  # `get_external_model` raises if none was ever set
    if model is None:
        raise InputError(f"The grey box '{block.name}' has no model. Call set_external_model.")
    return [model, *block.inputs.values(), *block.outputs.values()]


def _refusal(kind: type, components: list[Any]) -> str:
    remedy = _REMEDIES.get(kind.__name__, "Deactivate it, or use a mixed-integer solver.")
    return f"regqn cannot handle the active {kind.__name__} {listed(components)}. {remedy}"


def listed(components: list[Any], most: int = 5) -> str:
    names = ", ".join(f"'{component.name}'" for component in components[:most])
    return names + (f" and {len(components) - most} more" if len(components) > most else "")
