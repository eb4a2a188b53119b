"""Sparse LDLᵀ with static pivots, on a workspace that is made once for a pattern.

The twins leave the factors to QDLDL. A workspace serves one thread at a time.
"""

from typing import Any, TypeAlias

import numpy as np

from regqn_backend.kernels.arrays import Indices, Vector
from regqn_backend.kernels.library import kernel
from regqn_backend.kernels.refinement import refine

Workspace: TypeAlias = Any  # only these kernels look inside


def compressed(major: Indices, minor: Indices, size: int) -> tuple[Indices, ...]:
    """A triangle and its whole diagonal in compressed form.

    Returns the starts and minor indices, and the places of the entries and of the diagonal.
    """
    keys, places = np.unique(
        np.concatenate([major * size + minor, np.arange(size) * (size + 1)]), return_inverse=True
    )
    starts = keys.searchsorted(np.arange(size + 1) * size)
    return starts, keys % size, places[: major.size], places[major.size :]


class Qdldl:
    """It begins with the factors of the identity, in QDLDL's minimum-degree order."""

    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        import qdldl
        from scipy import sparse

        starts, indices, self.places, self.diagonal_places = compressed(columns, rows, size)
        self.upper = sparse.csc_matrix((np.zeros(indices.size), indices, starts), (size, size))
        self.upper.data[self.diagonal_places] = 1
        self.solver = qdldl.Solver(self.upper, upper=True)


class _Workspace(Qdldl):
    def __init__(self, rows: Indices, columns: Indices, size: int) -> None:
        from scipy import sparse

        super().__init__(rows, columns, size)
        mirrored = np.flatnonzero(rows != columns)
        ends = np.append(rows, columns[mirrored]), np.append(columns, rows[mirrored])
        order = np.argsort(ends[0], kind="stable")
        self.sources = np.append(np.arange(rows.size), mirrored)[order]  # of the whole's entries
        starts = ends[0][order].searchsorted(np.arange(size + 1))
        self.whole = sparse.csr_matrix((np.zeros(order.size), ends[1][order], starts), (size, size))
        self.magnitudes = self.whole.copy()
        self.own_diagonal = np.zeros(size)


@kernel
def new_workspace(rows: Indices, columns: Indices, order: Indices) -> Workspace:
    """For these entries of the upper triangle, eliminated in the order that `Qdldl` chooses."""
    return _Workspace(rows, columns, order.size)


@kernel
def load_entries(workspace: Workspace, entries: Vector) -> None:
    data = workspace.upper.data
    data[workspace.diagonal_places] = 0
    data[workspace.places] = entries
    workspace.own_diagonal = data.take(workspace.diagonal_places)
    workspace.whole.data = entries.take(workspace.sources)
    workspace.magnitudes.data = np.abs(workspace.whole.data)


@kernel
def times_loaded(workspace: Workspace, vector: Vector) -> Vector:
    return workspace.whole @ vector


@kernel
def perturbed_diagonal(
    workspace: Workspace, diagonal: Vector, least: Vector, passes: int
) -> Vector:
    """Each entry that is smaller than `least` in the equilibrated matrix is replaced by that.

    The equilibration is Knight, Ruiz and Uçar's (2014), to rows of 1-norm about 1.
    """
    row_sums = workspace.magnitudes @ np.ones(diagonal.size)
    added = np.abs(diagonal) + (row_sums == 0)
    sizes = row_sums + added
    for _ in range(passes):
        roots = np.sqrt(sizes)
        sizes = roots * (workspace.magnitudes @ (1 / roots)) + added
    least = least * sizes
    return np.where(np.abs(diagonal) < np.abs(least), least, diagonal)


@kernel
def factor_loaded(workspace: Workspace, diagonal: Vector) -> int:
    """With this diagonal added. Counts the negative pivots, or is −1 if one is 0 or not finite."""
    workspace.upper.data[workspace.diagonal_places] = workspace.own_diagonal + diagonal
    workspace.solver.update(workspace.upper, upper=True)
    pivots = workspace.solver.factors()[1]
    is_regular = np.count_nonzero(pivots) == pivots.size and np.isfinite(pivots).all()
    return int(np.count_nonzero(pivots < 0)) if is_regular else -1


@kernel
def solve_factored(workspace: Workspace, right: Vector) -> Vector:
    return workspace.solver.solve(right)


@kernel
def solve_refined(
    workspace: Workspace,
    diagonal: Vector,
    right: Vector,
    accuracy: float,
    excuse: float,
    largest_solution: float,
    max_steps: int,
    stagnation: float,
) -> tuple[Vector, float]:
    """`refine` on the loaded matrix plus this diagonal, of which the factors may be a neighbour."""
    rules = accuracy, excuse, largest_solution, max_steps, stagnation
    return refine(workspace.solver.solve, workspace.whole.dot, diagonal, right, *rules)
