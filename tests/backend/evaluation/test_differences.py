"""Differences, the noise level and the derivative check, against exact derivatives."""

import math

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from regqn_backend.errors import StopSolve
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.derivative_check import GradientCheck, check_jacobian
from regqn_backend.evaluation.differences import Differences
from regqn_backend.evaluation.noise import noise_level
from regqn_backend.evaluation.point import Point
from regqn_backend.problem import Names
from support.objectives import Recorder, quietly

X = np.array([0.3, -1.7, 2.9])
FREE = Box(3, None, None)
BOXES = [FREE, Box(3, X, X + 1), Box(3, X - 1, X), Box(3, X - 1e-6, X + 1e-5)]


def rows(x):
    return np.array([x @ x, np.sin(x[0]) * x[2]])


def rows_jacobian(x):
    return np.array([2 * x, [np.cos(x[0]) * x[2], 0, np.sin(x[0])]])


def mismatches(function, x, gradient, box=None):
    point = Point(x, function(x), gradient)
    return GradientCheck(function, point, box or Box(x.size, None, None)).everywhere()


@pytest.mark.parametrize("box", BOXES)
@pytest.mark.parametrize(("central", "accuracy"), [(False, 1e-6), (True, 1e-8)])
def test_a_jacobian_from_inside_the_box(box, central, accuracy):
    function = Recorder(rows)
    derivative = Differences(box, central).derivative(function, X, rows(X))
    assert pytest.approx(rows_jacobian(X), abs=accuracy) == derivative.T
    assert function.stayed_within(box.lower, box.upper)


@pytest.mark.parametrize("central", [False, True])
@pytest.mark.parametrize("side", [1, -1])
def test_differences_step_round_nan(central, side):
    def function(x):
        return math.nan if (side * (x - X) > 0).any() else rosen(x)

    gradient = Differences(FREE, central).derivative(function, X, rosen(X))
    assert gradient == pytest.approx(rosen_der(X), rel=1e-6)


def test_an_isolated_point_has_no_derivative():
    assert np.isnan(Differences(FREE).derivative(lambda x: math.nan, X, 1.0)).all()


@pytest.mark.parametrize("box", BOXES[:3])
@pytest.mark.parametrize("noise", [0, 1e-10, 1e-6, 1e-3])
def test_calibration_bounds_its_own_error(box, noise):
    random = np.random.default_rng(0)

    def function(x):
        return np.sin(x).sum() + noise * random.normal()

    differences = Differences(box)
    gradient = differences.calibrate(function, X, function(X), 0.0)
    assert np.abs(gradient - np.cos(X)).max() <= 2 * differences.error
    assert differences.error <= 1e-6 + 50 * noise**0.8


@pytest.mark.parametrize(
    ("spoil", "level"),
    [
        (lambda value, random: value + 1e-4 * random.normal(), 1e-4),
        (lambda value, random: round(value, 6), 1e-6 / 12**0.5),
        (lambda value, random: round(value, 1), 0.1 / 12**0.5),
        (lambda value, random: value + 1e12, math.ulp(1e12) / 12**0.5),
    ],
)
def test_the_noise_level(spoil, level):
    random = np.random.default_rng(0)

    def function(x):
        return spoil(rosen(x), random)

    assert level / 4 < noise_level(function, X, function(X), FREE) < 4 * level


@pytest.mark.parametrize(
    ("function", "gradient", "x"),
    [
        (rosen, rosen_der, X),
        (rosen, rosen_der, np.ones(3)),
        (rosen, rosen_der, 1e6 * X),
        (lambda x: rosen(x) + 1e14, rosen_der, X),
        (lambda x: 1e-20 * rosen(x), lambda x: 1e-20 * rosen_der(x), X),
        (lambda x: round(rosen(x), 2), rosen_der, X),
        (lambda x: float(rosen(x.astype("f"))), lambda x: rosen_der(x.astype("f")), X),
        (lambda x: np.abs(x).sum(), np.ones_like, np.zeros(3)),
        (lambda x: (x**3).sum(), lambda x: 3 * x**2, np.zeros(3)),
        (lambda x: np.log(x).sum(), lambda x: 1 / x, np.array([1e-12, 1, 1e12])),
        (lambda x: np.sin(1e4 * x).sum(), lambda x: 1e4 * np.cos(1e4 * x), X),
        (lambda x: np.tanh(1e9 * x).sum(), lambda x: np.full(3, 1e9), np.zeros(3)),
    ],
)
def test_a_right_gradient_raises_no_alarm(function, gradient, x):
    assert mismatches(quietly(function), x, gradient(x)) == []


@pytest.mark.parametrize("size", [3, 2500])
@pytest.mark.parametrize("factor", [-1, 0, 1.01, 1e6])
def test_the_wrong_entry_is_found(size, factor):
    x = np.resize(X, size)
    gradient = rosen_der(x)
    gradient[-2] *= factor
    (found,) = mismatches(rosen, x, gradient, Box(size, x, x + 1))
    assert found.variable == size - 2
    assert found.measured == pytest.approx(rosen_der(x)[-2], rel=1e-4)


def test_the_wrong_entry_of_a_jacobian_is_named():
    jacobian = rows_jacobian(X)
    check_jacobian(rows, lambda weights: weights @ jacobian, X, FREE, Names())
    jacobian[1, 2] *= 2
    with pytest.raises(StopSolve, match=r"constraint g\[1\] has derivative 0.59.* in x\[2\]"):
        check_jacobian(rows, lambda weights: weights @ jacobian, X, FREE, Names())
