"""Small LPs and convex QPs with the redundancies of real models, and their true verdicts."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from regqn_backend.problem import Constraints, HessianPattern, Objective, Problem, SecondOrder
from regqn_backend.status import Status
from support.constrained import INF, run

VERDICTS = {0: Status.SOLVED, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}


@dataclass
class Program:
    """Minimize cost·x + |root x|²/2. The data are small integers, so no verdict is a close call."""

    cost: np.ndarray
    root: np.ndarray
    matrix: np.ndarray
    limits: np.ndarray  # a row of lower bounds on matrix x, and one of upper bounds
    bounds: np.ndarray  # likewise on x

    def add_constraint(self, row, lower, upper):
        self.matrix = np.vstack([self.matrix, row])
        self.limits = np.column_stack([self.limits, [lower, upper]])

    def add_variable(self, column, cost=0, root=0):
        """It is not negative."""
        self.matrix = np.column_stack([self.matrix, column])
        self.root = np.column_stack([self.root, np.broadcast_to(root, len(self.root))])
        self.cost = np.append(self.cost, cost)
        self.bounds = np.column_stack([self.bounds, [0, INF]])

    def gradient(self, x):
        return self.cost + self.root @ x @ self.root

    def problem(self):
        size = self.cost.size
        pattern = HessianPattern(*np.triu_indices(size), np.arange(size))
        objective = Objective(lambda x: (self.cost + self.gradient(x)) @ x / 2, self.gradient)
        rows = Constraints(*self.limits, lambda x: self.matrix @ x, jacobian=lambda x: self.matrix)
        curvature = SecondOrder(pattern=lambda colours: pattern)
        return Problem(
            np.zeros(size), objective, *self.bounds, rows, is_symbolic=True, second_order=curvature
        )

    def _simplex(self, cost, limits, bounds, **equalities):
        rows, levels = np.vstack([-self.matrix, self.matrix]), np.append(-limits[0], limits[1])
        finite = np.isfinite(levels)
        return linprog(cost, rows[finite], levels[finite], bounds=bounds.T, **equalities)

    def truth(self):
        """A feasible convex QP is unbounded just if it falls along a ray without curvature."""
        if self._simplex(0 * self.cost, self.limits, self.bounds).status == 2:
            return Status.INFEASIBLE
        cone, box = (np.where(np.isinf(each), each, 0) for each in (self.limits, self.bounds))
        flat = {"A_eq": self.root, "b_eq": np.zeros(len(self.root))}
        ray = self._simplex(self.cost, cone, np.clip(box, -1, 1), **flat)
        return Status.UNBOUNDED if ray.fun < -1e-7 else Status.SOLVED

    def is_minimum(self, x):
        """By convexity, no feasible point near x may be lower in the linearized objective."""
        values, gradient = self.matrix @ x, self.gradient(x)
        if np.abs(x).max() > 1e7 or (np.abs(values - np.clip(values, *self.limits)) > 1e-7).any():
            return False
        lowest = self._simplex(gradient, self.limits, np.clip(self.bounds, x - 10, x + 10))
        return lowest.status == 0 and gradient @ x - lowest.fun <= 1e-4

    def outcome(self):
        """Right, wrong or missing, with the true verdict and the result."""
        truth, result = self.truth(), run(self.problem(), max_iter=1000)
        if result.status not in VERDICTS.values():
            return "missing", truth, result
        is_right = result.status is truth and (
            truth is not Status.SOLVED or self.is_minimum(result.solution.x)
        )
        return "right" if is_right else "wrong", truth, result


def degenerate_program(seed):
    random = np.random.default_rng(seed)
    size, count = random.integers(2, 8), random.integers(1, 7)

    def integers(*shape):
        return random.integers(-4, 5, shape) * (random.random(shape) < 0.65) * 1.0

    def around(centres, shares):
        below, above = random.choice([0, 1, 5, INF], (2, centres.size), p=shares)
        return np.array([centres - below, centres + above])

    inside, matrix = random.integers(0, 4, size) * 1.0, integers(count, size)
    root = integers(random.integers(1, size + 1), size) * (seed % 2)
    limits = around(matrix @ inside, [0.4, 0.1, 0.1, 0.4])
    program = Program(integers(size), root, matrix, limits, around(inside, [0.1, 0.2, 0.3, 0.4]))
    row, other = random.integers(count, size=2)
    level = matrix[row] @ inside

    if random.random() < 0.3:  # repeated
        program.add_constraint(2 * matrix[row], *(2 * limits[:, row]))
    if random.random() < 0.3:  # an equality as two opposed inequalities
        program.add_constraint(matrix[row], level, INF)
        program.add_constraint(-matrix[row], -level, INF)
    if random.random() < 0.3:  # the sum of two others
        program.add_constraint(matrix[row] + matrix[other], *(limits[:, row] + limits[:, other]))
    if random.random() < 0.3:  # no interior: a sum that holds its variables on their bounds
        chosen = random.random(size) < 0.4
        program.bounds[0, chosen] = inside[chosen]
        program.add_constraint(chosen, -INF, chosen @ inside)
    if random.random() < 0.2:  # a contradiction, unless the bounds leave room
        both = matrix[row] + matrix[other]
        program.add_constraint(both, both @ inside + random.choice([0.01, 1, 11]), INF)
    if random.random() < 0.3:  # a free variable, split in two
        column, cost, bend = (
            integers(len(program.matrix)),
            integers(1),
            integers(len(root)) * (seed % 2),
        )
        program.add_variable(column, cost, bend)
        program.add_variable(-column, -cost, -bend)
    if random.random() < 0.3:  # a costless capacity
        program.add_constraint(integers(program.cost.size), -INF, 0)
        program.add_variable(np.append(np.zeros(len(program.matrix) - 1), -1))
    return program
