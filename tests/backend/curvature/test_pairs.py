"""The pair store, and the recurrences that keep its Gram matrix at two passes a step."""

from itertools import islice

import numpy as np
import pytest
from numpy.testing import assert_allclose

from regqn_backend.curvature.compact import bfgs_form
from regqn_backend.curvature.pairs import PairStore
from regqn_backend.loop import descend
from regqn_backend.methods import METHODS, build_strategy
from regqn_backend.steps.regularized import RegularizedStep
from regqn_backend.warm_start import WarmStart
from support.dense import Valley, make_setup, point_with, random_pairs, spy_on, stored

WITH_PAIRS = [name for name in METHODS if "min_curvature" in METHODS[name].defaults]
NAMED = [name for name in WITH_PAIRS if name != "auto"]


@pytest.mark.parametrize("count", [1, 3, 4, 9])
def test_the_store_keeps_the_latest_pairs_in_order(count):
    pairs = random_pairs(np.random.default_rng(count), 7, count)
    store = stored(pairs, 4)
    expected = [(s / np.linalg.norm(s), y / np.linalg.norm(s)) for s, y in pairs[-4:]]
    assert_allclose(list(store.save().pairs()), expected)
    assert_allclose(store.gram, store.vectors @ store.vectors.T, atol=1e-13)
    in_time = store.newer[np.ix_(store.order, store.order)]
    assert (in_time == np.tri(len(expected), k=-1)).all()


def test_a_cleared_store_starts_afresh():
    pairs = random_pairs(np.random.default_rng(0), 5, 6)
    store = stored(pairs[:5], 3)
    store.clear()
    assert store.save() is None
    store.add(*pairs[5], np.linalg.norm(pairs[5][0]))
    assert_allclose(store.gram, stored(pairs[5:], 3).gram)


@pytest.fixture
def passes(monkeypatch):
    return spy_on(monkeypatch, PairStore, "products", "combine")


@pytest.mark.parametrize("method", NAMED)
def test_two_passes_a_step_keep_the_gram_matrix_exact(method, passes):
    valley = Valley(40, condition=1e3)
    strategy = build_strategy(make_setup(40, method))
    trials = []
    evaluate, valley.evaluate = valley.evaluate, lambda x: trials.append(x) or evaluate(x)
    moves = descend(strategy, valley, evaluate(valley.start))
    list(islice(moves, 3))
    del passes[:], trials[:]
    for _ in islice(moves, 30):
        store = strategy.step.pairs
        exact = store.vectors @ store.vectors.T
        lengths = np.sqrt(exact.diagonal())
        assert np.abs((store.gram - exact) / np.outer(lengths, lengths)).max() < 1e-7
    rejected = len(trials) - 30
    assert passes.count("products") == 30 + rejected * (method == "rl-bfgs")
    if method.startswith("lbfgs") or method in ("tr-dogleg", "tr-line"):
        assert passes.count("combine") == 30  # a further trial costs O(n)
    elif method.startswith("tr"):
        assert passes.count("combine") == len(trials)


def test_bounds_that_change_little_cost_no_further_pass(passes):
    valley, lower = Valley(200), np.where(np.arange(200) % 12, -np.inf, 0.01)
    strategy = build_strategy(make_setup(200, "reg-lbfgs", lower))
    moves = descend(strategy, valley, valley.evaluate(np.maximum(valley.start, lower + 2)))
    list(islice(moves, 2))
    passes.clear()
    assert sum(move.proposal.clipped for move in islice(moves, 20)) > 0
    assert passes.count("products") == 20
    store = strategy.step._inner.pairs
    assert_allclose(store.gram, store.vectors @ store.vectors.T, atol=1e-8)


@pytest.mark.parametrize(("method", "kept"), [("reg-lbfgs", 4), ("tr-eig-ms", 1)])
def test_a_spoilt_recurrence_is_noticed(method, kept):
    """Burdakov et al. restart from the latest pair. The others pay for a pass."""
    valley = Valley(20)
    strategy = build_strategy(make_setup(20, method))
    moves = descend(strategy, valley, valley.evaluate(valley.start))
    list(islice(moves, 4))
    store = strategy.step.pairs
    store.gram *= 1.01
    next(moves)
    assert store.count == kept
    row = 2 * store.newest
    assert_allclose(store.gram[row], store.vectors @ store.vectors[row], atol=1e-12)


@pytest.mark.parametrize("keeps_every_pair", [False, True])
def test_the_cautious_rule(keeps_every_pair):
    step = RegularizedStep(make_setup(2, "reg-lbfgs"), bfgs_form, keeps_every_pair)
    changes = np.array([[2.0, 2.0], [0.9e-8, 1.0], [-1.0, 0.0], [np.inf, 0.0]])
    step.restore(WarmStart(np.tile([1.0, 0.0], (4, 1)), changes))
    step.prepare(point_with([1.0, 1.0]))
    assert step.pairs.count == (3 if keeps_every_pair else 1)
    assert step.gamma == pytest.approx(4)
