"""A run goes on from a warm start, and a damaged one is refused by name."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from regqn import minimize
from regqn_backend.errors import InputError
from regqn_backend.warm_start import WarmStart
from support.few_constraints import draw

FIXTURES = Path(__file__).parents[2] / "fixtures"
ONES = np.ones(3)


def triangle(rows, columns):
    return np.array(rows), np.array(columns), np.zeros(len(rows)), ONES


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("steps", ONES),
        ("steps", [[1.0, 0, 0]]),
        ("changes", np.eye(3)[:2]),
        ("changes", np.eye(3, dtype=complex)),
        ("oldest", 3),
        ("oldest", 0.5),
        ("metric", np.ones((1, 2))),
        ("metric", np.ones((0, 3))),
        ("metric", np.zeros((2, 3))),
        ("sparse_metric", (ONES, ONES)),
        ("sparse_metric", triangle([0], [3])),
        ("sparse_metric", triangle([-1], [1])),
        ("sparse_metric", triangle([2], [1])),
        ("sparse_metric", triangle([0, 0], [1, 1])),
        ("sparse_metric", triangle([0.0], [1.0])),
        ("sparse_metric", triangle([0, 1], [1])),
        ("multipliers", np.eye(2)),
        ("barrier", -1.0),
    ],
)
def test_a_damaged_warm_start_is_named(name, value):
    damaged = replace(WarmStart(np.eye(3), np.eye(3)), **{name: value})
    with pytest.raises(InputError, match=f"warm start is damaged: '{name}'"):
        minimize(lambda x: x @ x, ONES, options={"warm_start": damaged})


@pytest.mark.parametrize(("count", "size"), [(0, 240), (3, 240), (3, 60), (40, 120)])
def test_a_run_goes_on_from_what_its_callback_pickled(count, size):
    job, saved = draw("fit", max(count, 1), size=size), []
    job = job if count else job._replace(rows=())
    straight = job.solve()

    def save(intermediate_result):
        if intermediate_result.nit >= 0.7 * straight.nit:
            saved.append(pickle.dumps(intermediate_result))
            raise StopIteration

    job.solve(callback=save)
    state = pickle.loads(saved[0])
    rest = job._replace(start=state.x).solve(warm_start=state.warm_start)
    assert rest.success and rest.fun == pytest.approx(straight.fun)
    assert state.nfev + rest.nfev <= 1.3 * straight.nfev


def test_a_callbacks_warm_start_is_a_copy_and_leaves_the_run_alone():
    job, kept = draw("fit", 3), []

    def keep(intermediate_result):
        kept.append((state := intermediate_result.warm_start, state.steps.copy()))

    assert job.solve(callback=keep).nfev == job.solve().nfev
    assert all(np.array_equal(state.steps, steps) for state, steps in kept)


def test_a_warm_start_still_serves_a_problem_with_other_constraints():
    earlier = draw("fit", 3).solve().warm_start
    assert draw("fit", 2).solve(warm_start=earlier).success


def test_a_stored_warm_start_of_format_2_opens_whole():
    state = pickle.loads((FIXTURES / "warm-start-2.pickle").read_bytes())
    job = draw("fit", 3, size=20)
    assert state.barrier > 0 and state.multipliers.shape == (3,)
    for step, change in list(state.pairs())[-3:]:
        assert job.both(step)[1] - job.both(0 * step)[1] == pytest.approx(change, abs=1e-6)
    assert job.solve(warm_start=state).fun == pytest.approx(job.solve().fun)


def test_format_1_has_no_multipliers_and_no_barrier():
    state = pickle.loads((FIXTURES / "warm-start-1.pickle").read_bytes())
    assert state.multipliers is state.barrier is None
