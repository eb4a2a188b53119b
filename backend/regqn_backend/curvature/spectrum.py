"""The implicit eigendecomposition of a limited-memory matrix (Burdakov et al., section 2)."""

from typing import NamedTuple

import numpy as np

from regqn_backend.curvature.compact import Formula
from regqn_backend.curvature.pairs import PairStore
from regqn_backend.linear.routines import blas, lapack
from regqn_backend.problem import Matrix, Vector


class Spectrum(NamedTuple):
    """B has these eigenvalues on the columns of P∥ = Vᵀ basis, and γ on all the rest."""

    eigenvalues: Vector
    basis: Matrix


def decompose(pairs: PairStore, formula: Formula, gamma: float, rank_tol: float) -> Spectrum | None:
    """Equations (9) to (12), in O(m³). None if rounding has ruined the matrix.

    A vector counts as dependent if the sine of its angle to the others' span is below `rank_tol`.
    """
    gram = pairs.gram
    if not pairs.count:
        return Spectrum(np.empty(0), np.empty((0, 0)))
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1.0
    cosines = gram / lengths / lengths[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(cosines.T, tol=rank_tol * rank_tol)
    rank, pivots = min(rank, pairs.vectors.shape[1]), pivots - 1
    if not rank:
        return None
    factor = np.triu(factor[:rank])
    coordinates = np.empty_like(factor)  # R†, in the store's order and scale
    coordinates[:, pivots] = factor * lengths[pivots]

    correction = formula(pairs, gamma).correction(coordinates)
    if not np.isfinite(correction).all():
        return None
    offsets, rotation, failed = lapack.dsyev(correction)
    if failed:
        return None
    independent = pivots[:rank]
    basis = np.zeros((len(gram), rank))
    basis[independent] = blas.dtrsm(1.0, factor[:, :rank], rotation) / lengths[independent, None]
    return Spectrum(gamma + offsets, basis)
