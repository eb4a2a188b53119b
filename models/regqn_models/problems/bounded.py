"""Problems with bounds on the variables. The names and starts are those of CUTEst."""

import math

import numpy as np

from regqn_backend.problem import Vector
from regqn_models.algebra import Algebra, Formula, Terms
from regqn_models.problem import Problem
from regqn_models.problems.least_squares import rosenbrock_chain


def biggsb1(n: int) -> Problem:
    """A tridiagonal quadratic of Bartholomew-Biggs. Most active bounds have zero multipliers."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return (x[0] - 1) ** 2 + op.sum((x[1:] - x[:-1]) ** 2) + (1 - x[-1]) ** 2

    lower, upper = np.r_[np.zeros(n - 1), -np.inf], np.r_[np.full(n - 1, 0.9), np.inf]
    minimizer = np.r_[np.full(n - 1, 0.9), 0.95]
    return Problem(np.zeros(n), objective, lower, upper, optimum=0.015, minimizer=minimizer)


def genroseb(n: int) -> Problem:
    """The generalized Rosenbrock function in a box that excludes its start and its valley's end."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return 1 + rosenbrock_chain(x, op) + op.sum((x[1:] - 1) ** 2)

    return Problem(np.arange(1, n + 1) / (n + 1), objective, 0.2, 0.5)


def mccormck(n: int) -> Problem:
    """McCormick's function as a chain."""

    def objective(x: Terms, op: Algebra) -> Terms:
        a, b = x[:-1], x[1:]
        return op.sum(1 - 1.5 * a + 2.5 * b + (a - b) ** 2 + op.sin(a + b))

    return Problem(np.zeros(n), objective, -1.5, 3.0)


def nonscomp(n: int) -> Problem:
    """A Rosenbrock chain whose solution lies on bounds, without strict complementarity."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return (x[0] - 1) ** 2 + rosenbrock_chain(x, op) / 25

    lower = np.resize([1.0, -100.0], n)
    return Problem(np.full(n, 3.0), objective, lower, 100.0, optimum=0.0, minimizer=np.ones(n))


def obstclae(n: int) -> Problem:
    """A loaded membrane over an obstacle, by Dembo and Tulowitzki. n is a square."""
    side = math.isqrt(n)
    row, column = _grid(side)
    inside = (_distance_to_edge(side) > 0).astype(float)
    lower = inside * np.sin(3.2 * column) * np.sin(3.3 * row)
    return Problem(inside, _membrane_energy(side, load=1.0), lower, 2000.0 * inside)


def torsion1(n: int) -> Problem:
    """Elastic-plastic torsion of a square bar, by Moré and Toraldo. n is a square."""
    side = math.isqrt(n)
    distance = _distance_to_edge(side)
    return Problem(distance.copy(), _membrane_energy(side, load=5.0), -distance, distance)


def _grid(side: int) -> Vector:
    """The two coordinates of each node of a grid on the unit square."""
    return np.indices((side, side)).reshape(2, -1) / (side - 1)


def _distance_to_edge(side: int) -> Vector:
    coordinates = _grid(side)
    return np.minimum(coordinates, 1 - coordinates).min(axis=0)


def _membrane_energy(side: int, load: float) -> Formula:
    """∫ |∇x|²/2 − load·x over the unit square, by differences around each inner node."""
    inner = np.flatnonzero(_distance_to_edge(side) > 0)

    def energy(x: Terms, op: Algebra) -> Terms:
        strain = sum((x[inner + shift] - x[inner]) ** 2 for shift in (1, -1, side, -side))
        return op.sum(strain / 4 - load / (side - 1) ** 2 * x[inner])

    return energy
