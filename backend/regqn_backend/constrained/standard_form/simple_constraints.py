"""Turns constraints in one variable into bounds, and maps the bounds' multipliers back to them."""

import numpy as np

from regqn_backend.constrained.standard_form.layout import Layout
from regqn_backend.evaluation.box import Box
from regqn_backend.kernels.bounds import OWN, range_kinds, range_violations, tightest_bounds
from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.vectors import all_finite
from regqn_backend.problem import Constraints, Problem, SimpleConstraints, Vector
from regqn_backend.result import Conflict, Solution

MAX_NAMED = 3
_NONE = SimpleConstraints(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0), np.empty(0))


class ConstraintSplit:
    """`box` holds the variables' bounds and the simple constraints. The others are general."""

    @np.errstate(all="ignore")
    def __init__(
        self, problem: Problem, constraints: Constraints, tolerance: float, reuse: Reuse
    ) -> None:
        size = problem.start.size
        self.constraints = constraints
        self._names = problem.names
        self._tolerance = tolerance
        self._simple = simple = _finite_constraints(constraints.simple or _NONE)
        lower = np.full(size, -np.inf) if problem.lower is None else problem.lower
        upper = np.full(size, np.inf) if problem.upper is None else problem.upper
        if (unused := problem.unused) is not None and unused.size:
            # A barrier would push them away from a lone bound for ever.
            held = np.minimum(np.maximum(problem.start[unused], lower[unused]), upper[unused])
            lower, upper = lower.copy(), upper.copy()
            lower[unused] = upper[unused] = held
        self._own = lower, upper
        self._overlaps: dict[int, float] = {}
        if simple.rows.size:
            lower, upper = self._tightened(lower, upper)
        self.box = Box(size, lower, upper)
        kinds = range_kinds(lower, upper), range_kinds(constraints.lower, constraints.upper)
        sources = kinds[0].tobytes(), kinds[1].tobytes(), simple.rows.tobytes()
        self.layout = reuse.get("layout", sources, lambda: Layout(*kinds, simple.rows))

    def _tightened(self, own_lower: Vector, own_upper: Vector) -> tuple[Vector, Vector]:
        simple, limits = self._simple, (self.constraints.lower, self.constraints.upper)
        self._slopes = np.zeros(limits[0].size)
        self._slopes[simple.rows] = simple.slopes
        rows = simple.rows, simple.columns, simple.slopes, simple.offsets, *limits, self._tolerance
        lower, self._lower_owners = tightest_bounds(own_lower, -1.0, *rows)
        upper, self._upper_owners = tightest_bounds(own_upper, 1.0, *rows)
        # Crossed bounds meet in the middle, but the variable's own bounds always hold.
        if (crossed := (lower > upper).nonzero()[0]).size:
            overlaps = (lower - upper)[crossed].tolist()
            self._overlaps = dict(zip(crossed.tolist(), overlaps, strict=True))
            middle = lower[crossed] / 2 + upper[crossed] / 2
            lower[crossed] = upper[crossed] = np.clip(
                middle, own_lower[crossed], own_upper[crossed]
            )
        return lower, upper

    def contradiction(self) -> tuple[str, tuple[Conflict, ...]] | None:
        """The simple constraints that no point meets to the tolerance, in words and as data."""
        simple, constraints, names = self._simple, self.constraints, self._names
        if not self._overlaps and simple.slopes.all():
            return None
        values = self._simple_values(self.box.project(np.zeros(len(self.box.lower))))
        lower, upper = constraints.lower[simple.rows], constraints.upper[simple.rows]
        amounts = range_violations(values, lower, upper)[0]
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
            return Conflict("variable", column, name, "upper", self._own[1].item(column), amount)
        return Conflict("variable", column, name, "lower", self._own[0].item(column), amount)

    def _describe(self, row: int, own: str) -> str:
        return own if row == OWN else f"constraint {self._names.constraint(row)}"

    def _simple_values(self, x: Vector) -> Vector:
        simple = self._simple
        values, sloped = simple.offsets.copy(), simple.slopes != 0
        values[sloped] += simple.slopes[sloped] * x[simple.columns[sloped]]
        return values

    def restore(self, solution: Solution) -> Solution:
        """Changes the solution to the user's terms.

        It brings the general constraints' multipliers and, unless all are simple, every value.
        """
        constraints, values = self.constraints, solution.constraint_values
        if self.layout.all_are_simple:
            values = solution.constraint_values = np.empty(constraints.lower.size)
            values[self._simple.rows] = self._simple_values(solution.x)
        multipliers = np.zeros(values.size)
        multipliers[self.layout.general] = solution.constraint_multipliers
        if self._simple.rows.size:
            of_bounds = solution.bound_multipliers
            owners = np.where(of_bounds > 0, self._upper_owners, self._lower_owners)
            held = (of_bounds != 0) & (owners != OWN)
            rows = owners[held]
            multipliers[rows], of_bounds[held] = of_bounds[held] / self._slopes[rows], 0.0
        solution.constraint_multipliers = multipliers
        solution.violation = range_violations(values, constraints.lower, constraints.upper)[1]
        return solution


def _finite_constraints(simple: SimpleConstraints) -> SimpleConstraints:
    """A constraint with a coefficient that is not finite stays general, and is blamed like one."""
    if all_finite(simple.slopes) and all_finite(simple.offsets):
        return simple
    keep = np.isfinite(simple.slopes) & np.isfinite(simple.offsets)
    return SimpleConstraints(
        simple.rows[keep], simple.columns[keep], simple.slopes[keep], simple.offsets[keep]
    )
