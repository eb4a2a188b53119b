"""Small objectives with known minimizers, and a recorder of calls."""

import numpy as np

CENTRE = np.array([3.0, -2.0])


def bowl(x):
    return (x[0] - 3) ** 2 + 50 * (x[1] + 2) ** 2


def bowl_gradient(x):
    return np.array([2 * (x[0] - 3), 100 * (x[1] + 2)])


def quietly(function):
    """The function without NumPy's warnings about NaN and infinity."""
    return np.errstate(all="ignore")(function)


class Recorder:
    """A function that keeps the arguments and results of its calls."""

    def __init__(self, function):
        self.function = function
        self.points = []
        self.outputs = []

    def __call__(self, x):
        self.points.append(x.copy())
        self.outputs.append(self.function(x))
        return self.outputs[-1]

    def stayed_within(self, lower, upper):
        points = np.array(self.points)
        return bool((points >= lower).all() and (points <= upper).all())


class ConvexProblem:
    """A random quadratic plus a softplus term, over a box with open, closed and fixed sides."""

    def __init__(self, seed, bounded=True):
        random = np.random.default_rng(seed)
        size = int(random.integers(1, 13))
        basis = np.linalg.qr(random.normal(size=(size, size)))[0]
        self.hessian = basis * 10 ** random.uniform(-1, 2, size) @ basis.T
        self.linear = 5 * random.normal(size=size)
        self.start = 3 * random.normal(size=size)
        corner = random.normal(size=size)
        width = random.choice([0, 1e-9, 1, 1, 4], size)
        self.lower = np.where(bounded & (random.random(size) < 0.7), corner, -np.inf)
        self.upper = np.where(bounded & (random.random(size) < 0.7), corner + width, np.inf)
        self.bounds = list(zip(self.lower, self.upper, strict=True))

    def value(self, x):
        return x @ self.hessian @ x / 2 + self.linear @ x + np.logaddexp(0, x).sum()

    def gradient(self, x):
        return self.hessian @ x + self.linear + (1 + np.tanh(x / 2)) / 2

    def optimality(self, x):
        return np.abs(np.clip(self.gradient(x), x - self.upper, x - self.lower)).max()
