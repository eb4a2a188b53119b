"""`auto` leaves maxima and saddles, stays in its basin, and takes digits that come cheaply."""

import casadi
import numpy as np
import pytest

from regqn import minimize
from regqn_backend.auto.step import MetricStep
from regqn_backend.status import Status
from support.objectives import Recorder


def with_gradient(formula, size):
    x = casadi.SX.sym("x", size)
    function = casadi.Function("f", [x], [formula(x), casadi.gradient(formula(x), x)])
    return lambda z: tuple(part.full().squeeze() for part in function(z))


def phase_retrieval(x):
    random = np.random.default_rng(3)
    rows, signal = random.normal(size=(60, 4)), random.normal(size=4)
    return casadi.sumsqr((rows @ x) ** 2 - (rows @ signal) ** 2)


# Each has the least value 0, and a start from which the gradient alone does not lead there.
TRAPS = {
    "maximum": (phase_retrieval, np.zeros(4), None),
    "saddle": (lambda x: (x[0] * x[1] - 2) ** 2, np.zeros(2), None),
    "saddle after a descent": (lambda x: (x[0] - 1) ** 2 + (x[1] ** 2 - 1) ** 2, [0, 0], None),
    "one variable of many": (
        lambda x: (x[0] ** 2 - 1) ** 2 + casadi.sumsqr(x[1:] - np.arange(1, 30)),
        np.zeros(30),
        None,
    ),
    "twins": (lambda x: (x[0] + x[1] - 3) ** 2 + (x[0] * x[1] - 2) ** 2, np.ones(2), None),
    "corner": (lambda x: 1 - x[0] * x[1], np.zeros(2), [(0, 1)] * 2),
    "no curvature": (lambda x: (x[0] ** 4 - 1) ** 2, np.zeros(1), None),
    "inflection": (lambda x: (x[0] ** 3 + 1) ** 2, np.zeros(1), None),
}


@pytest.mark.parametrize("name", TRAPS)
@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_a_maximum_or_a_saddle_is_left(name, exact, tol):
    formula, start, bounds = TRAPS[name]
    both = with_gradient(formula, len(start))
    function = Recorder(both if exact else lambda x: both(x)[0])
    result = minimize(function, start, jac=exact or None, bounds=bounds, tol=tol)
    assert result.success
    assert result.fun < 1e-8
    assert bounds is None or function.stayed_within(0, 1)


def network_ends_on_a_saddle(seed):
    random, x = np.random.default_rng(seed), casadi.SX.sym("x", 25)
    inputs = random.normal(size=(40, 4))
    outputs = np.tanh(inputs @ random.normal(size=(4, 3))) @ random.normal(size=3)

    def loss(w):
        fit = casadi.tanh(inputs @ casadi.reshape(w[5:], 4, 5)) @ w[:5]
        return casadi.sumsqr(fit - outputs) + 0.1 * casadi.sumsqr(w)

    result = minimize(with_gradient(loss, 25), np.full(25, 0.1), jac=True)
    hessian = casadi.Function("hessian", [x], [casadi.hessian(loss(x), x)[0]])(result.x)
    curvatures = np.linalg.eigvalsh(hessian.full())
    assert result.success
    return curvatures[0] < -1e-5 * curvatures[-1]


def test_hidden_units_that_start_alike_seldom_end_on_a_saddle():
    # A few probes cannot rule one out. Four that move all twins the same way miss half.
    assert sum(map(network_ends_on_a_saddle, range(20))) <= 6


def test_twins_at_a_well_conditioned_minimum_take_three_probes():
    valley = with_gradient(lambda x: casadi.sumsqr(x - 2) + 0.1 * casadi.sumsqr(casadi.diff(x)), 50)
    plain = minimize(valley, np.ones(50), jac=True, options={"probes": False})
    assert minimize(valley, np.ones(50), jac=True).nfev == plain.nfev + 3


@pytest.mark.parametrize("bounds", [None, [(-3, 3)] * 2000])
def test_the_probe_of_the_stopping_test_speeds_the_last_digits(bounds, monkeypatch):
    weights = np.linspace(1e-3, 1, 2000) ** 2

    def bowl(x):
        return weights @ (np.cosh(x) - 1 + x**2), weights * (np.sinh(x) + 2 * x)

    def solve():
        start = np.random.default_rng(0).uniform(1, 2, 2000)
        return minimize(bowl, start, jac=True, bounds=bounds, options={"probes": False})

    result = solve()
    monkeypatch.setattr(MetricStep, "offer_diagonal", lambda *_: None)
    assert result.success
    assert result.x == pytest.approx(0, abs=1e-9)
    assert result.nfev < 0.8 * solve().nfev


