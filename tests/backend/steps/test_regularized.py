"""The regularized methods against dense runs of their papers' algorithms, and on a box."""

from itertools import islice, pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

from regqn_backend.controls.regularization import RegularizationControl
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.loop import Proposal, descend
from regqn_backend.methods import build_strategy
from regqn_backend.steps.active_set import project_proposal
from regqn_backend.warm_start import WarmStart
from support import dense
from support.dense import Valley, make_setup, point_with, promising

START = np.resize([-1.2, 1.0, 0.3], 8)


class Rosenbrock:
    def evaluate(self, x):
        return Point(x, rosen(x), rosen_der(x))


def iterates(method, count, **options):
    strategy, oracle = build_strategy(make_setup(START.size, method, **options)), Rosenbrock()
    moves = descend(strategy, oracle, oracle.evaluate(START))
    return [move.point.x for move in islice(moves, count)]


def pair_between(x, trial):
    return trial - x, rosen_der(trial) - rosen_der(x)


@pytest.mark.parametrize("window", [0, 8])
@pytest.mark.parametrize(
    ("method", "update"),
    [
        ("reg-lbfgs", dense.bfgs),
        ("reg-lbfgs-secant", dense.bfgs),
        ("reg-lsr1", dense.sr1),
        ("reg-lpsb", dense.psb),
    ],
)
def test_kanzow_and_stecks_algorithm_1(method, update, window):
    ours = iterates(method, 25, nonmonotone=window)
    x, mu, pairs, values = START, 1.0, [], []
    for accepted, following in pairwise(ours):
        s, y = pair_between(x, accepted)
        if s @ y >= 1e-8 * s @ s:
            gamma = y @ y / (s @ y)
        if s @ y >= 1e-8 * s @ s or update is not dense.bfgs:
            pairs = [*pairs, (s, y)][-5:]
        x, gradient = accepted, rosen_der(accepted)
        values.append(rosen(x))
        reference = max(values[-window:]) if 0 < window <= len(values) else values[-1]
        while True:
            if method.endswith("secant"):
                matrix = dense.updated(update, gamma + mu, [(s, y + mu * s) for s, y in pairs])
            else:
                matrix = dense.updated(update, gamma, pairs) + mu * np.eye(x.size)
            step = -np.linalg.solve(matrix, gradient)
            predicted = (mu * step @ step - gradient @ step) / 2
            descends = predicted > 1e-4 * np.linalg.norm(gradient) * np.linalg.norm(step)
            ratio = (reference - rosen(x + step)) / predicted
            if descends and ratio > 1e-4:
                break
            mu *= 4
        mu = max(mu / 2, 1e-4) if ratio > 0.9 else mu
        assert_allclose(following, x + step, atol=1e-7)


@pytest.mark.parametrize("rejected_pairs", [True, False])
@pytest.mark.parametrize("window", [0, 3])
def test_sugimoto_and_yamashitas_algorithm(rejected_pairs, window):
    x, mu, gamma, pairs, values = START, 1.0, 1.0, [], []
    for following in iterates("rl-bfgs", 30, rejected_pairs=rejected_pairs, nonmonotone=window):
        gradient = rosen_der(x)
        values.append(rosen(x))
        reference = max(values[-window - 1 :]) if len(values) > window else values[-1]
        while True:
            matrix = (gamma + mu) * np.eye(x.size)
            for s, y in pairs[-5:]:
                repair = 0 if s @ (y + mu * s) > 0 else -(s @ y) / (s @ s)
                matrix = dense.bfgs(matrix, s, y + (repair + mu) * s)
            step = -np.linalg.solve(matrix, gradient)
            ratio = (reference - rosen(x + step)) / (-gradient @ step / 2)
            if ratio >= 0.01:
                break
            pairs += [pair_between(x, x + step)] * rejected_pairs
            mu *= 10
        assert_allclose(following, x + step, atol=1e-6)
        mu = max(mu / 10, 1e-3) if ratio >= 0.9 else mu
        s, y = pair_between(x, following)
        x, gamma, pairs = following, y @ y / max(s @ y, 1e-8 * s @ s), [*pairs, (s, y)]


def test_the_safeguard_on_gamma():
    step = build_strategy(make_setup(2, "rl-bfgs", min_curvature=0.01)).step
    step.restore(WarmStart(np.array([[2.0, 0.0]]), np.array([[-3.0, 4.0]])))
    assert step.pairs.count == 1
    assert 1 / step.gamma == pytest.approx(0.01 * 4 / 25)


@pytest.mark.parametrize("predicted", [-1.0, 0.9e-4, np.nan, np.inf])
def test_a_step_that_promises_too_little_is_not_evaluated(predicted):
    control, proposal = RegularizationControl(make_setup(1, "reg-lsr1").options), promising(1.0)
    assert control.admits(proposal)
    proposal.predicted = predicted
    assert not control.admits(proposal)
    assert control.parameter == 4


def test_the_control_gives_up_at_the_largest_mu():
    control = RegularizationControl(make_setup(1, "reg-lbfgs", mu_max=20).options)
    control.begin(point_with())
    for exhausted in (False, False, True):
        assert not control.accepts(point_with(value=np.nan), promising(1.0))
        assert control.exhausted == exhausted


@pytest.mark.parametrize("share", [2, 15])
def test_a_step_on_a_face_solves_the_free_rows_and_columns(share):
    valley = Valley(60, condition=100)
    lower = np.where(np.arange(60) % share, -np.inf, 0.05)
    setup = make_setup(60, "reg-lbfgs", lower)
    strategy, pairs, faces = build_strategy(setup), [], set()
    point = valley.evaluate(np.maximum(valley.start, lower + 0.5))
    for move in islice(descend(strategy, valley, point), 20):
        free = (point.x > lower) | (point.gradient < 0)
        faces.add(free.tobytes())
        if pairs:
            s, y = pairs[-1]
            matrix = dense.updated(dense.bfgs, y @ y / (s @ y), pairs[-5:])
            matrix += move.parameter * np.eye(60)
            expected = point.x.copy()
            expected[free] -= np.linalg.solve(matrix[np.ix_(free, free)], point.gradient[free])
            assert_allclose(move.point.x, np.maximum(expected, lower), atol=1e-9)
        pairs.append((move.point.x - point.x, (move.point.gradient - point.gradient) * free))
        point = move.point
    assert len(faces) > 2


def test_a_projected_step_promises_less_or_is_dropped():
    origin, step = point_with([-3.0, 1.0]), np.array([1.0, 1.0])

    def projected(upper):
        proposal = Proposal(step.copy(), step, 2**0.5, -2.0, 1.0, 20**0.5)
        return project_proposal(proposal, origin, Box(2, None, np.array([upper, np.inf])))

    assert not projected(1.0).clipped
    bent = projected(0.5)
    assert (bent.x.tolist(), bent.slope, bent.predicted, bent.clipped) == ([0.5, 1], -0.5, 0.25, 1)
    assert projected(0.25) is None
