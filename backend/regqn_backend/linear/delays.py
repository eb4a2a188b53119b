"""The work that delayed pivots would add to a multifrontal factorization, before it starts.

A row with a small diagonal entry is no pivot, and waits in the fronts for a partner. Rows that
outnumber their partners, as equalities may their variables, wait until all their neighbours are
eliminated. Thousands may so meet in one dense front, whose work grows with their cube.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import maximum_bipartite_matching

from regqn_backend.problem import Indices, Mask, Vector

EQUILIBRATION_PASSES = 2
MARGIN = 100  # on the pivot threshold, as FERAL scales the matrix in its own way


class Delays:
    """For one pattern, of a triangle. `places` gives each row's turn in the elimination."""

    def __init__(
        self, rows: Indices, columns: Indices, size: int, places: Callable[[], Indices]
    ) -> None:
        self._linked = np.flatnonzero(rows != columns)
        self._rows, self._columns = rows[self._linked], columns[self._linked]
        self._size, self._find_places = size, places
        self._surplus = np.zeros(size, bool), np.empty(0, np.intp)  # with the rows that were weak

    def exceed(self, most_work: float, entries: Vector, diagonal: Vector, threshold: float) -> bool:
        """`diagonal` is the whole of it, and `threshold` the least share that a pivot must have."""
        is_weak = self._weak_rows(entries, diagonal, threshold)
        if np.count_nonzero(is_weak) ** 3 / 3 <= most_work:
            return False
        if not np.array_equal(is_weak, self._surplus[0]):
            self._surplus = is_weak, self._unmatched(is_weak)
        if (surplus := self._surplus[1]).size ** 3 / 3 <= most_work:
            return False
        begins, ends = (np.sort(each[surplus]) for each in self._waits)
        waiting = begins.searchsorted(ends, side="right") - np.arange(surplus.size, dtype=float)
        return bool(waiting @ waiting > most_work)

    def _weak_rows(self, entries: Vector, diagonal: Vector, threshold: float) -> Mask:
        """In Ruiz's scaling, which makes each row's largest entry about 1."""
        entries, diagonal = np.abs(entries[self._linked]), np.abs(diagonal)
        for _ in range(EQUILIBRATION_PASSES):
            largest = diagonal.copy()
            np.maximum.at(largest, self._rows, entries)
            np.maximum.at(largest, self._columns, entries)
            roots = np.sqrt(np.where(largest > 0, largest, 1.0))
            entries = entries / roots[self._rows] / roots[self._columns]
            diagonal = diagonal / roots / roots
        return diagonal < min(MARGIN * threshold, 0.5)

    def _unmatched(self, is_weak: Mask) -> Indices:
        weak = np.flatnonzero(is_weak)
        return weak[maximum_bipartite_matching(self._graph[weak], perm_type="column") < 0]

    @cached_property
    def _graph(self) -> sparse.csr_array:
        ends = np.append(self._rows, self._columns), np.append(self._columns, self._rows)
        ends = ends[0].astype(np.int32), ends[1].astype(np.int32)  # as SciPy's matching needs them
        return sparse.csr_array((np.ones(ends[0].size, bool), ends), shape=(self._size,) * 2)

    @cached_property
    def _waits(self) -> tuple[Indices, Indices]:
        """Each row's own turn, and the last turn among it and its neighbours."""
        places = self._find_places()
        last = places.copy()
        np.maximum.at(last, self._rows, places[self._columns])
        np.maximum.at(last, self._columns, places[self._rows])
        return places, last
