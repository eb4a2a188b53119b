"""Nonconvex models on which a first attempt often fails."""

import casadi
import numpy as np

from support.constrained import INF, Nlp


def turning_points(size):
    """ARTIF of the CUTEst collection: equations whose Jacobian turns singular again and again."""

    def model(x):
        padded, frequencies = casadi.vertcat(0, x, 0), np.arange(1, size + 1) % 100
        neighbours = padded[:-2] + x + padded[2:]
        return 0, [casadi.atan(casadi.sin(frequencies * x)) - neighbours / 20]

    return Nlp(model, np.ones(size))


def junction(size):
    """After SEMICON1: the potential across a semiconductor, with steep exponentials."""
    squared_step, voltage = (1e-4 / (size + 1)) ** 2, 700
    acceptors, donors = 1e12 * squared_step, 1e13 * squared_step
    doping = np.where(np.arange(size) < int(0.9 * size), acceptors, -donors)

    def model(u):
        padded = casadi.vertcat(0, u, voltage)
        charge = acceptors * casadi.exp(-40 * u) - donors * casadi.exp(40 * (u - voltage))
        return 0, [padded[:-2] - 2 * u + padded[2:] + charge - doping]

    return Nlp(model, np.zeros(size), bounds=(-5, voltage + 5))


def cubic_system(seed):
    """Two or three cubic equations with a planted root, from a start behind a fold."""
    random = np.random.default_rng(seed)
    size = random.integers(2, 4)
    root, linear = random.uniform(-3, 3, size), random.normal(size=(size, size)) - 3 * np.eye(size)
    return Nlp(lambda x: (0, [x**3 - root**3 + linear @ (x - root)]), random.uniform(-3, 3, size))


def shallow_dome(seed):
    """It starts on top, where a barrier also has its centre. Returns it with its least value.

    That is at the corners, since the dome falls faster than the constraint costs.
    """
    random = np.random.default_rng(seed)
    size, depth = int(random.integers(2, 5)), 10 ** random.uniform(-4, -1)
    weights = depth * random.uniform(0.5, 2, size)[1:]

    def model(x):
        objective = (x[0] - 2) ** 2 - casadi.dot(weights, x[1:] ** 2)
        return objective, [x[0] + depth / 10 * casadi.sumsqr(x[1:])]

    nlp = Nlp(model, np.zeros(size), (-INF, 1), (-1, [5] + [1] * (size - 1)))
    return nlp, (1 + depth / 10 * (size - 1)) ** 2 - weights.sum()


def quadrics(seed):
    """A linear objective on indefinite quadratic equations, which meet inside the box."""
    random = np.random.default_rng(seed)
    size = random.integers(3, 6)
    count, inside = random.integers(2, size), random.uniform(0, 3, size)
    forms = random.normal(size=(count, size, size)) * (random.random((count, size, size)) < 0.4)
    slopes, cost = random.normal(size=(count, size)), random.normal(size=size)
    levels = forms @ inside @ inside + slopes @ inside

    def model(x):
        curved = casadi.vertcat(*(casadi.dot(x, form @ x) for form in forms))
        return casadi.dot(cost, x), [curved + slopes @ x - levels]

    return Nlp(model, random.uniform(0, 10, size), bounds=(0, 10))
