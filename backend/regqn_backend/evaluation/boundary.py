"""Keeps steps short of bounds that only mark the edge of the domain, as for x log x."""

import math

import numpy as np

from regqn_backend.evaluation.box import Box
from regqn_backend.evaluation.point import Point
from regqn_backend.linear.projection import Limits
from regqn_backend.problem import Mask, Vector

FRACTION = 0.75  # of the way to a bound, in one step
APPROACHES = 10  # steps in a row that the fraction has cut, after which the bound is reached
FEW_RETURNS = 5  # variables; so few may leave their bounds again by chance


class FractionToBoundary:
    """The interior-point method's rule, for each variable alone.

    It applies while most variables that reach a bound leave it again at once. The gradient on
    such a bound says little of the function inside, and would spoil the curvature pairs.
    """

    def __init__(self, box: Box) -> None:
        self._box = box
        self._arrivals = self._returns = 0
        self._is_singular = False
        self._on_bound: Mask | None = None
        self._is_cut: Mask | None = None  # in the latest trial
        self._approaches = np.zeros(len(box.lower), np.int8)

    def observe(self, on_bound: Mask, free: Mask) -> None:
        """Call it once at each iterate."""
        if self._on_bound is not None:
            arrived = on_bound > self._on_bound
            self._arrivals += int(np.count_nonzero(arrived))
            self._returns += int(np.count_nonzero(arrived & free))
        if self._is_cut is not None:
            self._approaches = np.minimum(self._approaches + 1, APPROACHES) * self._is_cut
        self._on_bound, self._is_cut = on_bound, None

    def reject(self, trial: Point) -> None:
        """If the model is not finite on a bound that the trial has reached, no later one does."""
        is_finite = trial.is_usable() if trial.has_gradient else math.isfinite(trial.value)
        if not is_finite and self._on_bound is not None:
            on_bound = (trial.x <= self._box.lower) | (trial.x >= self._box.upper)
            self._is_singular |= bool((on_bound > self._on_bound).any())

    def shorten(self, room: Limits) -> Limits:
        """How far a step may go. It is `room` itself while the rule does not apply."""
        if self._is_singular:
            return Limits(FRACTION * room.lower, FRACTION * room.upper)
        if self._returns <= max(self._arrivals / 2, FEW_RETURNS):
            return room
        fractions = np.where(self._approaches < APPROACHES, FRACTION, 1.0)
        return Limits(fractions * room.lower, fractions * room.upper)

    def note_trial(self, step: Vector, allowed: Limits) -> None:
        self._is_cut = (step <= allowed.lower) | (step >= allowed.upper)
