"""Runs end promptly in rounding and noise, and say how far they got."""

import numpy as np
import pytest
from scipy import linalg, optimize, special

from regqn import minimize
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.noise import measure_noise
from regqn_backend.evaluation.point import Point
from regqn_backend.status import Status


def least_squares(seed, precision, scale=1.0):
    random = np.random.default_rng(seed)
    design = scale * random.random((3000, 30))
    data = design @ random.random(30) + 0.1 * scale * random.normal(size=3000)
    solution = np.linalg.lstsq(design, data, rcond=None)[0]
    design, data = design.astype(precision), data.astype(precision)

    def loss(weights):
        error = design @ weights.astype(precision) - data
        return 0.5 * error @ error, design.T @ error

    return loss, solution


@pytest.mark.parametrize("seed", range(4))
def test_single_precision_ends_promptly(seed):
    loss, solution = least_squares(seed, np.float32)
    result = minimize(loss, np.zeros(30), jac=True)
    assert result.success
    assert "rounding and noise" in result.message
    assert result.x == pytest.approx(solution, abs=1e-4)
    assert result.nfev < 100


@pytest.mark.parametrize("seed", range(4))
def test_a_gaussian_process_without_noise_ends_promptly(seed):
    inputs = np.random.default_rng(seed).uniform(0, 5, 30)
    data, squares = inputs * np.sin(inputs), np.subtract.outer(inputs, inputs) ** 2

    def loss(logs):
        distances = squares / np.exp(2 * logs[1])
        kernel = np.exp(logs[0] - distances / 2)
        try:
            factor = linalg.cho_factor(kernel + 1e-10 * np.eye(30))
        except linalg.LinAlgError:
            return np.inf, np.zeros(2)
        weights = linalg.cho_solve(factor, data)
        inner = (linalg.cho_solve(factor, np.eye(30)) - np.outer(weights, weights)) * kernel / 2
        value = data @ weights / 2 + np.log(np.diag(factor[0])).sum()
        return value, np.array([inner.sum(), (inner * distances).sum()])

    arguments = {"jac": True, "bounds": [(-11, 11)] * 2}
    result = minimize(loss, [0, 0], **arguments)
    assert result.fun <= optimize.minimize(loss, [0, 0], method="L-BFGS-B", **arguments).fun + 0.05
    assert result.nfev < 150


def test_rounding_of_large_terms_is_a_success_that_states_its_accuracy():
    loss, solution = least_squares(0, float, scale=1e6)
    result = minimize(loss, np.zeros(30), jac=True)
    assert result.success
    assert result.optimality > 1e-6
    assert "allow: the optimality is" in result.message
    assert result.x == pytest.approx(solution, abs=1e-11)


@pytest.mark.parametrize(("precision", "scale"), [(float, 1e6), (np.float32, 1)])
def test_a_given_tolerance_is_never_loosened(precision, scale):
    loss, solution = least_squares(0, precision, scale)
    result = minimize(loss, np.zeros(30), jac=True, tol=1e-6)
    assert result.status == Status.STALLED.code
    assert "tol allows 1e-06" in result.message
    assert "Rounding or noise in that derivative" in result.message
    assert not any(word in result.message for word in ("kink", "Differences", "constr_viol_tol"))
    assert result.x == pytest.approx(solution, abs=1e-4)
    assert result.nfev < 400


@pytest.mark.parametrize("seed", range(8))
def test_noise_does_not_hide_a_wrong_gradient(seed):
    loss, _ = least_squares(seed, np.float32)

    def penalized(weights):
        value, gradient = loss(weights)
        return value + weights @ weights / 2, gradient

    result = minimize(penalized, np.zeros(30), jac=True)
    assert result.status in (Status.WRONG_GRADIENT.code, Status.STALLED.code)


@pytest.mark.parametrize("seed", range(6))
def test_many_kinks_are_not_taken_for_noise(seed):
    random = np.random.default_rng(seed)
    design, data = random.normal(size=(200, 5)), random.normal(size=200)

    def deviations(x):
        errors = design @ x - data
        return np.abs(errors).sum(), design.T @ np.sign(errors)

    assert minimize(deviations, np.zeros(5), jac=True).status == Status.STALLED.code


def test_the_measurement_tells_noise_from_a_bend_and_a_jump():
    random = np.random.default_rng(0)

    class Oracle:
        def evaluate(self, x):
            noisy, bent = x[0] + 1e-3 * random.normal(), np.exp(1e5 * (x[1] - 1))
            return Point(x, 1e-5 * random.normal(), np.array([noisy, bent, x[2] > 1 + 3e-6]))

    x, oracle = np.ones(3), Oracle()
    value, gradient = measure_noise(oracle, oracle.evaluate(x), x, Box(3, None, None))
    assert 2e-6 < value < 5e-5
    assert 2e-4 < gradient[0] < 5e-3
    assert not gradient[1:].any()


def classifier(seed):
    """Five features are rare, so their derivatives have far smaller terms than the others."""
    random = np.random.default_rng(seed)
    data = random.normal(size=(1000, 30)).astype(np.float32)
    data[:, :5] *= random.random((1000, 5)) < 0.01
    utilities = data @ random.normal(size=(30, 5)) + random.gumbel(size=(1000, 5))
    chosen, decay = np.eye(5, dtype=np.float32)[utilities.argmax(1)], np.float32(1e-4)

    def loss(flat):
        weights = flat.astype(np.float32).reshape(30, 5)
        totals = special.logsumexp(scores := data @ weights, axis=1)
        gradient = data.T @ (np.exp(scores - totals[:, None]) - chosen) / 1000 + 2 * decay * weights
        value = (totals.sum() - (scores * chosen).sum()) / 1000 + decay * (weights**2).sum()
        return value, gradient.ravel()

    return loss


def test_a_classifier_in_single_precision_is_solved_by_default():
    results = [minimize(classifier(seed), np.zeros(150), jac=True) for seed in range(10)]
    assert all(result.success and result.optimality <= 1e-6 for result in results)
    assert np.median([result.nfev for result in results]) < 220  # one run's count is by rounding
