"""Random problems with rows and a known solution, posed in other units to each interface."""

from dataclasses import dataclass
from typing import NamedTuple

import casadi
import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from regqn import minimize
from support.nlpsol import entries, quiet_solver
from support.rescaled import SolvedProblem, factors


class SolvedWithRows(SolvedProblem):
    """Each row bends so that the Lagrangian stays convex, which makes the solution global.

    The active rows are no more than the free variables. Only a curved equality admits other minima.
    """

    def __init__(self, seed):
        super().__init__(seed, bounded=seed % 3 > 0)
        random, size = self.random, self.size
        count = self.count = int(random.integers(1, size + 2))
        self.slopes = random.normal(size=(count, size))
        self.row_bends = random.normal(size=(count, size)) / size**0.5
        self.levels = random.normal(size=count) * (random.random(count) < 0.6)
        is_active = random.random(count) < 0.7
        is_active &= is_active.cumsum() <= np.count_nonzero(self.pull == 0)
        is_equality = is_active & (random.random(count) < 0.5)
        side = random.choice([-1, 1], count)
        self.curvatures = side * random.uniform(0.1, 1, count) * (random.random(count) < 0.5)
        near = np.where(is_active, 0, random.uniform(0.1, 3, count))
        is_range = (self.curvatures == 0) & (random.random(count) < 0.3)
        far = np.where(is_equality, 0, np.where(is_range, random.uniform(0.1, 3, count), np.inf))
        self.row_lower = self.levels - np.where(side < 0, near, far)
        self.row_upper = self.levels + np.where(side > 0, near, far)
        self.is_convex = not self.curvatures[is_equality].any()
        self.multipliers = side * is_active * random.uniform(0.1, 3, count)
        self.pull = self.pull + self.multipliers @ self.slopes

    def rows(self, x):
        error = x - self.solution
        bent = np.hypot(1, self.row_bends @ error) - 1
        return self.levels + self.slopes @ error + self.curvatures * bent

    def jacobian(self, x):
        bent = self.row_bends @ (x - self.solution)
        return self.slopes + (self.curvatures * bent / np.hypot(1, bent))[:, None] * self.row_bends

    def expressions(self, x):
        error = x - self.solution
        value = casadi.bilin(self.hessian, error) / 2 - casadi.dot(self.pull, error) + self.offset
        value += casadi.sum1(casadi.sqrt(1 + (self.bends @ error) ** 2) - 1)
        bent = casadi.sqrt(1 + (self.row_bends @ error) ** 2) - 1
        return value, self.levels + self.slopes @ error + self.curvatures * bent

    def optimality_error(self, x, multipliers):
        """The natural residual of the optimality conditions."""
        gradient = self.value_and_gradient(x)[1] + multipliers @ self.jacobian(x)
        rows = self.rows(x)
        return max(
            np.abs(x - np.clip(x - gradient, self.lower, self.upper)).max(),
            np.abs(rows - np.clip(rows + multipliers, self.row_lower, self.row_upper)).max(),
        )


class Answer(NamedTuple):
    """In the first units, where everything is about 1."""

    success: bool
    message: str
    x: np.ndarray
    multipliers: np.ndarray


@dataclass
class RowUnits:
    """The solver sees `objective` times f and `rows` times g, at `variables` times x."""

    objective: float
    variables: np.ndarray
    rows: np.ndarray

    @classmethod
    def draw(cls, solved):
        sizes = 1, solved.size, solved.count
        objective, variables, rows = (factors(solved.random, size) for size in sizes)
        return cls(objective.item(), variables, rows)

    def answer(self, success, message, z, multipliers):
        return Answer(
            success, message, z / self.variables, multipliers * self.rows / self.objective
        )


def by_minimize(solved, units, **options):
    """No pattern is known, so the Hessian is modelled from pairs."""

    def objective(z):
        value, gradient = solved.value_and_gradient(z / units.variables)
        return units.objective * value, units.objective * gradient / units.variables

    def constraint(row):
        factor, lower, upper = units.rows[row], solved.row_lower[row], solved.row_upper[row]
        if not solved.curvatures[row]:
            slopes = solved.slopes[row]
            shift = slopes @ solved.solution - solved.levels[row]
            limits = factor * (lower + shift), factor * (upper + shift)
            return LinearConstraint(factor * slopes / units.variables, *limits)
        return NonlinearConstraint(
            lambda z: factor * solved.rows(z / units.variables)[row],
            factor * lower,
            factor * upper,
            jac=lambda z: factor * solved.jacobian(z / units.variables)[row] / units.variables,
        )

    result = minimize(
        objective,
        solved.start * units.variables,
        jac=True,
        bounds=Bounds(solved.lower * units.variables, solved.upper * units.variables),
        constraints=[constraint(row) for row in range(solved.count)],
        options=options,
    )
    return units.answer(result.success, result.message, result.x, result.multipliers)


def by_casadi(solved, units, **options):
    """The Hessian is measured."""
    z = casadi.SX.sym("z", solved.size)
    value, rows = solved.expressions(z / units.variables)
    solver = quiet_solver({"x": z, "f": units.objective * value, "g": units.rows * rows}, **options)
    outputs = solver(
        x0=solved.start * units.variables,
        lbx=solved.lower * units.variables,
        ubx=solved.upper * units.variables,
        lbg=solved.row_lower * units.rows,
        ubg=solved.row_upper * units.rows,
    )
    stats = solver.stats()
    return units.answer(
        stats["success"], stats["message"], entries(outputs["x"]), entries(outputs["lam_g"])
    )
