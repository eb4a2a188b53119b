"""Problems with general constraints."""

from dataclasses import replace

import numpy as np
from scipy.optimize import isotonic_regression

from regqn_backend.problem import Vector
from regqn_models.algebra import Algebra, Terms
from regqn_models.problem import Problem, Rows
from regqn_models.problems.least_squares import fletchcr


def chain(n: int) -> Problem:
    """A chain of length 4 that hangs between heights 1 and 3, a unit apart: its node heights."""
    t = np.linspace(0, 1, n)

    def links(x: Terms, op: Algebra) -> Terms:
        return op.sqrt((x[1:] - x[:-1]) ** 2 + 1 / (n - 1) ** 2)

    def energy(x: Terms, op: Algebra) -> Terms:
        return op.sum(links(x, op) * (x[1:] + x[:-1])) / 2

    length = Rows(lambda x, op: op.join(op.sum(links(x, op))), 1, 4.0, 4.0)
    return Problem(1 - 2 * t + 4 * t**2, energy, *_fixing(n, {0: 1.0, n - 1: 3.0}), length)


def hager1(n: int) -> Problem:
    """Hager's control problem: minimize (y(1)² + ∫u²)/2 with y′ = y + u, y(0) = 1. n is odd."""
    steps = (n - 1) // 2
    n = 2 * steps + 1

    def cost(x: Terms, op: Algebra) -> Terms:
        return (x[steps] ** 2 + op.sum(x[steps + 1 :] ** 2) / steps) / 2

    def dynamics(x: Terms, _: Algebra) -> Terms:
        y, u = x[: steps + 1], x[steps + 1 :]
        return (steps - 0.5) * y[1:] - (steps + 0.5) * y[:-1] - u

    # y(1) is growth^steps plus gains·u, which leaves a least-squares problem of rank one.
    growth = (steps + 0.5) / (steps - 0.5)
    gains = growth ** np.arange(steps) / (steps - 0.5)
    optimum = float(growth ** (2 * steps) / (1 + steps * gains @ gains) / 2)
    start = np.r_[1.0, np.zeros(n - 1)]
    return Problem(start, cost, *_fixing(n, {0: 1.0}), Rows(dynamics, steps), optimum)


def isotonic(n: int) -> Problem:
    """The nondecreasing sequence nearest to a rising curve with a ripple: n − 1 inequalities."""
    data = np.sqrt(np.linspace(0, 1, n)) + 0.1 * np.sin(np.arange(n))
    minimizer = isotonic_regression(data).x
    return Problem(
        np.zeros(n),
        lambda x, op: op.sum((x - data) ** 2) / 2,
        rows=Rows(lambda x, _: x[1:] - x[:-1], n - 1, upper=np.inf),
        optimum=float(np.sum((minimizer - data) ** 2) / 2),
        minimizer=minimizer,
    )


def lukvle1(n: int) -> Problem:
    """The chained Rosenbrock function under the trigonometric equations of Lukšan and Vlček."""

    def equations(x: Terms, op: Algebra) -> Terms:
        a, b, c = x[:-2], x[1:-1], x[2:]
        return 3 * b**3 + 4 * b + 2 * c - 8 + op.sin(b - c) * op.sin(b + c) - a * op.exp(a - b)

    return replace(fletchcr(n), start=np.resize([-1.2, 1.0], n), rows=Rows(equations, n - 2))


def vanderpol(n: int) -> Problem:
    """Bring a Van der Pol oscillator to rest with a bounded force, by the trapezoidal rule.

    The variables are the positions, velocities and forces at n/3 times in [0, 10].
    """
    nodes = n // 3
    step = 10 / (nodes - 1)

    def split(x: Terms) -> tuple[Terms, Terms, Terms]:
        return x[:nodes], x[nodes : 2 * nodes], x[2 * nodes :]

    def means(values: Terms) -> Terms:
        return (values[1:] + values[:-1]) / 2

    def cost(x: Terms, op: Algebra) -> Terms:
        return step * op.sum(means(sum(part**2 for part in split(x))))

    def dynamics(x: Terms, op: Algebra) -> Terms:
        position, velocity, force = split(x)
        acceleration = (1 - position**2) * velocity - position + force
        rates = (position, velocity), (velocity, acceleration)
        return op.join(*((y[1:] - y[:-1]) / step - means(rate) for y, rate in rates))

    lower, upper = _fixing(3 * nodes, {0: 1.0, nodes: 0.0})
    lower[2 * nodes :], upper[2 * nodes :] = -0.75, 0.75
    start = np.r_[1.0, np.zeros(3 * nodes - 1)]
    return Problem(start, cost, lower, upper, Rows(dynamics, 2 * (nodes - 1)))


def _fixing(n: int, values: dict[int, float]) -> tuple[Vector, Vector]:
    """Bounds that fix the given variables and leave the others free."""
    lower, upper = np.full(n, -np.inf), np.full(n, np.inf)
    for index, value in values.items():
        lower[index] = upper[index] = value
    return lower, upper
