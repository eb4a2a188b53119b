"""The form that every model of a Lagrangian's Hessian takes."""

from typing import NamedTuple

import numpy as np

from regqn_backend.curvature.measured import symmetric_times
from regqn_backend.linear.sparse import Sparse
from regqn_backend.linear.symmetric import LowRank
from regqn_backend.problem import Vector


class Hessian(NamedTuple):
    """The sum of a measured part, given by its upper triangle, and a part from pairs."""

    upper: Sparse | None
    diagonal: Vector | float = 0.0
    low_rank: LowRank | None = None

    def times(self, vector: Vector) -> Vector:
        image = self.diagonal * vector
        if self.upper is not None:
            image += symmetric_times(self.upper, vector)
        if self.low_rank is not None:
            image += self.low_rank.times(vector)
        return image

    def terms(self, sizes: Vector) -> Vector:
        """How much each entry of the gradient can change when the variables move by their sizes."""
        if self.upper is None:
            return np.abs(self.diagonal) * sizes
        return symmetric_times(self.upper.magnitudes(), sizes)
