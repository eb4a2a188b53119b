"""`result.hess_inv`: the inverse Hessian as the run's curvature pairs and metric estimate it."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator

from regqn_backend.curvature.bands import WideBand
from regqn_backend.curvature.inverse import InverseBfgs
from regqn_backend.curvature.metrics import Identity, Metric
from regqn_backend.curvature.sparse_metric import restore_metric
from regqn_backend.linear.reuse import Reuse
from regqn_backend.problem import Matrix, Vector
from regqn_backend.result import Result
from regqn_backend.warm_start import WarmStart


class InverseHessian(LinearOperator):
    """It does no work before its first product, which most callers never ask for."""

    def __init__(self, curvature: WarmStart, factor: float) -> None:
        """`curvature` is that of `factor` times the objective."""
        super().__init__(float, (curvature.size, curvature.size))
        self._curvature = curvature
        self._factor = factor

    def todense(self) -> Matrix:
        return self @ np.eye(self.shape[0])

    def __getstate__(self) -> dict[str, Any]:
        """Sparse factors cannot be pickled, and are made again on demand."""
        return {name: value for name, value in vars(self).items() if name != "_model"}

    def _adjoint(self) -> "InverseHessian":
        return self

    def _matvec(self, vector: Vector) -> Vector:
        pairs, metric, gamma = self._model
        product = -self._factor * np.array(vector, dtype=float).reshape(-1)
        pairs.descend(product, metric, gamma, 0.0)
        return product

    @cached_property
    def _model(self) -> tuple[InverseBfgs, Metric, float]:
        """L-BFGS on γM, with γ fitted to the newest pair."""
        saved, gamma = self._curvature, 1.0
        metric: Metric = Identity() if saved.metric is None else WideBand(saved.metric)
        if saved.sparse_metric is not None:
            metric = restore_metric(saved.sparse_metric, Reuse(None)) or metric
        pairs = InverseBfgs(saved.size, max(len(saved.steps), 1))
        for step, change in saved.pairs():
            if (curvature := float(step @ change)) > 0:
                metric.solve(solved := change.copy())
                gamma = float(change @ solved) / curvature
                pairs.add(step.copy(), change.copy(), curvature)
        return pairs, metric, gamma


def inverse_hessian(result: Result, factor: float) -> InverseHessian | None:
    """As in L-BFGS-B it is the identity before any step. None if the method keeps no pairs."""
    if result.warm_start is not None:
        return InverseHessian(result.warm_start, factor)
    nothing = WarmStart.without_pairs(result.solution.x.size)
    return None if result.iterations else InverseHessian(nothing, 1.0)
