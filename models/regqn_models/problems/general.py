"""Other unconstrained problems, most of them nonconvex. Names and starts are those of CUTEst."""

import numpy as np
from scipy.optimize import brentq

from regqn_models.algebra import Algebra, Terms
from regqn_models.problem import Problem


def _window_sums(x: Terms, width: int, count: int) -> Terms:
    """xᵢ + … + xᵢ₊width₋₁ for the first `count` values of i."""
    return sum(x[offset : offset + count] for offset in range(width))


def _engvall(x: Terms, partner: Terms, op: Algebra) -> Terms:
    return op.sum((x**2 + partner**2) ** 2 - 4 * x + 3)


def arwhead(n: int) -> Problem:
    """Σ (xᵢ² + xₙ²)² − 4xᵢ + 3, with an arrowhead Hessian."""
    minimizer = np.r_[np.ones(n - 1), 0.0]
    return Problem(
        np.ones(n), lambda x, op: _engvall(x[:-1], x[-1:], op), optimum=0.0, minimizer=minimizer
    )


def bdqrtic(n: int) -> Problem:
    """A quartic whose Hessian is a band with a full last row."""

    def objective(x: Terms, op: Algebra) -> Terms:
        squares = x**2
        band = sum((k + 1) * squares[k : n - 4 + k] for k in range(4)) + 5 * squares[-1:]
        return op.sum((3 - 4 * x[:-4]) ** 2 + band**2)

    return Problem(np.ones(n), objective)


def cosine(n: int) -> Problem:
    """Σ cos(xᵢ² − xᵢ₊₁/2)."""
    # Every cosine is −1 where all entries solve t² − t/2 = π.
    minimizer = np.full(n, 0.25 + np.sqrt(0.0625 + np.pi))
    return Problem(
        np.ones(n),
        lambda x, op: op.sum(op.cos(x[:-1] ** 2 - x[1:] / 2)),
        optimum=1.0 - n,
        minimizer=minimizer,
    )


def curly(n: int, bandwidth: int) -> Problem:
    """Gould's banded quartic Σ qᵢ⁴ − 20qᵢ² − qᵢ/10, where qᵢ = xᵢ + … + xᵢ₊bandwidth."""

    def quartic(q: Terms) -> Terms:
        return q**4 - 20 * q**2 - 0.1 * q

    def objective(x: Terms, op: Algebra) -> Terms:
        return op.sum(quartic(_window_sums(op.join(x, np.zeros(bandwidth)), bandwidth + 1, n)))

    # The map from x to q is invertible, so each qᵢ can sit in the quartic's deeper well.
    well = np.roots([4, 0, -40, -0.1]).real.max()
    minimizer = np.zeros(n)
    minimizer[:: -(bandwidth + 1)] = well
    start = 1e-4 * np.arange(1, n + 1) / (n + 1)
    return Problem(start, objective, optimum=float(n * quartic(well)), minimizer=minimizer)


def dixmaan(n: int, coupling: float, exponent: int) -> Problem:
    """The family of Dixon and Maany; `exponent` sets the conditioning. n is a multiple of 3."""
    third = n // 3
    n = 3 * third
    weights = (np.arange(1, n + 1) / n) ** exponent

    def objective(x: Terms, op: Algebra) -> Terms:
        neighbours = op.sum(x[:-1] ** 2 * (x[1:] + x[1:] ** 2) ** 2)
        distant = op.sum(x[:-third] ** 2 * x[third:] ** 4)
        opposite = op.sum(x[:third] * x[-third:] * weights[:third])
        return 1 + op.sum(x**2 * weights) + coupling * (neighbours + distant + opposite)

    return Problem(np.full(n, 2.0), objective, optimum=1.0, minimizer=np.zeros(n))


def engval1(n: int) -> Problem:
    """Engvall's function as a chain: Σ (xᵢ² + xᵢ₊₁²)² − 4xᵢ + 3."""
    return Problem(np.full(n, 2.0), lambda x, op: _engvall(x[:-1], x[1:], op))


def genhumps(n: int) -> Problem:
    """A shallow bowl covered in humps, from a start far away."""

    def objective(x: Terms, op: Algebra) -> Terms:
        humps, bowl = op.sin(20 * x) ** 2, 0.05 * x**2
        return op.sum(humps[:-1] * humps[1:] + bowl[:-1] + bowl[1:])

    start = np.r_[-506.0, np.full(n - 1, -506.2)]
    return Problem(start, objective, optimum=0.0, minimizer=np.zeros(n))


def indefm(n: int) -> Problem:
    """Σ 100 sin(xᵢ/100) + Σ cos(2xᵢ − x₁ − xₙ)/2, with an indefinite Hessian at the start."""

    def objective(x: Terms, op: Algebra) -> Terms:
        ripples = op.cos(2 * x[1:-1] - x[-1:] - x[:1])
        return 100 * op.sum(op.sin(x / 100)) + 0.5 * op.sum(ripples)

    return Problem(np.arange(1, n + 1) / (n + 1), objective)


def ncb20(n: int) -> Problem:
    """Toint's band of width 20 with frequent negative curvature. n counts 10 extra variables."""
    main = n - 10
    count = main - 20

    def objective(variables: Terms, op: Algebra) -> Terms:
        x, y = variables[:main], variables[main:]
        bumps = _window_sums(x / (1 + x**2), 20, count)
        band = bumps**2 * (10 / np.arange(1, count + 1)) - 0.2 * _window_sums(x, 20, count)
        extra = 1e-4 * op.sum(x[:10] * x[10:20] * y + 2 * y**2)
        return 2 * (main + 1) + op.sum(band) + op.sum(x**4) + extra

    return Problem(np.r_[np.zeros(main), np.ones(10)], objective)


def noncvxu2(n: int) -> Problem:
    """Σ vᵢ² + 4 cos vᵢ, where vᵢ adds xᵢ to two variables far from it."""
    i = np.arange(1, n + 1)
    second, third = (3 * i - 2) % n, (7 * i - 3) % n

    def objective(x: Terms, op: Algebra) -> Terms:
        v = x + x[second] + x[third]
        return op.sum(v**2 + 4 * op.cos(v))

    well = brentq(lambda v: v - 2 * np.sin(v), 1, 3)
    optimum = float(n * (well**2 + 4 * np.cos(well)))
    return Problem(i.astype(float), objective, optimum=optimum, minimizer=np.full(n, well / 3))


def schmvett(n: int) -> Problem:
    """The chained function of Schmidt and Vetters."""

    def objective(x: Terms, op: Algebra) -> Terms:
        a, b, c = x[:-2], x[1:-1], x[2:]
        peak = op.exp(-(((a + c) / b - 2) ** 2))
        return -op.sum(1 / (1 + (a - b) ** 2) + op.sin((np.pi * b + c) / 2) + peak)

    minimizer = np.full(n, np.pi / (np.pi + 1))
    return Problem(np.full(n, 0.5), objective, optimum=-3.0 * (n - 2), minimizer=minimizer)


def tointgss(n: int) -> Problem:
    """Toint's Gaussian function."""

    def objective(x: Terms, op: Algebra) -> Terms:
        gap, square = x[:-2] - x[1:-1], x[2:] ** 2
        return op.sum((10 / (n - 2) + square) * (2 - op.exp(-(gap**2) / (0.1 + square))))

    return Problem(np.full(n, 3.0), objective, optimum=10.0, minimizer=np.zeros(n))
