"""The conflict report: the bounds that the evidence of infeasibility rests on.

With the multipliers y of that evidence, the bounds of a conflict miss by V = yᵀ(g − b) together.
Moving one by less than V/|yᵢ| leaves the evidence standing, so that is its least relaxation.
Nothing here evaluates the model.
"""

from collections.abc import Sequence

import numpy as np

from regqn_backend.constrained.ending import Infeasibility
from regqn_backend.constrained.standard_form.model import Model
from regqn_backend.constrained.standard_form.simple_constraints import MAX_NAMED, ConstraintSplit
from regqn_backend.linear.cone import extreme_ray
from regqn_backend.linear.sparse import Sparse
from regqn_backend.problem import Vector
from regqn_backend.result import Conflict


def find_conflicts(model: Model, evidence: Infeasibility) -> list[Conflict]:
    """The most telling come first."""
    evaluation, box = evidence.point.evaluation, model.box
    # The items are the variables' bounds and then the constraints'.
    multipliers = np.concatenate([evidence.bound_multipliers, evidence.multipliers])
    lower, upper = np.append(box.lower, model.lower), np.append(box.upper, model.upper)
    excess = np.append(evaluation.x, evaluation.values) - np.where(multipliers > 0, upper, lower)
    excess[multipliers == 0] = 0
    if evidence.is_linear and model.multiplies_by_matrix:
        multipliers = _irreducible(evaluation.jacobian, multipliers, excess)
    total, size = float(multipliers @ excess), evaluation.x.size
    conflicts = [
        model.bounds.variable_conflict(item, multipliers[item], total)
        if item < size
        else model.bounds.constraint_conflict(
            int(model.general[item - size]), multipliers[item], total
        )
        for item in np.flatnonzero(multipliers).tolist()
    ]
    return _most_telling_first(conflicts, model.bounds)


def _irreducible(jacobian: Sparse, multipliers: Vector, excess: Vector) -> Vector:
    """Multipliers whose bounds can all hold once any one is dropped.

    Those are the extreme rays of the cone of Farkas's multipliers (Gleeson and Ryan, ORSA Journal
    on Computing 2, 1990).
    """
    size = jacobian.pattern.shape[1]
    variables = np.append(np.arange(size), jacobian.pattern.columns)
    items = np.append(np.arange(size), size + jacobian.pattern.rows)
    terms = np.append(np.ones(size), jacobian.values) * multipliers[items]
    used, kept = np.flatnonzero(multipliers), terms != 0
    equations = np.unique(variables[kept], return_inverse=True)[1]
    columns = used.searchsorted(items[kept])
    pruned = multipliers.copy()
    pruned[used] *= extreme_ray(equations, columns, terms[kept], (multipliers * excess)[used])
    return pruned


def _most_telling_first(conflicts: list[Conflict], bounds: ConstraintSplit) -> list[Conflict]:
    """By the relative change that each needs. Balances come last, as they are seldom to blame."""
    lower, upper = bounds.constraints.lower, bounds.constraints.upper

    def rank(conflict: Conflict) -> tuple[bool, float, bool]:
        is_variable = conflict.kind == "variable"
        is_balance = not is_variable and lower[conflict.index] == upper[conflict.index] == 0
        share = conflict.relaxation / (abs(conflict.bound) or 1.0)
        return bool(is_balance), float(f"{share:.2g}"), is_variable

    return sorted(conflicts, key=rank)


def describe_conflicts(conflicts: Sequence[Conflict]) -> str:
    def phrase(conflict: Conflict) -> str:
        relation = ">=" if conflict.side == "lower" else "<="
        name = conflict.name
        if not name.startswith(conflict.kind):
            name = f"{conflict.kind} {name}"
        return f"{name} {relation} {conflict.bound:.6g} (by {conflict.relaxation:.3g})"

    if not conflicts:
        return ""
    listed = ", ".join(map(phrase, conflicts[:MAX_NAMED]))
    others = f", and {len(conflicts) - MAX_NAMED} more" if len(conflicts) > MAX_NAMED else ""
    return f"These bounds conflict, and relaxing one would help: {listed}{others}."
