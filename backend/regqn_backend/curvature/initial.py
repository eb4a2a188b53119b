"""The initial matrix of the Lagrangian's model: a multiple of 1/size², or a fitted diagonal.

Separable costs and discretized dynamics have an almost diagonal Hessian with very uneven entries.
The fit is used only while it foretells each new gradient change better than the multiple does.
"""

import numpy as np

from regqn_backend.curvature.diagonal import Advantage, DiagonalFit
from regqn_backend.linear.vectors import TINY, dot, norm
from regqn_backend.problem import Vector

FADING = 0.7  # the weight that older pairs keep at each step
FLOOR = 1e-2  # of a fitted entry, beside the curvature along the last step
CEILING = 1e4  # beside γ
# γ is yᵀy/sᵀy, but most of a Lagrangian's y may lie across the rows, where no step goes.
MAX_SPREAD = 20.0  # so it is at most this many times sᵀy/sᵀs
SHRINKAGE = 0.2  # lets the steps grow where the model is linear


class InitialMatrix:
    def __init__(self, size: int) -> None:
        self.gamma = 0.0  # in the variables' sizes, so in the objective's units; 0 before a pair
        self._multiple = np.zeros(size)
        self._fitted = np.zeros(size)
        self._fit = DiagonalFit(size, prior=0.0)
        self._advantage = Advantage()

    @property
    def diagonal(self) -> Vector:
        return self._fitted if self._advantage.is_clear else self._multiple

    def learn(self, step: Vector, change: Vector, sizes: Vector, overestimated: bool) -> None:
        """Takes a pair as measured, and whether the model had far more curvature along it."""
        length = norm(step / sizes)
        step, change = step / length, change / length
        scaled, curvature = change * sizes, dot(step, change)
        if self.gamma:
            fitted_norms = dot(step * self._fitted, step) * dot(change / self._fitted, change)
            self._advantage.observe(dot(scaled, scaled), fitted_norms)
        gamma = min(dot(scaled, scaled) / max(curvature, TINY), MAX_SPREAD * abs(curvature))
        if overestimated and self.gamma:
            gamma = SHRINKAGE * self.gamma
        if not TINY < gamma < 1 / TINY:
            return
        self.gamma, self._multiple = gamma, gamma / sizes**2
        self._fit.add(step, change, FADING, 1.0, 1.0)
        fitted = np.where(self._fit.sums[step.size :] > 0, self._fit.entries, self._multiple)
        floor = FLOOR * float(np.clip(abs(curvature) / gamma, 1 / MAX_SPREAD, 1.0))
        self._fitted = np.clip(fitted, floor * self._multiple, CEILING * self._multiple)
