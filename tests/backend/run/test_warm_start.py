"""A damaged warm start is refused by name."""

from dataclasses import replace

import numpy as np
import pytest

from regqn import minimize
from regqn_backend.errors import InputError
from regqn_backend.warm_start import WarmStart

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
