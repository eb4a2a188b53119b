"""Trust-region steps against their optimality conditions, and the control of the radius."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from regqn_backend.controls.radius import DoublingControl, RadiusControl
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import descend
from regqn_backend.methods import METHODS, build_strategy
from regqn_backend.steps import eigen
from regqn_backend.steps.trust_subproblem import solve_in_ball
from regqn_backend.warm_start import WarmStart
from support import dense
from support.dense import make_setup, point_with, promising

TRUST_REGIONS = [name for name in METHODS if name.startswith("tr-")]
RADII = [1e-3, 0.1, 0.7, 1e3]


def assert_optimal_in_ball(matrix, gradient, step, radius, accuracy=0.1):
    """Conditions (3)."""
    length = np.linalg.norm(step)
    shift = -(matrix @ step + gradient) @ step / length**2
    assert_allclose(matrix @ step + shift * step, -gradient, atol=1e-7 * max(1, radius))
    assert shift >= max(0, -np.linalg.eigvalsh(matrix)[0]) - 1e-7
    assert length <= (1 + accuracy + 1e-9) * radius
    assert shift < 1e-7 or length >= (1 - 1e-7) * radius


@pytest.mark.parametrize("radius", RADII)
@pytest.mark.parametrize(
    ("eigenvalues", "gradient"),
    [
        ([1, 4, 9], [1, -1, 2]),
        ([-3, 0, 2], [1, 1, 1]),
        ([0, 1, 2], [0, 1, 1]),  # singular
        ([-2, 1, 3], [0, 1, 1]),  # the hard case
        ([-2, -2, 3], [0, 0, 1]),
        ([-2, 1, 3], [1e-18, 1, 1]),  # nearly so
        ([-2, 1, 3], [0, 0, 0]),
    ],
)
def test_the_diagonal_subproblem(eigenvalues, gradient, radius):
    eigenvalues, gradient = np.array([eigenvalues, gradient], float)
    step = solve_in_ball(eigenvalues, gradient, radius, accuracy=1e-10)
    assert_optimal_in_ball(np.diag(eigenvalues), gradient, step, radius, accuracy=1e-10)


class Case:
    """A method's step, with the dense matrix of its pairs."""

    def __init__(self, method, update="bfgs", span=12):
        random = np.random.default_rng(span)
        plane = np.linalg.qr(random.normal(size=(12, span)))[0]
        small = dense.random_pairs(random, span, 3, convex=update == "bfgs")
        pairs = np.array([(plane @ s, plane @ y) for s, y in small])
        options = {} if update == "bfgs" else {"update": update}
        self.step = build_strategy(make_setup(12, method, **options)).step
        self.step.restore(WarmStart(pairs[:, 0], pairs[:, 1]))
        self.matrix = dense.updated(dense.UPDATES[update], self.step.gamma, pairs)
        self.gradient = random.normal(size=12)
        self.span = np.linalg.svd(self.step.pairs.vectors)[2][: min(span, 6)].T

    def solve(self, radius):
        self.step.prepare(point_with(self.gradient))
        self.proposal = self.step.compute(radius)
        step = self.proposal.step
        decrease = -self.gradient @ step - step @ self.matrix @ step / 2
        assert self.proposal.predicted == pytest.approx(decrease, rel=1e-7)
        return step


@pytest.mark.parametrize("radius", RADII)
@pytest.mark.parametrize("span", [12, 2])
@pytest.mark.parametrize(
    ("method", "update"), [("tr-bwx-ms", "bfgs")] + [("tr-eig-ms", name) for name in dense.UPDATES]
)
def test_euclidean_steps(method, update, span, radius):
    case = Case(method, update, span)
    assert_optimal_in_ball(case.matrix, case.gradient, case.solve(radius), radius)


@pytest.mark.parametrize("update", ["sr1", "psb"])
def test_the_hard_case_follows_negative_curvature(update):
    case = Case("tr-eig-ms", update)
    eigenvalues, vectors = np.linalg.eigh(case.matrix)
    assert eigenvalues[0] < 0
    case.gradient -= (case.gradient @ vectors[:, 0]) * vectors[:, 0]
    step = case.solve(100.0)
    assert_optimal_in_ball(case.matrix, case.gradient, step, 100.0)
    assert abs(step @ vectors[:, 0]) > 90