def test_a_faint_maximum_is_left():
    result = minimize(with_gradient(lambda x: (1e-12 * x**2 - 1) ** 2, 1), [0], jac=True)
    assert abs(result.x[0]) == pytest.approx(1e6)


def test_a_saddle_of_an_unbounded_problem_is_no_success():
    result = minimize(with_gradient(lambda x: x[0] ** 2 - x[1] ** 2, 2), [1, 0], jac=True)
    assert result.status == Status.UNBOUNDED.code


@pytest.mark.parametrize("arguments", [{"method": "reg-lbfgs"}, {"options": {"probes": False}}])
def test_without_probes_a_stationary_start_is_returned(arguments):
    result = minimize(with_gradient(phase_retrieval, 4), np.zeros(4), jac=True, **arguments)
    assert (result.success, result.nit, result.nfev) == (True, 0, 2)  # one checks the gradient


def test_a_start_at_a_minimum_takes_no_step_and_few_probes():
    weights = np.arange(1, 501)
    result = minimize(lambda x: (weights @ x**2, 2 * weights * x), np.zeros(500), jac=True)
    assert (result.success, result.nit) == (True, 0)
    assert result.nfev <= 12


def test_a_known_saddle_is_no_success_at_the_iteration_limit():
    function = with_gradient(phase_retrieval, 4)
    result = minimize(function, np.zeros(4), jac=True, options={"maxiter": 0})
    assert result.status == Status.ITERATION_LIMIT.code


@pytest.mark.parametrize("offset", [0, 1, 50])
@pytest.mark.parametrize("phase", [0.05, 0.5, 1.2])
def test_a_start_beside_a_minimum_stays_in_its_basin(offset, phase):
    for frequency in np.geomspace(1, 1000, 25):

        def wave(x, frequency=frequency):
            return offset - np.cos(frequency * x[0]), frequency * np.sin(frequency * x)

        assert frequency * minimize(wave, phase / frequency, jac=True).x == pytest.approx(
            0, abs=1e-5
        )


def decays(seed):
    times = np.linspace(0, 2, 60)
    truth = np.array([2, 0.5, 1.5]) * np.random.default_rng(seed).uniform(0.8, 1.25, 3)

    def curve(p):
        return p[0] * casadi.exp(-p[1] * times) + casadi.exp(-p[2] * times)

    return with_gradient(lambda p: casadi.sumsqr(curve(p) - curve(truth)) / 60, 3), truth


@pytest.mark.parametrize("seed", range(10))
def test_a_fit_without_noise_is_accurate(seed):
    misfit, truth = decays(seed)
    assert minimize(misfit, 0.8 * truth, jac=True).x == pytest.approx(truth, abs=2e-8)


def test_a_limit_that_cuts_the_last_digits_short_leaves_a_success():
    misfit, truth = decays(0)
    full = minimize(misfit, 0.8 * truth, jac=True)
    cut = minimize(misfit, 0.8 * truth, jac=True, options={"maxiter": full.nit - 1})
    assert cut.success
    assert cut.optimality > full.optimality


@pytest.mark.parametrize("sides", [3, 6, 12])
@pytest.mark.parametrize("exact", [True, False])
def test_the_largest_box_is_not_the_empty_one(sides, exact):
    """At the start the gradient and the Hessian vanish. The last variable stays on its bound."""
    both = with_gradient(
        lambda x: 1 + 1e3 * x[-1] ** 2 - np.prod(casadi.vertsplit(x[:-1])), sides + 1
    )
    function = both if exact else lambda x: both(x)[0]
    result = minimize(function, np.zeros(sides + 1), jac=exact, bounds=[(0, 2)] * (sides + 1))
    assert result.success
    assert result.fun == pytest.approx(1 - 2**sides)


def test_a_step_that_lands_exactly_on_a_saddle_does_not_end_there():
    def wells(x):
        return x[0] ** 2 - x[1] ** 2 + x[1] ** 4, np.array([2 * x[0], 4 * x[1] ** 3 - 2 * x[1]])

    assert minimize(wells, [0.0, 1.0], jac=True).fun == pytest.approx(-0.25)
