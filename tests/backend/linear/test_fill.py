"""The estimate of fill against factors that are computed."""

import numpy as np
import pytest
import qdldl
from scipy import sparse

from regqn_backend.linear import fill


def grid(side, dimensions):
    places = np.arange(side**dimensions).reshape([side] * dimensions)
    return tuple(
        np.concatenate([np.delete(places, end, axis).ravel() for axis in range(dimensions)])
        for end in (-1, 0)
    )


def scattered(size):
    ends = np.random.default_rng(0).integers(size, size=(3 * size, 2))
    return tuple(np.unique(np.sort(ends), axis=0).T)


def arrow(size):
    chain = np.arange(1, size)
    return np.append(0 * chain, chain[:-1]), np.append(chain, chain[1:])


PATTERNS = {
    "chain": grid(1000, 1),
    "plane": grid(35, 2),
    "space": grid(10, 3),
    "scattered": scattered(600),
    "arrow": arrow(1500),
    "tree": (np.arange(1022) // 2, np.arange(1, 1023)),
    "full": np.triu_indices(150, 1),
}


def column_counts(rows, columns, size):
    upper = sparse.csc_matrix((np.ones(rows.size), (rows, columns)), (size, size))
    factors = qdldl.Solver((upper + size * sparse.eye(size)).tocsc(), upper=True).factors()
    return np.diff(factors[0].indptr).astype(float)


@pytest.mark.parametrize("name", PATTERNS)
@pytest.mark.parametrize(("limit", "power"), [("FILL", 1), ("WORK", 2)])
def test_the_verdict_turns_near_the_true_cost_in_any_order(monkeypatch, name, limit, power):
    size = PATTERNS[name][1].max() + 1
    shuffled = np.random.default_rng(1).permutation(size)[np.array(PATTERNS[name])]
    rows, columns = np.sort(shuffled, axis=0)
    cost = np.sum(column_counts(rows, columns, size) ** power)
    monkeypatch.setattr(fill, f"{limit}_PER_ENTRY", 0)
    for share, expected in (0.3, False), (3, True):
        monkeypatch.setattr(fill, f"SMALL_{limit}", share * cost)
        assert fill.is_affordable(rows, columns, size) is expected


def test_large_patterns_with_the_real_limits():
    assert fill.is_affordable(*arrow(50_000), 50_000)
    assert fill.is_affordable(np.arange(9), np.arange(9), 50_000)
    assert not fill.is_affordable(*scattered(10_000), 10_000)
