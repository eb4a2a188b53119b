"""A pivot order for the KKT matrix, and what a factorization in that order will cost."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from regqn_backend.problem import Indices, SparseMatrix

# A factorization is affordable if it is small outright, or within a multiple of the Jacobian.
SMALL_FILL = 5_000_000
FILL_PER_ENTRY = 30
SMALL_WORK = 4e9
WORK_PER_ENTRY = 1e4


class Ordering(NamedTuple):
    order: Indices  # of the n variables and then the m rows
    work: float  # multiplications


def affordable_ordering(jacobian: SparseMatrix) -> Ordering | None:
    """A minimum-degree order, or None if the factors would dwarf the model."""
    pattern = sparse.csr_array(jacobian, copy=True)
    pattern.data = np.ones(pattern.nnz)
    graph = sparse.block_array([[None, pattern.T], [pattern, None]], format="csr")
    order = _minimum_degree(graph)
    entries = pattern.nnz + order.size
    work = _count_work(
        sparse.triu(graph[order][:, order], format="csr"),
        max(SMALL_FILL, FILL_PER_ENTRY * entries),
        max(SMALL_WORK, WORK_PER_ENTRY * entries),
    )
    return None if work is None else Ordering(order, work)


def _minimum_degree(graph: SparseMatrix) -> Indices:
    """Dense rows and columns go last. Left in, they make the search quadratic."""
    degrees = np.diff(graph.indptr)
    dense = degrees > max(40.0, 5 * np.sqrt(degrees.size))
    rest, last = np.flatnonzero(~dense), np.flatnonzero(dense)
    if rest.size:
        # SciPy offers SuperLU's order only with a factorization, so ask for one that drops all.
        matrix = graph[rest][:, rest] + sparse.diags_array(2.0 * degrees[rest] + 1)
        factors = spilu(
            sparse.csc_array(matrix),
            drop_tol=1.0,
            fill_factor=1,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True},
        )
        rest = rest[np.argsort(factors.perm_c)]
    return np.concatenate([rest, last[np.argsort(degrees[last], kind="stable")]])


def _count_work(upper: SparseMatrix, max_fill: float, max_work: float) -> float | None:
    """Eliminates symbolically: a pivot's neighbours pass to the first of them. None over budget."""
    starts, columns = upper.indptr.tolist(), upper.indices
    inherited: dict[int, set[int]] = {}
    fill = work = 0
    for pivot in range(upper.shape[0]):
        neighbours = inherited.pop(pivot, set())
        neighbours.discard(pivot)
        neighbours.update(columns[starts[pivot] : starts[pivot + 1]].tolist())
        fill, work = fill + len(neighbours), work + len(neighbours) ** 2
        if fill > max_fill or work > max_work:
            return None
        if neighbours:
            parent = min(neighbours)
            smaller, larger = sorted((neighbours, inherited.get(parent, set())), key=len)
            larger |= smaller
            inherited[parent] = larger
    return float(work)
