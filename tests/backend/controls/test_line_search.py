"""The line searches, on the functions of Moré and Thuente's paper."""

import math

import numpy as np
import pytest

from regqn_backend.controls.armijo import ArmijoControl
from regqn_backend.controls.decrease import Decrease
from regqn_backend.controls.wolfe import Sample, WolfeControl, cubic_minimizer
from regqn_backend.loop import Proposal
from support.dense import make_setup, point_with


def rational(t):
    return -t / (t * t + 2), (t * t - 2) / (t * t + 2) ** 2


def quintic(t):
    t += 0.004
    return t**5 - 2 * t**4, 5 * t**4 - 8 * t**3


def nearly_flat(t):
    weight = math.hypot(1, 1e-3) - 1e-3
    left, right = math.hypot(1 - t, 1e-3), math.hypot(t, 1e-3)
    return weight * (left + right), weight * ((t - 1) / left + t / right)


def search(control, function, first=1.0):
    """The accepted distance or None, and the distances tried."""
    value, slope = function(0.0)
    control.begin(point_with([slope], value))
    tried = []
    while not control.exhausted:
        distance = control.parameter * first
        step, decrease = np.array([distance]), -slope * distance
        proposal = Proposal(step, step, distance, -decrease, decrease, decrease)
        if control.admits(proposal):
            tried.append(distance)
            trial_value, trial_slope = function(distance)
            if control.accepts(point_with([trial_slope], trial_value), proposal):
                return distance, tried
    return None, tried


@pytest.mark.parametrize("first", [1e-3, 1e-1, 1e1, 1e3])
@pytest.mark.parametrize(
    ("function", "decrease", "curvature"),
    [(rational, 1e-3, 0.1), (quintic, 0.1, 0.1), (nearly_flat, 1e-3, 1e-3)],
)
def test_the_strong_wolfe_conditions_hold(function, decrease, curvature, first):
    distance, tried = search(WolfeControl(decrease, curvature), function, first)
    (start, start_slope), (value, slope) = function(0.0), function(distance)
    assert value <= start + decrease * distance * start_slope
    assert abs(slope) <= -curvature * start_slope
    assert len(tried) < 20


def armijo(**options):
    return ArmijoControl(make_setup(1, "lbfgs-armijo", **options).options)


def test_armijo_halves():
    assert search(armijo(), lambda t: ((t - 0.1) ** 2, 2 * t - 0.2))[1] == [1, 0.5, 0.25, 0.125]


@pytest.mark.parametrize("make", [WolfeControl, armijo])
def test_a_search_backs_out_of_nan(make):
    distance, _ = search(make(), lambda t: (-t + 50 * t * t if t < 0.02 else math.nan, 100 * t - 1))
    assert 0 < distance < 0.02


@pytest.mark.parametrize("make", [WolfeControl, armijo])
def test_a_search_ends_when_nothing_descends(make):
    assert search(make(), lambda t: (t, -1.0))[0] is None
    assert search(make(), lambda t: (t, 1.0)) == (None, [])


def test_the_rounding_rule_finds_the_minimum_that_rounding_hides():
    def hidden(t):
        return 1e20 + (t - 0.01) ** 2, 2 * (t - 0.01)

    assert search(WolfeControl(rounding_rule=True), hidden) == (
        pytest.approx(0.01),
        pytest.approx([1, 0.01]),
    )


@pytest.mark.parametrize("make", [lambda: WolfeControl(window=2), lambda: armijo(nonmonotone=2)])
def test_a_nonmonotone_search_may_climb(make):
    control = make()
    control.begin(point_with(value=5.0))
    assert search(control, lambda t: (float(t > 0), -1.0 if t == 0 else 0.0))[1] == [1]


def test_the_reference_waits_for_a_full_window():
    decrease, references = Decrease(3), []
    for value in (9.0, 7.0, 8.0, 2.0, 1.0, 0.0):
        decrease.begin(point_with(value=value))
        references.append(decrease.reference)
    assert references == [9, 7, 9, 8, 8, 2]


def test_the_cubic_minimizer():
    assert cubic_minimizer(Sample(0, 0, -3), Sample(2, 2, 9)) == pytest.approx(1)  # t³ − 3t
    assert math.isnan(cubic_minimizer(Sample(0, 0, 1), Sample(1, 2, 4)))  # t³ + t
