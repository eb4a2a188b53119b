"""Notices during a descent that noise has taken over, so that the run can end promptly."""

from dataclasses import replace

import numpy as np

from regqn_backend.controls.decrease import ROUNDING_LEVEL
from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.noise import NOISE_BAND, measure_noise
from regqn_backend.evaluation.point import Oracle
from regqn_backend.problem import Vector
from regqn_backend.run.descent import Descent
from regqn_backend.run.iterate import Iterate
from regqn_backend.run.stopping import WITHIN_NOISE, OptimalityTest

ERROR_BAND = 4.0  # deviations by which a derivative may be off; few samples give only a rough one


class NoiseWatch:
    """For a gradient that the user computes. Differences measure their own errors."""

    def __init__(self, oracle: Oracle, box: Box, test: OptimalityTest) -> None:
        self._oracle = oracle
        self._box = box
        self._test = test
        self._error: Vector | None = None  # of the gradient, where it was last measured

    def measure(self, point: Iterate) -> Iterate:
        """The point with the noise of its value and of its gradient."""
        sizes = self._test.sizes.at(point.x)
        noise, deviations = measure_noise(self._oracle, point.objective, sizes, self._box)
        self._error = ERROR_BAND * deviations
        return replace(point, error=self._error, noise=noise)

    def check(self, point: Iterate, descent: Descent) -> Iterate | None:
        """The measured point, if noise hides what is left of its gradient or what steps gain."""
        if not (descent.suspects_noise() or self._hides_gradient(point)):
            return None
        point = self.measure(point)
        gain = -descent.move.proposal.slope if descent.move else 0.0
        # The controls see through rounding by themselves.
        hides_gain = NOISE_BAND * point.noise > max(
            gain, ROUNDING_LEVEL * abs(point.objective.value)
        )
        ends = (hides_gain and not descent.is_smoothed) or self._hides_gradient(point)
        return point if ends else None

    def _hides_gradient(self, point: Iterate) -> bool:
        """Whether noise covers some entries, and the stopping test asks no more of the others."""
        if self._error is None:
            return False
        test, slopes = self._test, np.abs(self._box.free_gradient(point.x, point.gradient))
        hidden = slopes <= self._error
        if not hidden.any(where=slopes > 0):
            return False
        if not (hidden | (slopes <= test.tolerances.gradient(point))).all():
            return False
        if (hidden | (slopes <= test.targets(point))).all():
            return True
        return test.holds(replace(point, error=self._error), WITHIN_NOISE)
