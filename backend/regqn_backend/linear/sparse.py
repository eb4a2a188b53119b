"""Sparse matrices whose pattern outlives their values. Making a SciPy array takes 30 µs."""

from functools import cached_property
from typing import Any

import numpy as np

from regqn_backend.kernels.sparse import product, sum_by, term_maxima, term_sums
from regqn_backend.problem import Indices, Matrix, Vector


class Pattern:
    """Entries in row order, none twice. Whoever derives something from it goes by its identity."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        self.rows = rows
        self.columns = columns
        self.shape = shape

    @classmethod
    def of_keys(cls, keys: Indices, shape: tuple[int, int]) -> "Pattern":
        rows, columns = np.divmod(keys, max(shape[1], 1))
        return cls(rows, columns, shape)

    @cached_property
    def keys(self) -> Indices:
        """Each entry's place in the flattened matrix."""
        return self.rows * self.shape[1] + self.columns

    def upper_triangle(self) -> tuple["Pattern", Indices]:
        """Its pattern, and which entries it keeps."""
        kept = np.flatnonzero(self.rows <= self.columns)
        return Pattern(self.rows[kept], self.columns[kept], self.shape), kept


class Sparse:
    __slots__ = ("pattern", "values")

    def __init__(self, pattern: Pattern, values: Vector) -> None:
        self.pattern = pattern
        self.values = values

    def times(self, vector: Vector) -> Vector:
        pattern = self.pattern
        return product(pattern.rows, pattern.columns, self.values, vector, pattern.shape[0])

    def transpose_times(self, vector: Vector) -> Vector:
        pattern = self.pattern
        return product(pattern.columns, pattern.rows, self.values, vector, pattern.shape[1])

    def row_terms(self, vector: Vector) -> Vector:
        """|A| |v|"""
        pattern = self.pattern
        return term_sums(pattern.rows, pattern.columns, self.values, vector, pattern.shape[0])

    def column_terms(self, vector: Vector) -> Vector:
        """|A|ᵀ |v|"""
        pattern = self.pattern
        return term_sums(pattern.columns, pattern.rows, self.values, vector, pattern.shape[1])

    def row_maxima(self, vector: Vector) -> Vector:
        """The largest term in each row of A v."""
        pattern = self.pattern
        return term_maxima(pattern.rows, pattern.columns, self.values, vector, pattern.shape[0])

    def magnitudes(self) -> "Sparse":
        return Sparse(self.pattern, np.abs(self.values))

    def on(self, pattern: Pattern) -> Vector:
        """The values at another pattern's entries."""
        keys = self.pattern.keys
        if np.array_equal(keys, pattern.keys):
            return self.values
        places = keys.searchsorted(pattern.keys)
        found = np.append(keys, -1)[places] == pattern.keys
        return np.where(found, np.append(self.values, 0.0)[places], 0.0)

    def toarray(self) -> Matrix:
        dense = np.zeros(self.pattern.shape)
        dense[self.pattern.rows, self.pattern.columns] = self.values
        return dense


class GrowingPattern:
    """Puts the user's matrices on one pattern, which grows when one of them shows a new entry."""

    def __init__(self, shape: tuple[int, int], always_full: int) -> None:
        """A matrix of at most `always_full` entries is taken as full from the start."""
        size = shape[0] * shape[1]
        self.pattern = Pattern.of_keys(np.arange(size if size <= always_full else 0), shape)

    def convert(self, matrix: Any) -> Sparse:
        """A private copy of a dense or a SciPy matrix of the right shape."""
        pattern, shape = self.pattern, self.pattern.shape
        is_sparse = hasattr(matrix, "tocoo")
        if pattern.rows.size == shape[0] * shape[1]:
            dense = matrix.toarray() if is_sparse else matrix
            return Sparse(pattern, np.array(dense, dtype=float, order="C").reshape(-1))
        if is_sparse:
            entries = matrix.tocoo()
            keys, values = entries.row.astype(np.intp) * shape[1] + entries.col, entries.data
        else:
            flat = np.asarray(matrix, dtype=float).reshape(-1)
            keys = flat.nonzero()[0]
            values = flat[keys]
        places = pattern.keys.searchsorted(keys)
        if not np.array_equal(np.append(pattern.keys, -1)[places], keys):
            pattern = self.pattern = Pattern.of_keys(np.union1d(pattern.keys, keys), shape)
            places = pattern.keys.searchsorted(keys)
        return Sparse(pattern, sum_by(places, values.astype(float), pattern.rows.size))
