"""A basis of stored vectors with an inverse Hessian on it (Buhmann and Siegel, sections 2, 4)."""

import numpy as np
import scipy  # which imports `scipy.linalg` at its first use

from regqn_backend.linear.routines import blas
from regqn_backend.linear.vectors import add_rows, allocate_rows, row_products
from regqn_backend.problem import Matrix, Vector

# The least factor by which ψ > 1 may shrink the determinant of the DFP update.
MIN_DETERMINANT = 1e-8


class Span:
    """The vectors G = Q R, and the matrix Ĥ = Qᵀ H Q.

    Q is orthonormal and never formed (2.26). The vectors have unit length and are never moved.
    They lie in blocks that are allocated when first needed, so that growing copies nothing.
    """

    def __init__(self, size: int, capacity: int, block_rows: int) -> None:
        self.capacity = capacity
        self._size = size
        self._block_rows = min(block_rows, capacity)
        self._blocks = [allocate_rows(self._block_rows, size)]
        self.clear()

    def clear(self) -> None:
        self.factor: Matrix = np.empty((0, 0))  # R
        self.inverse: Matrix = np.empty((0, 0))  # Ĥ
        self._slots = np.empty(0, np.intp)  # where each column of G is stored

    @property
    def rank(self) -> int:
        return len(self._slots)

    def coordinates(self, vector: Vector) -> Vector:
        """Qᵀ vector: one pass."""
        products = np.concatenate([row_products(rows, vector) for _, rows in self._used()])
        return blas.dtrsv(self.factor, products[self._slots], trans=1)

    def combine(self, coordinates: Vector, out: Vector) -> None:
        """out = Q coordinates: one pass."""
        weights = np.empty(self.rank)
        weights[self._slots] = blas.dtrsv(self.factor, coordinates)
        out.fill(0.0)
        for first, rows in self._used():
            add_rows(out, rows, weights[first : first + len(rows)])

    def _used(self) -> list[tuple[int, Matrix]]:
        firsts = range(0, self.rank, self._block_rows)
        blocks = zip(firsts, self._blocks, strict=False)
        return [(first, block[: self.rank - first]) for first, block in blocks]

    def widen(self, scale: float) -> None:
        """Gives Ĥ the row and column of a new direction (2.15). `append` or `prepend` follows."""
        self.inverse = _bordered(self.inverse)
        self.inverse[-1, -1] = scale

    def append(self, vector: Vector, length: float, coordinates: Vector) -> None:
        """Equations (2.36) and (2.37). The last coordinate is the new one."""
        self.factor = _bordered(self.factor)
        self.factor[:, -1] = coordinates / length
        self._store(self.rank, vector, length)
        self._slots = np.append(self._slots, self.rank)

    def prepend(self, vector: Vector, length: float, coordinates: Vector) -> Vector:
        """Equations (4.13) and (4.14), then Step 4: the oldest vector goes if the span is full.

        Returns the vector's coordinates in the rotated basis.
        """
        rank = self.rank
        rotation, factor = scipy.linalg.qr_insert(
            np.eye(rank + 1),
            _bordered(self.factor)[:, :-1],
            coordinates / length,
            0,
            which="col",
            check_finite=False,
        )
        kept = min(rank + 1, self.capacity)
        self._rotate(rotation[:, :kept], factor[:kept, :kept])
        slot = rank if kept > rank else self._slots[-1]
        self._store(slot, vector, length)
        self._slots = np.concatenate(([slot], self._slots[: kept - 1]))
        return self.factor[:, 0] * length

    def replace_first(self, vector: Vector, length: float, coordinates: Vector) -> Matrix:
        """Step 2a of Algorithm 7, for a vector in the span. Returns the rotation Y."""
        identity = np.eye(self.rank)
        difference = coordinates / length - self.factor[:, 0]
        rotation, factor = scipy.linalg.qr_update(
            identity, self.factor, difference, identity[0], check_finite=False
        )
        self._rotate(rotation, factor)
        self._store(self._slots[0], vector, length)
        return rotation.T

    def _rotate(self, rotation: Matrix, factor: Matrix) -> None:
        """SciPy's QR updates restore the triangle by Givens rotations, and return their product."""
        self.factor = np.asfortranarray(factor)
        self.inverse = rotation.T @ self.inverse @ rotation

    def _store(self, slot: int, vector: Vector, length: float) -> None:
        block, row = divmod(slot, self._block_rows)
        if block == len(self._blocks):
            rows = min(self._block_rows, self.capacity - slot)
            self._blocks.append(allocate_rows(rows, self._size))
        np.multiply(vector, 1 / length, out=self._blocks[block][row])

    def update(self, step: Vector, change: Vector, psi: float, expected: float) -> None:
        """The Broyden class (1.3), for a pair with δᵀγ > 0. `expected` is δᵀĤ⁻¹δ.

        A ψ that would cost Ĥ its positive definiteness gives way to BFGS for this step.
        """
        image = self.inverse @ change
        curvature, weight = step @ change, image @ change
        mismatch = (weight / curvature) * (expected / curvature)  # at least 1
        if psi > 1 and not 1 + (1 - psi) * (mismatch - 1) > MIN_DETERMINANT:
            psi = 0.0
        vectors = np.array([step, image])
        mixed = (psi - 1) / curvature
        corner = -psi / weight if psi else 0.0
        coefficients = [[1 / curvature - mixed * (weight / curvature), mixed], [mixed, corner]]
        self.inverse += vectors.T @ (np.array(coefficients) @ vectors)


def _bordered(matrix: Matrix) -> Matrix:
    """With a row and a column of zeros added."""
    bordered = np.zeros((len(matrix) + 1, len(matrix) + 1), order="F")
    bordered[:-1, :-1] = matrix
    return bordered
