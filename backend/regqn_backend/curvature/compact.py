"""Update formulas as compact forms B = γI + A Q⁻¹ Aᵀ (Kanzow and Steck, section 4).

Everything here is small: V is the store's buffer, and only its Gram matrix V Vᵀ and the
products V g are used. Rows and columns follow the store's slots.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeAlias

import numpy as np

from regqn_backend.curvature.pairs import PairStore
from regqn_backend.linear.routines import blas, lapack
from regqn_backend.linear.vectors import norm
from regqn_backend.problem import Indices, Matrix, Vector

MIN_PIVOT = 1e-6  # of SR1's shifted system, as in Kanzow and Steck's runs
MIN_COSINE = 1e-8  # between s and y − Bs in an SR1 update (Burdakov et al., section 6)


class ShiftedForm(Protocol):
    def shifted_weights(self, gram: Matrix, products: Vector, mu: float) -> Vector | None:
        """The w with (B + μI)⁻¹g = g/(γ + μ) − Vᵀw, or None if B + μI is singular.

        Given the `gram` of some variables alone, it inverts their rows and columns of B + μI.
        """


class Form(ShiftedForm, Protocol):
    def correction(self, coordinates: Matrix) -> Matrix:
        """Pᵀ(B − γI)P, from coordinates = PᵀVᵀ for an orthonormal basis P of the pairs."""


Formula: TypeAlias = Callable[[PairStore, float], Form]


@dataclass(slots=True)
class CompactForm:
    """A form whose A is Vᵀ."""

    gamma: float
    middle: Matrix  # Q

    def shifted_weights(self, gram: Matrix, products: Vector, mu: float) -> Vector | None:
        """Equation (17)."""
        shifted = self.gamma + mu
        system = self.middle * shifted
        system += gram
        # The system is symmetric, so its transpose is the Fortran array that LAPACK wants.
        _, _, weights, failed = lapack.dgesv(system.T, products / shifted, True, True)
        return None if failed else weights

    def correction(self, coordinates: Matrix) -> Matrix:
        """Holds for any P. NaN if Q is singular."""
        _, _, solved, failed = lapack.dgesv(self.middle.T, coordinates.T)
        return coordinates @ solved * (np.nan if failed else 1.0)


def bfgs_form(pairs: PairStore, gamma: float) -> CompactForm:
    """Q = [[−SᵀS/γ, −L/γ], [−Lᵀ/γ, D]], equation (22)."""
    return _bfgs_form(pairs.gram, pairs.newer, gamma)


def _bfgs_form(gram: Matrix, newer: Matrix, gamma: float) -> CompactForm:
    middle = np.multiply(gram, -1 / gamma)
    middle[0::2, 1::2] *= newer
    middle[1::2, 0::2] = middle[0::2, 1::2].T
    middle[1::2, 1::2] = 0
    width = len(gram)
    middle.flat[width + 1 :: 2 * width + 2] = gram.diagonal(1)[0::2]
    return CompactForm(gamma, middle)


def psb_form(pairs: PairStore, gamma: float) -> CompactForm:
    """Q = [[0, U], [Uᵀ, D + L + Lᵀ + γ diag(SᵀS)]], after Theorem 3."""
    middle = np.zeros_like(pairs.gram)
    middle[0::2, 1::2] = pairs.gram[0::2, 0::2] * (1 - pairs.newer)
    middle[1::2, 0::2] = middle[0::2, 1::2].T
    middle[1::2, 1::2] = _symmetric_curvatures(pairs) + gamma * np.eye(pairs.count)
    return CompactForm(gamma, middle)


def _symmetric_curvatures(pairs: PairStore) -> Matrix:
    """D + L + Lᵀ."""
    cross = pairs.gram[0::2, 1::2]
    return np.where(pairs.newer, cross, cross.T)


@dataclass(slots=True)
class RankOneForm:
    """SR1: A = Y − γS and Q = D + L + Lᵀ − γSᵀS, less the pairs whose update is not defined."""

    pairs: PairStore
    gamma: float

    def shifted_weights(self, gram: Matrix, products: Vector, mu: float) -> Vector | None:
        """Eliminates Q + AᵀA/γ̂ in time order, and skips each pair whose pivot vanishes."""
        pairs, gamma, shifted = self.pairs, self.gamma, self.gamma + mu
        mixed = gram[1::2] - gamma * gram[0::2]  # AᵀVᵀ
        tableau = np.empty((pairs.count, pairs.count + 1))
        tableau[:, :-1] = _symmetric_curvatures(pairs) - gamma * pairs.gram[0::2, 0::2]
        tableau[:, :-1] += (mixed[:, 1::2] - gamma * mixed[:, 0::2]) / shifted
        tableau[:, -1] = (products[1::2] - gamma * products[0::2]) / shifted
        for slot in pairs.order.tolist():
            pivot = tableau[slot, slot]
            row = 0.0
            if abs(pivot) >= MIN_PIVOT:
                row = tableau[slot] / pivot
                tableau -= tableau[:, slot, None] * row
            tableau[slot] = row
        weights = np.repeat(tableau[:, -1] / shifted, 2)
        weights[0::2] *= -gamma
        return weights

    def correction(self, coordinates: Matrix) -> Matrix:
        """In the pairs' own span the updates are small enough to be made one by one."""
        correction = np.zeros((len(coordinates), len(coordinates)))
        for slot in self.pairs.order.tolist():
            step, change = coordinates[:, 2 * slot], coordinates[:, 2 * slot + 1]
            residual = change - self.gamma * step - correction @ step
            pivot = residual @ step
            # The second term is the rounding in the residual itself.
            if abs(pivot) > MIN_COSINE * (norm(residual) + MIN_COSINE**0.5 * norm(change)):
                correction += residual[:, None] * (residual / pivot)
        return correction


