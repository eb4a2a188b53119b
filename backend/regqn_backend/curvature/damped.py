"""A limited-memory BFGS model of the Lagrangian's Hessian, positive definite by damping."""

import math

import numpy as np

from regqn_backend.curvature.hessian import Hessian
from regqn_backend.curvature.initial import InitialMatrix
from regqn_backend.curvature.pairs import PairStore
from regqn_backend.curvature.safeguard import DAMPING, damp
from regqn_backend.linear.symmetric import LowRank
from regqn_backend.linear.vectors import TINY, dot, norm
from regqn_backend.problem import Vector
from regqn_backend.warm_start import WarmStart

MIN_SHARE = 1e-12  # of the diagonal's curvature; below it, rounding decides the model's


class DampedBfgs:
    """Pairs of steps and gradient changes, on top of an initial matrix that they shape too."""

    def __init__(self, size: int, memory: int) -> None:
        self._size = size
        self._pairs = PairStore(size, memory)
        self._initial = InitialMatrix(size)

    def clear(self) -> None:
        self._pairs.clear()
        self._initial = InitialMatrix(self._size)

    @property
    def gamma(self) -> float:
        """The typical curvature, in the objective's units. 0 until a pair has shown one."""
        return self._initial.gamma

    def hessian(self, guess: Vector) -> Hessian:
        """The updates unrolled. Unlike the compact form, this bears more pairs than variables."""
        pairs, diagonal = self._pairs, self._initial.diagonal if self.gamma else guess
        factors, signs = np.empty_like(pairs.vectors), np.resize([-1.0, 1.0], 2 * pairs.count)
        used = 0
        for slot in pairs.order.tolist():
            step, change = pairs.vectors[2 * slot], pairs.vectors[2 * slot + 1]
            image = diagonal * step + LowRank(factors[:used], signs[:used]).times(step)
            modelled, measured = dot(step, image), dot(step, change)
            if measured > 0 and modelled > MIN_SHARE * dot(step * diagonal, step):
                factors[used] = image / math.sqrt(modelled)
                factors[used + 1] = change / math.sqrt(measured)
                used += 2
        return Hessian(None, diagonal, LowRank(factors[:used], signs[:used]) if used else None)

    def learn(self, step: Vector, change: Vector, hessian: Hessian, sizes: Vector) -> None:
        """`hessian` is the model that gave the step. Before the first pair it is only a guess."""
        image = hessian.times(step)
        measured, modelled = dot(step, change), dot(step, image)
        stored = change
        if measured <= 0 or (measured < DAMPING * modelled and self.gamma):
            # Without curvature, y's part across the step would make B larger each time.
            stored = change.copy() if measured > 0 else np.zeros_like(change)
            damp(step, stored, image, modelled)
        if self._store(step, stored):
            seen = change if self.gamma else stored
            self._initial.learn(step, seen, sizes, overestimated=stored is not change)

    def _store(self, step: Vector, change: Vector) -> bool:
        length = norm(step)
        sound = dot(step, change) > 0 and TINY < norm(change) / length < 1 / TINY
        if sound:
            self._pairs.add(step, change, length)
        return sound

    def save(self) -> WarmStart | None:
        return self._pairs.save()

    def restore(self, warm_start: WarmStart, sizes: Vector) -> None:
        for step, change in warm_start.pairs():
            if self._store(step, change):
                self._initial.learn(step, change, sizes, overestimated=False)
