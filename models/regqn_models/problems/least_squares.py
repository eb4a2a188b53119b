"""Unconstrained sums of even powers. The names and starts are those of CUTEst."""

import numpy as np

from regqn_models.algebra import Algebra, Terms
from regqn_models.problem import Problem


def rosenbrock_chain(x: Terms, op: Algebra) -> Terms:
    """Σ 100(xᵢ₊₁ − xᵢ²)², the curved valley that several problems share."""
    return 100 * op.sum((x[1:] - x[:-1] ** 2) ** 2)


def broydn3dls(n: int) -> Problem:
    """Broyden's tridiagonal equations as least squares."""

    def objective(x: Terms, op: Algebra) -> Terms:
        padded = op.join(0, x, 0)
        return op.sum(((3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1) ** 2)

    return Problem(np.full(n, -1.0), objective, optimum=0.0)


def cragglvy(n: int) -> Problem:
    """The chained function of Cragg and Levy. n is even."""
    n -= n % 2

    def objective(x: Terms, op: Algebra) -> Terms:
        a, b, c, d = x[0:-2:2], x[1:-2:2], x[2::2], x[3::2]
        steep = (op.exp(a) - b) ** 4 + 100 * (b - c) ** 6 + (op.tan(c - d) + c - d) ** 4
        return op.sum(steep + a**8 + (d - 1) ** 2)

    return Problem(np.r_[1.0, np.full(n - 1, 2.0)], objective)


def dixon3dq(n: int) -> Problem:
    """Dixon's tridiagonal quadratic, whose condition number grows as n²."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return (x[0] - 1) ** 2 + op.sum((x[1:-1] - x[2:]) ** 2) + (x[-1] - 1) ** 2

    return Problem(np.full(n, -1.0), objective, optimum=0.0, minimizer=np.ones(n))


def dqrtic(n: int) -> Problem:
    """Σ (xᵢ − i)⁴, whose Hessian vanishes at the solution."""
    target = np.arange(1.0, n + 1)
    return Problem(
        np.full(n, 2.0), lambda x, op: op.sum((x - target) ** 4), optimum=0.0, minimizer=target
    )


def edensch(n: int) -> Problem:
    """The extended function of Dennis and Schnabel."""

    def objective(x: Terms, op: Algebra) -> Terms:
        shifted, following = x[:-1] - 2, x[1:]
        return 16 + op.sum(shifted**4 + (shifted * following) ** 2 + (following + 1) ** 2)

    return Problem(np.full(n, 8.0), objective)


def extrosnb(n: int) -> Problem:
    """A Rosenbrock chain that only its first variable anchors."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return (x[0] - 1) ** 2 + rosenbrock_chain(x, op)

    return Problem(np.full(n, -1.0), objective, optimum=0.0, minimizer=np.ones(n))


def fletchcr(n: int) -> Problem:
    """Fletcher's chained Rosenbrock function."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return rosenbrock_chain(x, op) + op.sum((x[:-1] - 1) ** 2)

    return Problem(np.zeros(n), objective, optimum=0.0, minimizer=np.ones(n))


def freuroth(n: int) -> Problem:
    """The chained function of Freudenstein and Roth."""

    def objective(x: Terms, op: Algebra) -> Terms:
        a, b = x[:-1], x[1:]
        first = a - 13 + ((5 - b) * b - 2) * b
        second = a - 29 + ((1 + b) * b - 14) * b
        return op.sum(first**2 + second**2)

    return Problem(np.r_[0.5, -2.0, np.zeros(n - 2)], objective)


def liarwhd(n: int) -> Problem:
    """Σ 4(xᵢ² − x₁)² + (xᵢ − 1)², with an arrowhead Hessian."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return op.sum(4 * (x**2 - x[:1]) ** 2 + (x - 1) ** 2)

    return Problem(np.full(n, 4.0), objective, optimum=0.0, minimizer=np.ones(n))


def nondquar(n: int) -> Problem:
    """A quartic with a tridiagonal Hessian and a full last row, singular at the solution."""

    def objective(x: Terms, op: Algebra) -> Terms:
        ends = (x[0] - x[1]) ** 2 + (x[-2] - x[-1]) ** 2
        return ends + op.sum((x[:-2] + x[1:-1] + x[-1:]) ** 4)

    return Problem(np.resize([1.0, -1.0], n), objective, optimum=0.0, minimizer=np.zeros(n))


def penalty1(n: int) -> Problem:
    """1e-5 Σ (xᵢ − 1)² + (Σ xᵢ² − 1/4)², with a dense Hessian."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return 1e-5 * op.sum((x - 1) ** 2) + (op.sum(x**2) - 0.25) ** 2

    # At a stationary point all entries equal one root t of 1e-5(t − 1) + 2t(nt² − 1/4).
    t = np.roots([2 * n, 0, 1e-5 - 0.5, -1e-5]).real.max()
    optimum = float(1e-5 * n * (t - 1) ** 2 + (n * t**2 - 0.25) ** 2)
    return Problem(np.arange(1.0, n + 1), objective, optimum=optimum, minimizer=np.full(n, t))


def powellsg(n: int) -> Problem:
    """Powell's singular function, repeated. n is a multiple of 4."""
    n -= n % 4

    def objective(x: Terms, op: Algebra) -> Terms:
        a, b, c, d = (x[k::4] for k in range(4))
        return op.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)

    start = np.resize([3.0, -1.0, 0.0, 1.0], n)
    return Problem(start, objective, optimum=0.0, minimizer=np.zeros(n))


def power(n: int) -> Problem:
    """Oren's power function (Σ i xᵢ²)²."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return op.sum(x**2 * np.arange(1.0, n + 1)) ** 2

    return Problem(np.ones(n), objective, optimum=0.0, minimizer=np.zeros(n))


def tquartic(n: int) -> Problem:
    """(x₁ − 1)² + Σ (x₁² − xᵢ²)²."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return (x[0] - 1) ** 2 + op.sum((x[:1] ** 2 - x[1:] ** 2) ** 2)

    return Problem(np.full(n, 0.1), objective, optimum=0.0, minimizer=np.ones(n))


def tridia(n: int) -> Problem:
    """Shanno's tridiagonal quadratic (x₁ − 1)² + Σ i(2xᵢ − xᵢ₋₁)²."""

    def objective(x: Terms, op: Algebra) -> Terms:
        return (x[0] - 1) ** 2 + op.sum((2 * x[1:] - x[:-1]) ** 2 * np.arange(2.0, n + 1))

    return Problem(np.ones(n), objective, optimum=0.0, minimizer=np.ldexp(1.0, -np.arange(n)))


def woods(n: int) -> Problem:
    """Wood's function, repeated. n is a multiple of 4."""
    n -= n % 4

    def objective(x: Terms, op: Algebra) -> Terms:
        a, b, c, d = (x[k::4] for k in range(4))
        valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
        return op.sum(valleys + 10 * (b + d - 2) ** 2 + 0.1 * (b - d) ** 2)

    return Problem(np.resize([-3.0, -1.0], n), objective, optimum=0.0, minimizer=np.ones(n))
