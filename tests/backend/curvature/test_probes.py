"""Measured Hessians against known ones."""

import numpy as np
import pytest

from regqn_backend.curvature.band_pattern import full_pattern, infer_pattern
from regqn_backend.curvature.bands import BandedHessian
from regqn_backend.curvature.probes import Prober
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point

SIZE = 64


class Quadratic:
    def __init__(self, hessian):
        self.hessian, self.points = hessian, []

    def evaluate(self, x):
        self.points.append(x)
        return Point(x, x @ self.hessian @ x / 2, self.hessian @ x)


def banded(offsets, rng):
    lower = sum(np.diag(rng.uniform(0.2, 1, SIZE - k), -k) for k in offsets) + np.zeros((SIZE, 1))
    return np.diag(rng.uniform(1, 2, SIZE) + 2 * len(offsets)) + lower + lower.T


def as_dense(band):
    return np.array([band.times(row) for row in np.eye(SIZE)])


def measure(hessian, box=None):
    oracle, box = Quadratic(hessian), box or Box(SIZE, None, None)
    prober = Prober(oracle, box, oracle.evaluate(np.ones(SIZE)), np.ones(SIZE))
    pattern = infer_pattern(SIZE, {column: prober.column(column) for column in (17, 41)})
    return prober.hessian(pattern), oracle.points[3:]


@pytest.mark.parametrize(
    ("offsets", "probes"),
    [([], 1), ([1], 3), ([1, 2, 3], 7), ([1, 8], 5), (range(1, SIZE), SIZE)],
)
def test_a_band_is_found_and_measured_with_few_probes(offsets, probes):
    hessian = banded(offsets, np.random.default_rng(0))
    measured, points = measure(hessian)
    assert as_dense(measured.factor(None)) == pytest.approx(hessian, abs=1e-4)
    assert len(points) == probes


def test_a_full_row_costs_one_probe_and_spoils_no_other_entry():
    hessian = banded([1], np.random.default_rng(1))
    hessian[-1, :-1] = hessian[:-1, -1] = 0.1
    measured, points = measure(hessian)
    hessian[-1, :-1] = hessian[:-1, -1] = 0
    assert as_dense(measured.factor(None)) == pytest.approx(hessian, abs=1e-5)
    assert len(points) == 4


def test_probes_stay_in_the_box():
    hessian = banded([1], np.random.default_rng(2))
    lower, upper = np.resize([1.0, 0.0], SIZE), np.resize([2.0, 1.0], SIZE)
    measured, points = measure(hessian, Box(SIZE, lower, upper))
    assert all(((lower <= x) & (x <= upper)).all() for x in points)
    assert as_dense(measured.factor(None)) == pytest.approx(hessian, abs=1e-5)


@pytest.mark.parametrize("offsets", [[1], [1, 5]])
def test_held_variables_are_uncoupled(offsets):
    hessian = banded(offsets, np.random.default_rng(3))
    free = np.arange(SIZE) % 3 > 0
    expected = np.where(np.outer(free, free) | np.eye(SIZE, dtype=bool), hessian, 0)
    assert as_dense(measure(hessian)[0].factor(free)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("offsets", [[1], [1, 5]])
def test_an_indefinite_hessian_gives_a_positive_definite_metric(offsets):
    main = np.resize([1.0, -2.0, 0.0], SIZE)
    band = BandedHessian(main, {k: np.ones(SIZE - k) for k in offsets}).factor(None)
    assert np.linalg.eigvalsh(as_dense(band)).min() > 0


def test_a_hessian_of_zeros_gives_no_metric():
    assert BandedHessian(np.zeros(SIZE), {1: np.zeros(SIZE - 1)}).factor(None) is None


def test_storage_stays_linear_in_the_size():
    size = 10**7
    assert infer_pattern(size, {50: [49, 50, 51], 90: [89, 90, 91]}).fits
    assert not infer_pattern(size, {5000: [4000, 5000, 6000], 9000: [8000, 9000]}).fits
    assert not full_pattern(size).fits
