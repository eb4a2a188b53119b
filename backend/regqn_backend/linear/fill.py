"""Whether the factors of a sparse symmetric matrix are affordable, before any is computed."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from regqn_backend.kernels.ldl import compressed
from regqn_backend.problem import Indices, Mask, SparseMatrix, Vector

# A factorization is affordable if it is small outright, or within a multiple of the matrix.
SMALL_FILL = 10_000_000
FILL_PER_ENTRY = 30
SMALL_WORK = 4e9
WORK_PER_ENTRY = 1e4


def is_affordable(rows: Indices, columns: Indices, size: int) -> bool:
    """For a matrix with these entries in one triangle."""
    entries = rows.size + size
    max_fill = max(SMALL_FILL, FILL_PER_ENTRY * entries)
    max_work = max(SMALL_WORK, WORK_PER_ENTRY * entries)
    ends = np.concatenate([rows, columns]), np.concatenate([columns, rows])
    graph = sparse.csr_array((np.ones(2 * rows.size), ends), shape=(size, size))
    # Dense rows and columns go last. Left in, they make the search for an order quadratic.
    dense = np.diff(graph.indptr) > max(40.0, 5 * np.sqrt(size))
    widths = _envelope(graph, dense)
    if widths.sum() <= max_fill and widths @ widths <= max_work:
        return True  # and a minimum-degree order does better still
    counts = _column_counts(rows, columns, size)
    return bool(counts.sum() <= max_fill and counts @ counts <= max_work)


def _envelope(graph: SparseMatrix, dense: Mask) -> Vector:
    """The entries in each row of a factor that is stored as a band of varying width."""
    rest = np.flatnonzero(~dense)
    if not rest.size:
        return np.arange(dense.size, dtype=float)
    if dense.any():
        graph = graph[rest][:, rest]
    places = np.empty(rest.size, np.intp)
    places[reverse_cuthill_mckee(graph, symmetric_mode=True)] = np.arange(rest.size)
    first, linked = places.copy(), np.diff(graph.indptr) > 0
    if linked.any():
        first[linked] = np.minimum.reduceat(places[graph.indices], graph.indptr[:-1][linked])
    hubs = np.count_nonzero(dense)
    return np.append(np.maximum(places - first, 0) + hubs, np.full(hubs, hubs)).astype(float)


def _column_counts(rows: Indices, columns: Indices, size: int) -> Vector:
    """Of the factor in an approximate minimum-degree order, as QDLDL chooses one."""
    import feral

    starts, indices, _, _ = compressed(np.minimum(rows, columns), np.maximum(rows, columns), size)
    arrays = starts.astype(np.int64), indices.astype(np.int64), np.ones(indices.size)
    analysis = feral.analyze(feral.CscMatrix(size, *arrays), ordering="amd")
    return np.array(analysis.col_counts, dtype=float) - 1
