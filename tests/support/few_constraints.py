"""Black boxes of a few hundred variables with a few linear constraints."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from regqn import minimize

KINDS = "fit", "chain", "linear", "entropy", "valleys", "scaled"


class Job(NamedTuple):
    both: object
    start: np.ndarray
    bounds: Bounds
    rows: LinearConstraint

    def solve(self, method="auto", callback=None, **options):
        arguments = self.bounds, self.rows, None, callback, options
        return minimize(self.both, self.start, (), method, True, *arguments)

    def kkt_error(self, result):
        """Of all optimality conditions, from the problem's own data."""
        x, rows, gradient = result.x, self.rows, self.both(result.x)[1]
        gradient = gradient + result.multipliers @ rows.A
        values = rows.A @ x
        errors = (
            x - np.clip(x - gradient, self.bounds.lb, self.bounds.ub),
            values - np.clip(values + result.multipliers, rows.lb, rows.ub),
            gradient + result.bound_multipliers,
        )
        return np.abs(np.concatenate(errors)).max()


def objective(kind, size, random):
    target = np.sin(np.linspace(0, 9, size)) + random.normal(0, 0.2, size)
    design = random.normal(size=(size // 2, size)) / size**0.5
    weights = 10 ** random.uniform(-2, 2, size)

    def fit(x):
        errors = design @ x - target[::2]
        return errors @ errors / 2 + x @ x / 200, errors @ design + x / 100

    def chain(x):
        rises, errors = np.diff(x), x - target
        gradient = errors - 100 * np.diff(rises, prepend=0, append=0)
        return 50 * rises @ rises + errors @ errors / 2, gradient

    def valleys(x):
        first, gaps = x[::2], x[1::2] - x[::2] ** 2
        gradient = np.stack([2 * (first - 1) - 400 * first * gaps, 200 * gaps], axis=1)
        return 100 * gaps @ gaps + np.sum((first - 1) ** 2), gradient.ravel()

    return {
        "fit": fit,
        "chain": chain,
        "linear": lambda x: (target @ x, target),
        "entropy": lambda x: (x @ (np.log(x) + 4 * target), np.log(x) + 1 + 4 * target),
        "valleys": valleys,
        "scaled": lambda x: (weights @ np.cosh(x - target), weights * np.sinh(x - target)),
    }[kind]


def draw(kind, count, seed=0, size=240):
    """Equalities, inequalities and ranges in uneven units, of which the fifth is dependent."""
    random = np.random.default_rng(seed)
    both, matrix = objective(kind, size, random), random.normal(size=(count, size))
    matrix[0] = 1
    matrix[4:5] = matrix[:2].sum(axis=0)
    matrix *= 10 ** random.uniform(-2, 1, (count, 1))
    centres, widths = matrix @ random.uniform(0.2, 0.8, size), 3e-3 * np.abs(matrix).sum(axis=1)
    below, above = np.resize([[0, 0], [np.inf, 1], [1, 1], [1, np.inf]], (count, 2)).T * widths
    rows = LinearConstraint(matrix, centres - below, centres + above)
    return Job(both, np.full(size, 0.3), Bounds(1e-12, 1), rows)
