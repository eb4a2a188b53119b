"""A limited-memory BFGS model of the Lagrangian's Hessian, positive definite by damping."""

import math
from typing import NamedTuple

import numpy as np

from regqn_backend.constrained.tune import T
from regqn_backend.pairs import PairStore
from regqn_backend.problem import Matrix, Vector
from regqn_backend.vectors import all_finite, dot, norm
from regqn_backend.warm_start import WarmStart

DAMPING = T(
    "DAMP", 0.2
)  # a pair keeps at least this share of the model's curvature along it (Powell)
MIN_SHARE = 1e-12  # of the diagonal's curvature; below it, rounding decides the model's


class Hessian(NamedTuple):
    """diag(diagonal) + Σ signs[k] factors[k] factors[k]ᵀ."""

    diagonal: Vector
    factors: Matrix
    signs: Vector

    def times(self, vector: Vector) -> Vector:
        return self.diagonal * vector + (self.signs * (self.factors @ vector)) @ self.factors

    def shifted(self, shift: Vector) -> "Hessian":
        return Hessian(self.diagonal + shift, self.factors, self.signs)


class Curvature:
    """The initial matrix is γ diag(1/size²), so γ has the objective's units."""

    def __init__(self, size: int, memory: int) -> None:
        self.gamma = 0.0  # until the first step or pair
        self._pairs = PairStore(size, memory)

    def clear(self) -> None:
        self.gamma = 0.0
        self._pairs.clear()

    @property
    def learnt(self) -> float:
        """γ, if it comes from a pair."""
        return self.gamma if self._pairs.count else 0.0

    def hessian(self, sizes: Vector) -> Hessian:
        """The updates unrolled. Unlike the compact form, this bears more pairs than variables."""
        pairs, diagonal = self._pairs, self.gamma / sizes**2
        if T("DIAG", 0.0) and pairs.count:
            s2 = (pairs.vectors[0::2] ** 2).sum(axis=0)
            y2 = (pairs.vectors[1::2] ** 2).sum(axis=0)
            k = T("DIAG", 0.0)
            diagonal = np.clip(np.sqrt(y2 / np.maximum(s2, 1e-300)), diagonal / k, diagonal * k)
        factors, signs = np.empty_like(pairs.vectors), np.resize([-1.0, 1.0], 2 * pairs.count)
        used = 0
        for slot in pairs.order.tolist():
            step, change = pairs.vectors[2 * slot], pairs.vectors[2 * slot + 1]
            image = Hessian(diagonal, factors[:used], signs[:used]).times(step)
            modelled = dot(step, image)
            if modelled > MIN_SHARE * dot(step * diagonal, step):
                factors[used] = image / math.sqrt(modelled)
                factors[used + 1] = change / math.sqrt(dot(step, change))
                used += 2
        return Hessian(diagonal, factors[:used], signs[:used])

    def learn(self, step: Vector, change: Vector, hessian: Hessian, sizes: Vector) -> None:
        """`hessian` is the model that gave the step."""
        image = hessian.times(step)
        measured, modelled = dot(step, change), dot(step, image)
        trusted = measured >= DAMPING * modelled or (measured > 0 and not self._pairs.count)
        if T("TRUST", 0.0) and measured > T("TRUST", 0.0) * norm(step / sizes) * norm(
            change * sizes
        ):
            trusted = True
        if not trusted:
            if not modelled > 0:
                return
            share = (1 - DAMPING) * modelled / (modelled - measured)
            change = share * change + (1 - share) * image
        self._add(step, change, sizes)

    def _add(self, step: Vector, change: Vector, sizes: Vector) -> None:
        length, curvature = norm(step), dot(step, change)
        if not (length > 0 and all_finite(change) and curvature > 0):
            return
        scaled = norm(step / sizes)
        mode = T("GAMMA", 0)
        gamma = curvature / scaled / scaled
        if mode == 1:
            gamma = norm(change * sizes) / scaled
        if mode == 2:
            gamma = norm(change * sizes) ** 2 / curvature
        if T("KEEP", 0) and self._pairs.count and self._pairs.count < self._pairs.capacity:
            gamma = min(gamma, self.gamma) if T("KEEP", 0) == 1 else self.gamma
        if 1e-100 < gamma < 1e100:
            self.gamma = gamma
            self._pairs.add(step, change, length)

    def save(self) -> WarmStart | None:
        return self._pairs.save()

    def restore(self, warm_start: WarmStart, sizes: Vector) -> None:
        for step, change in warm_start.pairs():
            self._add(step, change, sizes)
