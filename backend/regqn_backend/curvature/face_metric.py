"""A metric restricted to the directions along which some linear constraints do not change."""

import numpy as np

from regqn_backend.curvature.metrics import Metric
from regqn_backend.linear.vectors import add_rows
from regqn_backend.problem import Mask, Matrix, Vector

DEPENDENT = 1e-12  # with a smaller eigenvalue, constraints of unit norm depend on each other


class FaceMetric:
    """Its inverse is Z(ZᵀMZ)⁻¹Zᵀ = M⁻¹ − M⁻¹Aᵀ(AM⁻¹Aᵀ)⁻¹AM⁻¹, where Z spans A's null space.

    L-BFGS that starts from it, with steps in that space, stays there (Brust, Marcia and Petra,
    Comput. Optim. Appl. 74, 2019). All vectors are 0 on the variables that are not `free`.
    """

    entries: Vector | None = None

    def __init__(self, metric: Metric, free: Mask, rows: Matrix) -> None:
        self.whole, self._free = metric, free
        self.times, self.gram = metric.times, metric.gram
        self.cholesky, self.diagonal = metric.cholesky, metric.diagonal
        normals = rows * free
        images = normals.copy()
        for image in images:
            metric.solve(image)
        images *= free
        # New rows for the same constraints, which are orthonormal in M⁻¹
        gram = images @ normals.T
        squares = gram.diagonal()
        scales = np.where((squares > 0) & (squares < np.inf), squares, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(np.nan_to_num(gram * scales * scales[:, None]))
        kept = values > DEPENDENT
        mixing = (vectors[:, kept] * values[kept] ** -0.5).T * scales
        self.normals, self.images = mixing.dot(normals), mixing.dot(images)

    def solve(self, vector: Vector) -> None:
        self.whole.solve(vector)
        vector *= self._free
        self.project_step(vector)

    def project_step(self, step: Vector) -> None:
        """Onto the face, in place."""
        add_rows(step, self.images, self.normals @ step, -1.0)

    def project_change(self, change: Vector) -> None:
        """Takes out of a gradient's change what the multipliers can take up, in place."""
        add_rows(change, self.normals, self.images @ change, -1.0)