@pytest.mark.parametrize("radius", RADII[:-1])
@pytest.mark.parametrize("span", [12, 2])
@pytest.mark.parametrize("update", dense.UPDATES)
@pytest.mark.parametrize("method", ["tr-eig-inf2", "tr-eig-ms22"])
def test_shape_changing_steps(method, update, span, radius):
    case = Case(method, update, span)
    step = case.solve(radius)
    eigenvalues, rotation = np.linalg.eigh(case.span.T @ case.matrix @ case.span)
    vectors = case.span @ rotation
    parallel, gradient = step @ vectors, case.gradient @ vectors
    rest, rest_gradient = step - vectors @ parallel, case.gradient - vectors @ gradient
    factor = min(1 / case.step.gamma, radius / np.linalg.norm(rest_gradient))
    assert_allclose(rest, -factor * rest_gradient, atol=1e-9)
    if method == "tr-eig-ms22":
        assert_optimal_in_ball(np.diag(eigenvalues), gradient, parallel, radius)
        extent = max(np.linalg.norm(parallel), np.linalg.norm(rest))
        assert case.proposal.region_norm in (None, pytest.approx(extent))
        return
    # The eigenvectors of a repeated eigenvalue, and so the cube, are not unique.
    for index in np.flatnonzero(np.abs(eigenvalues - case.step.gamma) > 1e-6):
        line = np.linspace(-radius, radius, 2001)
        best = line[np.argmin(line * (gradient[index] + eigenvalues[index] * line / 2))]
        assert parallel[index] == pytest.approx(best, abs=1e-3 * radius)


@pytest.mark.parametrize("share", [0.1, 0.6, 0.8, 0.85, 0.9, 0.99])
def test_the_double_dogleg_path(share):
    case = Case("tr-dogleg")
    gradient, newton = case.gradient, -np.linalg.solve(case.matrix, case.gradient)
    squared, curvature = gradient @ gradient, gradient @ case.matrix @ gradient
    knot = 0.2 + 0.8 * squared**2 / (curvature * -(gradient @ newton))
    corners = np.array([0 * newton, -squared / curvature * gradient, knot * newton, newton])
    lengths = np.linalg.norm(corners, axis=1)
    for leg in range(3):
        expected = corners[leg] + share * (corners[leg + 1] - corners[leg])
        assert lengths[leg] < np.linalg.norm(expected) < lengths[leg + 1]
        assert_allclose(case.solve(np.linalg.norm(expected)), expected, atol=1e-10)


def test_the_line_step_is_cut_at_the_radius():
    case = Case("tr-line")
    newton = -np.linalg.solve(case.matrix, case.gradient)
    assert_allclose(case.solve(0.3 * np.linalg.norm(newton)), 0.3 * newton)


@pytest.mark.parametrize("method", TRUST_REGIONS)
def test_a_quasi_newton_step_that_fits_needs_no_eigenvalues(method, monkeypatch):
    monkeypatch.delattr(eigen, "decompose")
    case = Case(method)
    newton = -np.linalg.solve(case.matrix, case.gradient)
    assert_allclose(case.solve(1.001 * np.linalg.norm(newton)), newton)


@pytest.mark.parametrize(
    ("change", "length", "accepted", "radius"),
    [
        (np.nan, 1.0, False, 0.25),
        (0.1, 0.2, False, 0.1),
        (-0.1, 1.0, True, 0.25),
        (-0.5, 1.0, True, 1.0),
        (-0.8, 0.7, True, 1.0),
        (-0.8, 0.9, True, 2.0),
        (5e-9, 1.0, True, 2.0),  # the rounding rule (64)
    ],
)
def test_the_radius(change, length, accepted, radius):
    options = make_setup(1, "tr-line").options
    control = RadiusControl(options, DoublingControl(options))
    control.begin(point_with(value=1e3))
    assert control.accepts(point_with(value=1e3 + change), promising(1.0, length)) == accepted
    assert control.parameter == radius


@pytest.mark.parametrize(("centre", "distance", "trials"), [(9, 8, 5), (1, 1, 2), (0.1, 0.125, 4)])
def test_the_opening_doubles_or_halves(centre, distance, trials):
    class Parabola:
        values = gradients = 0

        def evaluate(self, x):
            self.values += 1
            return Point(x, (x[0] - centre) ** 2, lambda: self.gradient(x))

        def gradient(self, x):
            self.gradients += 1
            return 2 * (x - centre)

    parabola = Parabola()
    start = point_with([-2.0 * centre], centre**2)
    move = next(descend(build_strategy(make_setup(1, "tr-line")), parabola, start))
    assert (move.point.x[0], parabola.values, parabola.gradients) == (distance, trials, 1)