@dataclass(slots=True)
class SecantForm:
    """In place of B + μI, the BFGS matrix of the pairs (s, y + μs) from (γ + μ)I (Remark 2).

    A pair with sᵀ(y + μs) ≤ 0 is shifted further, to curvature μ (Sugimoto and Yamashita's ỹ).
    """

    pairs: PairStore
    gamma: float

    def shifted_weights(self, gram: Matrix, products: Vector, mu: float) -> Vector | None:
        pairs, shifted = self.pairs, self.gamma + mu
        curvatures = pairs.gram.diagonal(1)[0::2]
        shifts = np.where(curvatures + mu > 0, mu, mu - curvatures)
        width = len(gram)
        mixing = np.eye(width)  # turns V into the shifted pairs
        mixing.flat[width :: 2 * width + 2] = shifts
        full_gram, products = mixing @ pairs.gram @ mixing.T, mixing @ products
        if gram is pairs.gram:
            return two_loop_weights(full_gram, pairs.order, products, shifted) @ mixing
        # The recursion cannot invert a part of the matrix, but its compact form can.
        form = _bfgs_form(full_gram, pairs.newer, shifted)
        weights = form.shifted_weights(mixing @ gram @ mixing.T, products, 0.0)
        return None if weights is None else weights @ mixing


def two_loop_weights(gram: Matrix, order: Indices, products: Vector, gamma: float) -> Vector:
    """The w with B⁻¹g = g/γ − Vᵀw for BFGS, in O(m²).

    On inner products, each loop of the two-loop recursion is a substitution with the upper
    triangle of SᵀY. The result is equation (59) of Burdakov et al.
    """
    weights = np.zeros(len(gram))
    if not len(gram):
        return weights
    steps = 2 * order
    changes = steps + 1
    with_changes = gram.take(changes, axis=0)
    cross = with_changes.take(steps, axis=1).T  # SᵀY in time order
    first = blas.dtrsv(cross, products[steps])
    remainder = (products[changes] - with_changes.take(changes, axis=1) @ first) / gamma
    weights[steps] = blas.dtrsv(cross, remainder - cross.diagonal() * first, trans=1)
    weights[changes] = first / gamma
    return weights


UPDATES: dict[str, Formula] = {"bfgs": bfgs_form, "sr1": RankOneForm, "psb": psb_form}
