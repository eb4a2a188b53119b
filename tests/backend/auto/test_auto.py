"""What each part of the default method is for, seen from outside."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

from regqn import minimize
from regqn_backend.auto.opening import guess_units
from regqn_backend.curvature.safeguard import cubic_factor

FIXTURES = Path(__file__).parents[2] / "fixtures"


def quadratic(hessian, centre):
    def objective(x):
        gradient = hessian @ (x - centre)
        return (x - centre) @ gradient / 2, gradient

    return objective


def chain(size):
    return 2 * np.eye(size) - np.eye(size, k=1) - np.eye(size, k=-1)


def rotated(size, condition, seed):
    basis = np.linalg.qr(np.random.default_rng(seed).normal(size=(size, size)))[0]
    return basis * np.geomspace(1, condition, size) @ basis.T


def test_a_badly_scaled_problem_needs_no_probes():
    scales = np.geomspace(1, 1e3, 200)
    hessian = scales[:, None] * (chain(200) + 4 * np.eye(200)) * scales
    objective = quadratic(hessian, 1 / scales)
    result = minimize(objective, np.zeros(200), jac=True, options={"probes": False})
    assert result.success
    assert result.x * scales == pytest.approx(1, abs=1e-6)
    assert result.nfev < 150 < minimize(objective, np.zeros(200), jac=True, method="reg-lbfgs").nfev


@pytest.mark.parametrize("upper", [np.inf, 0.6])
def test_probes_solve_an_ill_conditioned_chain(upper):
    size = 300
    objective = quadratic(1e4 * chain(size), np.sin(np.linspace(0, 3, size)))
    arguments = {"jac": True, "bounds": scipy.optimize.Bounds(-np.inf, upper)}
    result = minimize(objective, np.zeros(size), **arguments)
    plain = minimize(objective, np.zeros(size), **arguments, options={"probes": False})
    assert result.success and plain.success
    assert result.x == pytest.approx(plain.x, abs=1e-4)
    assert result.nfev < plain.nfev / 2


def test_every_probe_is_counted_and_runs_repeat_exactly():
    def run():
        points = []

        def objective(x):
            points.append(x)
            return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)

        return minimize(objective, np.zeros(40), jac=True), np.array(points)

    (result, points), (_, again) = run(), run()
    assert result.success
    assert result.nfev == len(points)
    assert np.array_equal(points, again)


@pytest.mark.parametrize("factor", [2.0**-60, 2.0**80])
def test_the_iterates_do_not_depend_on_the_scale_of_the_objective(factor):
    def run(scale):
        return minimize(
            lambda x: (scale * scipy.optimize.rosen(x), scale * scipy.optimize.rosen_der(x)),
            np.full(10, -1.0),
            jac=True,
            tol=1e-6 * scale,
        )

    plain, scaled = run(1.0), run(factor)
    assert scaled.success
    assert scaled.nfev == plain.nfev
    assert scaled.x == pytest.approx(plain.x, abs=1e-9)


def test_steps_grow_where_there_is_no_curvature():
    def objective(x):  # a wall at 0, then a straight slope down to the bound
        wall = np.minimum(x - 1, 0)
        return 50 * wall @ wall - 1e-2 * x.sum(), 100 * wall - 1e-2

    result = minimize(objective, [0.0], jac=True, bounds=[(0, 1e3)], options={"maxfun": 50})
    assert result.success
    assert result.x == pytest.approx([1e3])


def test_units_are_read_from_the_start_only_if_the_gradient_agrees():
    x = np.array([5e2, -1e-4, 2.0, 0.0])
    assert guess_units(x, np.array([1e-3, 2e4, -0.4, 0.1])) == pytest.approx(
        [5e2, 1e-4, 2, 9.3], rel=0.01
    )
    assert guess_units(x, np.array([1.0, 2.0, -0.4, 0.1])) is None
    assert guess_units(np.ones(4), np.array([1e-3, 2e4, -0.4, 0.1])) is None


def test_the_cubic_factor_gives_the_curvature_at_the_end_of_the_step():
    # f = t³ + t² − 9t from 0 to 1: f″(1) = 8, and the slope rises by 5.
    assert cubic_factor(0.0, -7.0, -9.0, 5.0) * 5 == pytest.approx(8)


@pytest.mark.parametrize("hessian", [rotated(15, 1e3, 0), chain(200), np.diag(np.arange(1.0, 500))])
def test_a_warm_start_saves_evaluations(hessian):
    size = len(hessian)
    first = minimize(quadratic(hessian, np.ones(size)), np.zeros(size), jac=True)
    moved = quadratic(hessian, 1 + 0.1 * np.random.default_rng(0).normal(size=size))
    state = pickle.loads(pickle.dumps(first.warm_start))
    warm = minimize(moved, first.x, jac=True, options={"warm_start": state})
    cold = minimize(moved, first.x, jac=True)
    assert warm.success
    assert warm.x == pytest.approx(cold.x, abs=1e-3)
    assert warm.nfev < cold.nfev


def test_a_stored_warm_start_of_format_1_opens_whole():
    state = pickle.loads((FIXTURES / "warm-start-1.pickle").read_bytes())
    objective = quadratic(chain(30), np.arange(30.0))
    assert np.array([chain(30) @ step for step, _ in state.pairs()]) == pytest.approx(
        np.array([change for _, change in state.pairs()]), abs=1e-4
    )
    result = minimize(objective, np.zeros(30), jac=True, options={"warm_start": state})
    assert result.success
    assert result.nit <= 3  # the stored metric is the Hessian
