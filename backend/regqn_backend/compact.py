"""Update formulas as compact forms B = γI + A Q⁻¹ Aᵀ (Kanzow and Steck, section 4)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from regqn_backend.pairs import PairStore
from regqn_backend.problem import Matrix, Vector


@dataclass(slots=True)
class CompactForm:
    """A form whose A is the store's Vᵀ. Rows and columns of Q follow the store's slots."""

    gamma: float
    middle: Matrix  # Q

    def shifted_weights(self, gram: Matrix, products: Vector, mu: float) -> Vector | None:
        """The w with (B + μI)⁻¹g = g/(γ + μ) − Vᵀw, from gram = VVᵀ and products = Vg.

        This is equation (17). None if B + μI is singular.
        """
        shifted = self.gamma + mu
        system = self.middle * shifted
        system += gram
        # The system is symmetric, so its transpose is the Fortran array that LAPACK wants.
        _, _, weights, failed = lapack.dgesv(system.T, products / shifted, True, True)
        return None if failed else weights


def bfgs_form(pairs: PairStore, gamma: float) -> CompactForm:
    """Q = [[−SᵀS/γ, −L/γ], [−Lᵀ/γ, D]], equation (22)."""
    gram = pairs.gram
    middle = np.multiply(gram, -1 / gamma)
    middle[0::2, 1::2] *= pairs.newer
    middle[1::2, 0::2] = middle[0::2, 1::2].T
    middle[1::2, 1::2] = 0
    width = len(gram)
    middle.flat[width + 1 :: 2 * width + 2] = gram.diagonal(1)[0::2]
    return CompactForm(gamma, middle)
