"""Buhmann and Siegel's methods against dense iterates and their Theorem 1."""

import tracemalloc
from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

from regqn_backend.curvature.gradient_basis import Span
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import descend
from regqn_backend.methods import build_strategy
from regqn_backend.methods.settings import resolve_options
from regqn_backend.problem import Objective, Problem
from regqn_backend.solve import solve
from regqn_backend.status import Status
from support import dense
from support.dense import Valley, make_setup

SPAN_TOL = 0.5  # so large that the test (2.31) often holds


def walk(method, valley, count, **options):
    """Yields g, d, δ and γ of each step, and the method's step."""
    strategy = build_strategy(make_setup(valley.start.size, method, **options))
    point = valley.evaluate(valley.start)
    for move in islice(descend(strategy, valley, point), count):
        step, change = move.point.x - point.x, move.point.gradient - point.gradient
        yield point.gradient, step / move.parameter, step, change, strategy.step
        point = move.point


@pytest.mark.parametrize("psi", [0.0, 0.5, 1.0, -2.0, 1.05])
@pytest.mark.parametrize("size", [4, 30])
def test_broyden_makes_the_dense_iterates(psi, size):
    inverse = None
    for gradient, direction, s, y, _ in walk("broyden", Valley(size), 18, psi=psi, span_tol=0):
        if inverse is None:
            inverse = np.eye(size) * (s @ s) / (s @ y)
        else:
            assert_allclose(direction, -inverse @ gradient, atol=1e-6 * np.linalg.norm(direction))
        inverse = dense.broyden_inverse(inverse, s, y, psi)


class ExplicitBasis:
    """Algorithms 3 to 9 with an orthogonal projector and an n × n matrix."""

    def __init__(self, gradient, memory, scaled, stores_steps):
        self.memory, self.scaled, self.stores_steps = memory, scaled, stores_steps
        self.vectors, self.curvatures, self.is_new = [gradient], [], True

    def projector(self):
        basis = np.linalg.qr(np.transpose(self.vectors))[0]
        return basis @ basis.T

    def advance(self, gradient, s, y):
        old, new_gradient = self.projector(), gradient + y
        if self.stores_steps and self.is_new:
            self.vectors[0] = s
        self.curvatures.append(s @ y / (s @ s))
        scale = np.exp(-np.log(self.curvatures[: None if self.scaled else 1]).mean())
        if len(self.curvatures) == 1:
            self.inverse = scale * old
        outside = new_gradient - old @ new_gradient
        self.is_new = np.linalg.norm(outside) > SPAN_TOL * np.linalg.norm(new_gradient)
        if self.is_new:
            self.vectors.insert(0, new_gradient)
        new = self.projector()
        change = new @ new_gradient - old @ gradient
        self.inverse = dense.broyden_inverse(self.inverse + scale * (new - old), s, change, 0)
        del self.vectors[self.memory :]
        self.inverse = self.projector() @ self.inverse @ self.projector()


@pytest.mark.parametrize(
    ("method", "memory", "scaled", "stores_steps"),
    [
        ("broyden", 99, False, False),
        ("broyden-scaled", 99, True, False),
        ("broyden-limited", 4, False, False),
        ("gcg", 4, False, True),
        ("gcg", 2, False, True),
        ("gcg-scaled", 4, True, True),
        ("gcg-restart", 4, False, True),
    ],
)
def test_the_implicit_basis_matches_an_explicit_one(method, memory, scaled, stores_steps):
    oracle, in_span, restarts = None, 0, 0
    steps = walk(method, Valley(14, condition=300), 30, memory=memory, span_tol=SPAN_TOL)
    for gradient, direction, s, y, _ in steps:
        if oracle is None:
            oracle = ExplicitBasis(gradient, memory, scaled, stores_steps)
            expected = -gradient * np.linalg.norm(direction) / np.linalg.norm(gradient)
        else:
            expected = -oracle.inverse @ gradient
        assert_allclose(direction, expected, atol=1e-6 * np.linalg.norm(direction))
        oracle.advance(gradient, s, y)
        in_span += not oracle.is_new
        if method == "gcg-restart" and not oracle.is_new and len(oracle.curvatures) >= memory:
            oracle, restarts = None, restarts + 1
    assert in_span, "the test (2.31) never held"
    assert restarts or method != "gcg-restart"


@pytest.mark.parametrize("method", ["gcg", "gcg-restart", "gcg-scaled"])
@pytest.mark.parametrize("memory", [2, 3])
def test_quadratic_termination(method, memory):
    """With exact searches, as many steps as the Hessian has distinct eigenvalues."""
    hessian = np.resize([1.0, 2, 5, 9, 14, 20, 31], 50)
    x = np.random.default_rng(0).normal(size=50)
    step, point = (
        build_strategy(make_setup(50, method, memory=memory)).step,
        Point(x, 0, hessian * x),
    )
    for _ in range(7):
        assert np.linalg.norm(point.gradient) > 1e-2
        step.prepare(point)
        unit = step.compute(1.0)
        proposal = step.compute(-unit.slope / (hessian @ unit.step**2))
        trial = Point(proposal.x, 0, hessian * proposal.x)
        step.learn(point, trial, proposal)
        point = trial
    assert np.linalg.norm(point.gradient) < 1e-9


@pytest.mark.parametrize("psi", [1.5, 50.0, 1e9])
def test_a_large_psi_never_makes_the_matrix_indefinite(psi):
    for *_, step in walk("broyden", Valley(10), 25, psi=psi):
        assert np.linalg.eigvalsh(step.span.inverse)[0] > 0


def test_a_step_costs_two_passes_over_at_most_m_vectors(monkeypatch):
    passes = dense.spy_on(monkeypatch, Span, "coordinates", "combine")
    ranks = [step.span.rank for *_, step in walk("gcg", Valley(30), 20, memory=6)]
    assert (len(passes), max(ranks)) == (2 * 20 - 1, 6)


@pytest.mark.parametrize("method", ["broyden", "broyden-scaled"])
def test_storage_grows_with_the_run_and_stops_at_its_limit(method):
    weights = np.geomspace(1, 1e4, 5000)
    objective = Objective(value_and_gradient=lambda x: (weights @ x**2 / 2, weights * x))
    problem = Problem(np.ones(5000), objective)
    result = solve(problem, resolve_options({"method": method, "memory_limit": 1}))
    assert result.status is Status.MEMORY_LIMIT
    assert "25 stored gradients" in result.message
    assert "memory_limit" in result.message
    assert result.solution.objective < weights.sum() / 20

    tracemalloc.start()
    solve(problem, resolve_options({"method": method, "max_iter": 5}))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 50 * weights.nbytes


def test_geometric_scaling_of_lbfgs():
    pairs = []
    for gradient, direction, s, y, _ in walk("lbfgs-geometric", Valley(12), 12, memory=3):
        if pairs:
            gamma = np.exp(np.mean([np.log(s @ y / (s @ s)) for s, y in pairs]))
            matrix = dense.updated(dense.bfgs, gamma, pairs[-3:])
            assert_allclose(matrix @ direction, -gradient, atol=1e-8)
        pairs.append((s, y))
