"""Sparse matrices against dense ones, and what a model keeps between solves."""

import numpy as np
import pytest
from scipy import sparse

from regqn_backend.linear.reuse import Reuse
from regqn_backend.linear.sparse import GrowingPattern


def random_matrix(seed, share):
    random = np.random.default_rng(seed)
    return random.normal(size=(7, 5)) * (random.random((7, 5)) < share)


@pytest.mark.parametrize("share", [0, 0.2, 1])
def test_products_and_maxima(share):
    dense = random_matrix(0, share)
    matrix = GrowingPattern(dense.shape, 0).convert(dense)
    right, left = np.arange(1.0, 6), np.arange(1.0, 8)
    assert matrix.times(right) == pytest.approx(dense @ right)
    assert matrix.transpose_times(left) == pytest.approx(left @ dense)
    maxima = matrix.row_maxima(np.ones(matrix.pattern.shape[1]))
    assert maxima == pytest.approx(np.abs(dense).max(axis=1))


@pytest.mark.parametrize("form", [np.asfortranarray, sparse.csc_array, sparse.coo_matrix])
def test_a_pattern_changes_only_when_an_entry_is_new(form):
    first, second = random_matrix(0, 0.3), random_matrix(1, 0.3)
    growing = GrowingPattern(first.shape, 0)
    early, grown, late = (growing.convert(form(dense)) for dense in (first, second, first))
    assert early.pattern is not grown.pattern
    assert late.pattern is grown.pattern
    assert np.array_equal(grown.toarray(), second)
    assert np.array_equal(late.toarray(), first)
    assert np.array_equal(early.on(late.pattern), late.values)


@pytest.mark.parametrize("always_full", [0, 4])
def test_repeated_entries_add_up(always_full):
    repeated = sparse.coo_array(([1, 2, 4], ([0, 1, 0], [1, 0, 1])))
    matrix = GrowingPattern((2, 2), always_full).convert(repeated)
    assert matrix.toarray().tolist() == [[0, 5], [2, 0]]


def test_an_analysis_passes_to_the_next_solve_but_never_to_one_that_overlaps():
    analyses, source = {}, object()
    first, second, overlapping = (Reuse(analyses) for _ in range(3))
    built = first.get("factors", (source,), object)
    first.close()
    assert second.get("factors", (source,), object) is built
    assert overlapping.get("factors", (source,), object) is not built
    assert second.get("factors", (object(),), object) is not built
