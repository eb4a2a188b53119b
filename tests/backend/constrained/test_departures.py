"""What a departure from the adaptive barrier's paper gains, on seeded linear programs."""

import pytest

from regqn_backend.constrained.interior_point.line_search import LineSearch
from support.constrained import random_convex, run


@pytest.fixture(scope="module")
def iterations():
    problems = [random_convex(seed, 30, curved=False).symbolic() for seed in range(20)]

    def total():
        results = [run(problem) for problem in problems]
        assert all(result.success for result in results)
        return sum(result.iterations for result in results)

    return total


def test_multipliers_that_keep_up_with_the_duals_save_iterations(iterations, monkeypatch):
    keeping_up, use = iterations(), LineSearch.use
    monkeypatch.setattr(LineSearch, "use", lambda self, mu, tau, _=False: use(self, mu, tau))
    assert keeping_up < 0.95 * iterations()
