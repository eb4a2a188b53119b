"""Whether the factors of a sparse symmetric matrix are affordable, before any is computed."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import spilu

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
    order = _minimum_degree(graph, dense)
    return _fits(sparse.triu(graph[order][:, order], 1, format="csr"), max_fill, max_work)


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


def _minimum_degree(graph: SparseMatrix, dense: Mask) -> Indices:
    degrees = np.diff(graph.indptr)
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


def _fits(upper: SparseMatrix, max_fill: float, max_work: float) -> bool:
    """Eliminates symbolically: a pivot's neighbours pass to the first of them."""
    starts, columns = upper.indptr.tolist(), upper.indices
    inherited: dict[int, set[int]] = {}
    fill = work = 0
    for pivot in range(upper.shape[0]):
        neighbours = inherited.pop(pivot, set())
        neighbours.discard(pivot)
        neighbours.update(columns[starts[pivot] : starts[pivot + 1]].tolist())
        fill, work = fill + len(neighbours), work + len(neighbours) ** 2
        if fill > max_fill or work > max_work:
            return False
        if neighbours:
            parent = min(neighbours)
            smaller, larger = sorted((neighbours, inherited.get(parent, set())), key=len)
            larger |= smaller
            inherited[parent] = larger
    return True
