"""Turns constraints in one variable into bounds, and maps the bounds' multipliers back to them."""

from dataclasses import replace

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.problem import Constraints, Indices, Problem, SimpleConstraints, Vector
from regqn_backend.result import Conflict, Solution

OWN = -1  # in place of a constraint: the variable's own bound
MAX_NAMED = 3


def violations(values: Vector, lower: Vector, upper: Vector) -> Vector:
    """How far each value lies outside its range. Not even a NaN violates a free constraint."""
    below = np.where(lower > -np.inf, lower - values, 0.0)
    return np.maximum(np.maximum(below, np.where(upper < np.inf, values - upper, 0.0)), 0.0)


class ConstraintSplit:
    """`box` holds the variables' bounds and the simple constraints. `general` lists the others.

    A constraint with no finite bound is in neither: it is only reported.
    """

    def __init__(self, problem: Problem, constraints: Constraints, tolerance: float) -> None:
        size = problem.start.size
        self.constraints = constraints
        self._names = problem.names
        self._tolerance = tolerance
        self._simple = simple = _finite_constraints(constraints.simple)
        self._slopes = np.zeros(constraints.lower.size)
        self._slopes[simple.rows] = simple.slopes
        left = np.ones(constraints.lower.size, bool)
        left[simple.rows] = False
        self.covers_all = not left.any()
        self.general: Indices = np.flatnonzero(
            left & ((constraints.lower > -np.inf) | (constraints.upper < np.inf))
        )

        own = Box(size, problem.lower, problem.upper)
        if (unused := problem.unused) is not None and unused.size:
            # A barrier would push them away from a lone bound for ever.
            lower, upper = own.lower.copy(), own.upper.copy()
            lower[unused] = upper[unused] = own.project(problem.start.copy())[unused]
            own = Box(size, lower, upper)
        self.box = self._own = own
        if not simple.rows.size:
            return
        negated_lower, self._lower_owners = self._tightest(-own.lower, -1.0)
        upper, self._upper_owners = self._tightest(own.upper, 1.0)
        lower = -negated_lower + 0.0
        # Crossed bounds meet in the middle, but the variable's own bounds always hold.
        crossed = np.flatnonzero(lower > upper)
        self._overlaps = dict(zip(crossed.tolist(), (lower - upper)[crossed].tolist(), strict=True))
        middle = lower[crossed] / 2 + upper[crossed] / 2
        lower[crossed] = upper[crossed] = np.clip(middle, own.lower[crossed], own.upper[crossed])
        self.box = Box(size, lower, upper)

    @np.errstate(over="ignore", invalid="ignore")
    def _tightest(self, own: Vector, side: float) -> tuple[Vector, Indices]:
        """The least upper bound on side * x, and the constraint that sets it.

        In a tie an equality goes first, then the variable's own bound, then the first constraint.
        """
        simple, constraints = self._simple, self.constraints
        sloped = simple.slopes != 0
        rows, columns = simple.rows[sloped], simple.columns[sloped]
        slopes, offsets = side * simple.slopes[sloped], simple.offsets[sloped]
        lower, upper = constraints.lower[rows], constraints.upper[rows]
        targets, is_equality = np.where(slopes > 0, upper, lower), lower == upper
        implied = (targets - offsets) / slopes
        # A steep constraint magnifies the rounding of its bound, which must then fall inward.
        outside = np.sign(slopes) * (slopes * implied + offsets - targets) > self._tolerance
        implied = np.where(outside & ~is_equality, np.nextafter(implied, -np.inf), implied)
        order = np.lexsort((rows, ~is_equality, implied, columns))
        first = order[np.unique(columns[order], return_index=True)[1]]
        rival = own[columns[first]]
        first = first[(implied[first] < rival) | ((implied[first] == rival) & is_equality[first])]
        bounds, owners = own.copy(), np.full(own.size, OWN)
        bounds[columns[first]], owners[columns[first]] = implied[first], rows[first]
        return bounds, owners

    def contradiction(self) -> tuple[str, tuple[Conflict, ...]] | None:
        """The simple constraints that no point meets to the tolerance, in words and as data."""
        simple, constraints, names = self._simple, self.constraints, self._names
        if not simple.rows.size:
            return None
        values = self._simple_values(self.box.project(np.zeros(len(self.box.lower))))
        lower, upper = constraints.lower[simple.rows], constraints.upper[simple.rows]
        amounts = violations(values, lower, upper)
        if not (violated := amounts > self._tolerance).any():
            return None
        constant, sentences, conflicts = simple.slopes == 0, [], []
        for index in np.flatnonzero(violated & constant):
            row, side = int(simple.rows[index]), np.sign(values[index] - lower[index])
            conflicts.append(self.constraint_conflict(row, side, amounts[index]))
            sentences.append(
                f"Constraint {names.constraint(row)} has the constant value"
                f" {values[index]:.6g}, outside [{lower[index]:.6g}, {upper[index]:.6g}]."
            )
        for column, overlap in self._overlaps.items():
            if column in simple.columns[violated & ~constant]:
                conflicts += [self.variable_conflict(column, side, overlap) for side in (-1, 1)]
                low = self._describe(int(self._lower_owners[column]), "its lower bound")
                high = self._describe(int(self._upper_owners[column]), "its upper bound")
                sentences.append(f"No value of {names.variable(column)} meets {low} and {high}.")
        return (" ".join(sentences[:MAX_NAMED]), tuple(conflicts)) if conflicts else None

    def constraint_conflict(self, row: int, multiplier: float, violation: float) -> Conflict:
        """For a bound with this multiplier, in a conflict with this weighted violation."""
        name, amount = self._names.constraint(row), float(violation / abs(multiplier))
        if multiplier > 0:
            return Conflict(
                "constraint", row, name, "upper", self.constraints.upper.item(row), amount
            )
        return Conflict("constraint", row, name, "lower", self.constraints.lower.item(row), amount)

    def variable_conflict(self, column: int, multiplier: float, violation: float) -> Conflict:
        """Likewise for a bound in `box`, which may be a simple constraint's."""
        if self._simple.rows.size:
            row = int((self._upper_owners if multiplier > 0 else self._lower_owners)[column])
            if row != OWN:
                return self.constraint_conflict(row, multiplier / self._slopes[row], violation)
        name, amount = self._names.variable(column), float(violation / abs(multiplier))
        if multiplier > 0:
            return Conflict("variable", column, name, "upper", self._own.upper.item(column), amount)
        return Conflict("variable", column, name, "lower", self._own.lower.item(column), amount)

    def _describe(self, row: int, own: str) -> str:
        return own if row == OWN else f"constraint {self._names.constraint(row)}"

    def _simple_values(self, x: Vector) -> Vector:
        simple = self._simple
        values, sloped = simple.offsets.copy(), simple.slopes != 0
        values[sloped] += simple.slopes[sloped] * x[simple.columns[sloped]]
        return values

    def restore(self, solution: Solution) -> Solution:
        """The solution in the user's terms.

        It brings the general constraints' multipliers and, unless all are simple, every value.
        """
        constraints = self.constraints
        values = solution.constraint_values
        if self.covers_all:
            values = np.empty(constraints.lower.size)
            values[self._simple.rows] = self._simple_values(solution.x)
        multipliers = np.zeros(values.size)
        multipliers[self.general] = solution.constraint_multipliers
        forces = solution.bound_multipliers
        if self._simple.rows.size:
            owners = np.where(forces > 0, self._upper_owners, self._lower_owners)
            held = (forces != 0) & (owners != OWN)
            multipliers[owners[held]] = forces[held] / self._slopes[owners[held]]
            forces = np.where(held, 0.0, forces)
        return replace(
            solution,
            bound_multipliers=forces,
            violation=float(violations(values, constraints.lower, constraints.upper).max()),
            constraint_values=values,
            constraint_multipliers=multipliers,
        )


def _finite_constraints(simple: SimpleConstraints | None) -> SimpleConstraints:
    """A constraint with a coefficient that is not finite stays general, and is blamed like one."""
    if simple is None:
        return SimpleConstraints(
            np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0)
        )
    keep = np.isfinite(simple.slopes) & np.isfinite(simple.offsets)
    return SimpleConstraints(
        simple.rows[keep], simple.columns[keep], simple.slopes[keep], simple.offsets[keep]
    )
