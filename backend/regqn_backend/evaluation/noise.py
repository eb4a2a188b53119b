"""Measures the noise in a function's values, and works round it with the gradient."""

import math
from collections.abc import Callable

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.directional_differences import Line
from regqn_backend.evaluation.point import Oracle, Point
from regqn_backend.linear.vectors import dot
from regqn_backend.problem import Matrix, Vector

SAMPLES = 16
SPACINGS = (2.0**-20, 2.0**-28, 2.0**-36, 2.0**-44)
GRADIENT_SAMPLES = 10  # fewer would often underrate one entry among many
GRADIENT_SPACING = 1e-6  # of each variable's size: a few units in the last place of a float32
NOISE_BAND = 10.0  # values that are this many deviations apart really differ
UNIFORM_DEVIATION = 12**-0.5  # of the error from rounding to a grid of spacing 1


def noise_level(function: Callable[[Vector], float], x: Vector, value: float, box: Box) -> float:
    """The standard deviation of the noise near x, rounding included.

    Fourth differences of close values are noise alone if they change sign (Moré and Wild, SIAM
    J. Sci. Comput. 33, 2011).
    """
    line = Line.along(function, x, value, box.inward(x), box)
    level = 0.0
    for spacing in SPACINGS:
        if (sampled := line.sample(spacing, SAMPLES, central=False)) is None:
            break
        step, rises = sampled[0], np.array([rise for _, rise in sampled[1]])
        if 2 * np.count_nonzero(np.diff(rises)) < SAMPLES:
            level = UNIFORM_DEVIATION * _smallest_jump(line, step)
            break
        fourth = np.diff(rises, 4)
        if fourth.min() <= 0 <= fourth.max():
            level = math.hypot(*fourth) / math.sqrt(math.comb(8, 4) * fourth.size)
            break
    return max(level, UNIFORM_DEVIATION * math.ulp(value))


def _smallest_jump(line: Line, step: float) -> float:
    """Where a flat stretch ends, a rounded function jumps and a continuous one does not."""
    flat, changed = 0.0, step
    while not line.rise(changed):
        flat, changed = changed, 16 * changed
        if abs(changed) > 1:
            return 0.0
    if abs(line.rise(changed)) <= 4 * math.ulp(line.value):
        return abs(line.rise(changed))
    for _ in range(30):
        middle = (flat + changed) / 2
        flat, changed = (flat, middle) if line.rise(middle) else (middle, changed)
    jump = abs(line.rise(changed))
    return jump if math.isfinite(jump) else 0.0


def measure_noise(oracle: Oracle, point: Point, sizes: Vector, box: Box) -> tuple[float, Vector]:
    """The standard deviations of the noise in the value and in each entry of the gradient.

    Second differences along a short line beside the point are constant but for noise. A kink
    spoils two of them, so the two that stray furthest are left out.
    """
    move = box.inward(point.x, sizes) * GRADIENT_SPACING
    samples = np.empty((GRADIENT_SAMPLES, point.x.size + 1))
    for node, sample in enumerate(samples, 1):
        probe = oracle.evaluate(box.project(point.x + node * move))
        if not probe.is_usable():
            return 0.0, np.zeros_like(move)
        sample[0], sample[1:] = probe.value, probe.gradient
    levels = noise_levels(samples)
    return levels.item(0), levels[1:]


def noise_levels(samples: Matrix) -> Vector:
    """The standard deviation in each column, of values at even steps along a short line."""
    second = np.diff(samples, 2, axis=0)
    strays = np.sort(np.abs(second - np.median(second, axis=0)), axis=0)[:-2]
    # The differences have √6 times the noise's deviation, and the trimmed mean is half of that.
    levels = strays.mean(axis=0) / (math.sqrt(6) / 2)
    # A sharp bend makes them drift, where noise makes them go up and down.
    turns = np.count_nonzero(np.diff(np.sign(np.diff(second, axis=0)), axis=0), axis=0)
    levels[turns < 2] = 0
    return levels


class SmoothedOracle:
    """Shows any method the integral of the gradient, wherever the noisy values allow it.

    Its values count from the start, so that an offset costs no digits.
    """

    def __init__(self, oracle: Oracle, start: Point, noise: float) -> None:
        self._oracle = oracle
        self._offset = start.value
        self._band = NOISE_BAND * noise
        self.iterate: Point = _Smoothed(start, 0.0)

    def evaluate(self, x: Vector) -> Point:
        measured, origin = self._oracle.evaluate(x), self.iterate
        value = measured.value - self._offset
        if value <= origin.value + 2 * self._band and measured.is_usable():
            rise = dot(origin.gradient + measured.gradient, x - origin.x) / 2
            if abs(origin.value + rise - value) <= self._band:
                value = origin.value + rise
        return _Smoothed(measured, value)

    def accept(self, point: Point) -> Point:
        """Integrates from this point on. Returns it with its measured value."""
        assert isinstance(point, _Smoothed)
        self.iterate = point
        return point.measured


class _Smoothed(Point):
    __slots__ = ("measured",)

    def __init__(self, measured: Point, value: float) -> None:
        gradient = measured.gradient if measured.has_gradient else lambda: measured.gradient
        super().__init__(measured.x, value, gradient)
        self.measured = measured
