"""The conflict report: the bounds that the evidence of infeasibility rests on.

With the multipliers y of that evidence, the bounds of a conflict miss by V = yᵀ(g − b) together.
Moving one by less than V/|yᵢ| leaves the evidence standing, so that is its least relaxation.
"""

from collections.abc import Sequence

import numpy as np

from regqn_backend.constrained.standard_form.model import Model, Sample
from regqn_backend.constrained.standard_form.simple_constraints import MAX_NAMED, ConstraintSplit
from regqn_backend.constrained.standard_form.sizes import constraint_slopes
from regqn_backend.linear.vectors import largest
from regqn_backend.problem import Indices, Mask, Vector
from regqn_backend.result import Conflict

NEGLIGIBLE = 1e-4  # of the largest term in the evidence; the barrier leaves such multipliers
TOUCHING = 1e-2  # of the conflict's violation: a bound whose gap costs more is not part of it


def find_conflicts(
    model: Model, bounds: ConstraintSplit, sample: Sample, multipliers: Vector, sizes: Vector
) -> list[Conflict]:
    """Ordered by `most_telling_first`."""
    terms = np.abs(multipliers) * np.maximum(
        constraint_slopes(model, sample, sizes), sample.violations
    )
    targets = np.where(multipliers > 0, model.upper, model.lower)
    shares = np.where(multipliers == 0, 0.0, multipliers * (sample.values - targets))
    violation = shares.sum()
    involved = (terms > NEGLIGIBLE * terms.max()) & (shares > -TOUCHING * violation)
    involved |= shares > TOUCHING * violation
    multipliers = multipliers * involved
    gradient = sample.transpose_product(multipliers)
    losses = np.abs(gradient) * model.box.gaps(sample.x, gradient)
    forces = np.abs(gradient) * sizes
    held = (forces > NEGLIGIBLE * largest(terms)) & (losses < TOUCHING * violation)

    # Constraints that share no variable conflict separately, each group by its own amount.
    groups, variable_groups = _groups(model, sample, involved)
    totals = np.bincount(groups, shares * involved, groups.size)
    totals -= np.bincount(variable_groups[held], losses[held], groups.size)
    totals[totals < NEGLIGIBLE * violation] = 0
    conflicts = [
        bounds.constraint_conflict(int(model.general[row]), multipliers[row], totals[groups[row]])
        for row in np.flatnonzero(involved & (totals[groups] > 0))
    ]
    conflicts += [
        bounds.variable_conflict(int(column), -gradient[column], totals[variable_groups[column]])
        for column in np.flatnonzero(held & (totals[variable_groups] > 0))
    ]
    return most_telling_first(conflicts, bounds)


def most_telling_first(conflicts: list[Conflict], bounds: ConstraintSplit) -> list[Conflict]:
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


def _groups(model: Model, sample: Sample, involved: Mask) -> tuple[Indices, Indices]:
    """For each constraint and each variable, the least index of a constraint that is linked."""
    count, size = involved.size, sample.x.size
    if not model.has_jacobian:
        return np.zeros(count, np.intp), np.zeros(size, np.intp)
    jacobian = sample.jacobian
    links = involved[jacobian.pattern.rows] & (jacobian.values != 0)
    rows, columns = jacobian.pattern.rows[links], jacobian.pattern.columns[links]
    groups = np.arange(count)
    while True:
        variable_groups, merged = np.full(size, count - 1), groups.copy()
        np.minimum.at(variable_groups, columns, groups[rows])
        np.minimum.at(merged, groups[rows], variable_groups[columns])
        while not np.array_equal(roots := merged[merged], merged):
            merged = roots
        if np.array_equal(merged, groups):
            return groups, variable_groups
        groups = merged
