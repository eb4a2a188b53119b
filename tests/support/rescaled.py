"""Random problems with a known solution, and the same problems in other units."""

from dataclasses import dataclass

import numpy as np

from regqn_backend.problem import Objective, Problem


class SolvedProblem:
    """Strictly convex and not quadratic, built around its solution.

    Some entries of the solution and of the start are 0. With bounds, some are active with a
    multiplier and some are not. To add rows, add Jᵀy at the solution to `pull`.
    """

    def __init__(self, seed, bounded):
        random = self.random = np.random.default_rng(seed)
        size = self.size = int(random.integers(1, 11))
        basis = np.linalg.qr(random.normal(size=(size, size)))[0]
        self.hessian = basis * 10 ** random.uniform(-1, 1, size) @ basis.T
        self.bends = random.normal(size=(size, size)) / size**0.5
        self.offset = random.choice([0, 1, -30])
        self.solution = random.normal(size=size) * (random.random(size) < 0.85)
        side = random.choice([-1, 0, 0, 1], size) * bounded
        has_lower, has_upper = bounded & (random.random((2, size)) < 0.5)
        below, above = random.uniform(0.1, 3, (2, size))
        self.lower = self.solution - np.where(side < 0, 0, np.where(has_lower, below, np.inf))
        self.upper = self.solution + np.where(side > 0, 0, np.where(has_upper, above, np.inf))
        self.pull = side * random.uniform(0.1, 3, size)  # −∇f at the solution
        start = (self.solution + random.normal(size=size)) * (random.random(size) < 0.8)
        self.start = np.clip(start, self.lower, self.upper)

    def value_and_gradient(self, x):
        error = x - self.solution
        bent = self.bends @ error
        root = np.hypot(1, bent)
        value = error @ self.hessian @ error / 2 + np.sum(root - 1) - self.pull @ error
        gradient = self.hessian @ error + self.bends.T @ (bent / root) - self.pull
        return value + self.offset, gradient


@dataclass
class Units:
    """The solver sees `objective` times f, as a function of `variables` times x."""

    objective: float
    variables: np.ndarray

    @classmethod
    def draw(cls, solved):
        return cls(factors(solved.random, 1).item(), factors(solved.random, solved.size))

    def problem(self, solved):
        def value_and_gradient(z):
            value, gradient = solved.value_and_gradient(z / self.variables)
            return self.objective * value, self.objective * gradient / self.variables

        return Problem(
            solved.start * self.variables,
            Objective(value_and_gradient=value_and_gradient),
            solved.lower * self.variables,
            solved.upper * self.variables,
        )

    def error(self, solved, z):
        """The distance from the solution in the first units, where everything is about 1."""
        return np.abs(z / self.variables - solved.solution).max()


def factors(random, size):
    return 10 ** random.uniform(-8, 8, size)
