"""Quasi-Newton updates on full matrices, as in the textbooks: oracles for the limited forms."""

import numpy as np

from regqn_backend.curvature.pairs import PairStore
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Proposal, Setup
from regqn_backend.methods.settings import resolve_options


def bfgs(matrix, s, y):
    image = matrix @ s
    return matrix - np.outer(image, image) / (s @ image) + np.outer(y, y) / (s @ y)


def sr1(matrix, s, y):
    residual = y - matrix @ s
    return matrix + np.outer(residual, residual) / (residual @ s)


def psb(matrix, s, y):
    residual, dual = y - matrix @ s, s / (s @ s)
    half = np.outer(residual - (residual @ s) * dual / 2, dual)
    return matrix + half + half.T


UPDATES = {"bfgs": bfgs, "sr1": sr1, "psb": psb}


def updated(update, gamma, pairs):
    matrix = gamma * np.eye(len(pairs[0][0]))
    for s, y in pairs:
        matrix = update(matrix, s, y)
    return matrix


def broyden_inverse(inverse, s, y, psi):
    """Buhmann and Siegel's (1.3)."""
    left = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    weight = y @ inverse @ y
    twist = inverse @ y / weight - s / (s @ y)
    bfgs_inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    return bfgs_inverse - psi * weight * np.outer(twist, twist)


def random_pairs(random, size, count, convex=True):
    """Pairs of very different lengths, each from a Hessian of its own."""
    steps = random.normal(size=(count, size)) * 10 ** random.uniform(-3, 3, (count, 1))
    return [(s, s * random.uniform(0.5 if convex else -6, 5, size)) for s in steps]


def stored(pairs, capacity):
    store = PairStore(len(pairs[0][0]), capacity)
    for s, y in pairs:
        store.add(s, y, np.linalg.norm(s))
    return store


def spy_on(monkeypatch, owner, *names):
    """A list that gains a method's name at each call."""
    calls = []

    def spy(name):
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *given: calls.append(name) or original(*given))

    for name in names:
        spy(name)
    return calls


def make_setup(size, method, lower=None, upper=None, **options):
    options = resolve_options({"method": method, **options})
    return Setup(size, options, None, Box(size, lower, upper))


def point_with(gradient=(0.0,), value=0.0):
    return Point(np.zeros(len(gradient)), value, np.array(gradient, float))


def promising(predicted, length=1.0):
    """A proposal in one variable, for a control."""
    step = np.array([length])
    return Proposal(step, step, length, -predicted, predicted, predicted)


class Valley:
    """A smooth convex function that is far from quadratic."""

    def __init__(self, size, seed=0, condition=30.0):
        random = np.random.default_rng(seed)
        basis = np.linalg.qr(random.normal(size=(size, size)))[0]
        self.hessian = basis * np.geomspace(1, condition, size) @ basis.T
        self.start = 2 * random.normal(size=size)

    def value(self, x):
        return x @ self.hessian @ x / 2 + (x**4).sum() / 4

    def gradient(self, x):
        return self.hessian @ x + x**3

    def evaluate(self, x):
        return Point(x, float(self.value(x)), self.gradient(x))
