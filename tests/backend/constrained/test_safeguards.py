"""Each safeguard of Wächter and Biegler's method, on a model that shows the reason for it.

The interior-point method runs alone here, since a later attempt would hide its failure.
"""

from typing import NamedTuple

import casadi
import numpy as np
import pytest

from regqn_backend.constrained.attempts import START, Attempt
from regqn_backend.constrained.ending import Ending, Reason
from regqn_backend.constrained.interior_point import line_search, method, newton, problem
from regqn_backend.constrained.interior_point.filter import Filter, Reference
from regqn_backend.constrained.interior_point.iteration import Iteration
from regqn_backend.constrained.search import ConstrainedSearch
from support.constrained import INF, Nlp, oscillator, run


class Record(NamedTuple):
    x: np.ndarray
    length: float
    primal: float  # δ_w
    dual: float  # δ_c
    is_restoration: bool


@pytest.fixture
def steps_on(monkeypatch):
    """Solves by the monotone method, and returns the result and a record of each step."""
    records, take_step = [], Iteration.step

    def recorded(self):
        if step := take_step(self):
            regularization = self.newton.primal, self.newton.dual
            x, is_restoration = step.iterate.point.evaluation.x, type(self) is not Iteration
            records.append(Record(x, step.length, *regularization, is_restoration))
        return step

    def solve(nlp):
        records.clear()
        return run(nlp.symbolic(), max_iter=200), list(records)

    monkeypatch.setattr(Iteration, "step", recorded)
    alone = Attempt("interior point", lambda *_: True, START, method.interior_point)
    monkeypatch.setattr(ConstrainedSearch, "attempts", [alone])
    monkeypatch.setattr(ConstrainedSearch, "escape", lambda *_: None)
    return solve


def test_damping_keeps_a_costless_variable_from_running_away(steps_on, monkeypatch):
    """Section 3.7: the barrier alone pushes it from its only bound without limit."""
    spare = Nlp(
        lambda x: ((x[1] - 2) ** 4 + x[2] ** 2, [x[0] - x[1], x[1] + x[2]]),
        [1e4, 30, 0],
        (0, [INF, 0]),
        ([0, -INF, -INF], INF),
    )
    result, _ = steps_on(spare)
    spare.assert_optimal(result)
    monkeypatch.setattr(problem, "KAPPA_D", 0.0)
    assert result.solution.x[0] < 1e6 < steps_on(spare)[0].solution.x[0]


def test_the_inertia_correction_steers_away_from_a_maximum(steps_on, monkeypatch):
    """Section 3.1: Newton's own step would go to the top of the hill, and not to its foot."""
    nlp = Nlp(lambda x: (casadi.cos(x[0]) + x[1] ** 2, [x[1] - 0.1 * x[0]]), [0.3, 0])
    result, records = steps_on(nlp)
    nlp.assert_optimal(result)
    assert records[0].primal > 0 == records[-1].primal
    assert result.solution.objective < -0.8
    monkeypatch.setattr(newton.NewtonSystem, "_correct_inertia", lambda _: True)
    assert steps_on(nlp)[0].solution.objective > 0.9


def test_a_jacobian_without_full_rank_needs_no_restoration(steps_on):
    """Section 3.1: the matrix is singular for every δ_w."""
    nlp = Nlp(lambda x: (x[0] + x[1] + x[2] ** 2, [casadi.sumsqr(x) - 2] * 2), [-2, -0.5, 1])
    result, records = steps_on(nlp)
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx([-1, -1, 0], abs=1e-7)
    assert not any(record.is_restoration or record.primal for record in records)


def test_a_second_order_correction_overcomes_the_maratos_effect(steps_on, monkeypatch):
    """Section 2.4, on Nocedal and Wright's example 15.4: the full step raises both f and θ."""
    start = [np.cos(0.1), np.sin(0.1)]
    nlp = Nlp(lambda x: (2 * (casadi.sumsqr(x) - 1) - x[0], [casadi.sumsqr(x) - 1]), start)
    result, records = steps_on(nlp)
    nlp.assert_optimal(result)
    assert [record.length for record in records] == [1] * len(records)
    monkeypatch.setattr(line_search, "MAX_CORRECTIONS", 0)
    assert steps_on(nlp)[1][0].length < 1


def test_restoration_frees_a_run_that_the_bounds_have_jammed(steps_on, monkeypatch):
    """Section 3.3, on the example of Wächter and Biegler, Mathematical Programming 88 (2000)."""
    nlp = Nlp(
        lambda x: (x[0], [(x[0] ** 2 - x[1] - 1) / 5, x[0] - x[2] - 0.5]),
        [-2, 3, 1],
        bounds=([-INF, 0, 0], INF),
    )
    result, records = steps_on(nlp)
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx([1, 0, 0.5])
    assert any(record.is_restoration for record in records)

    def no_restoration(_):
        return Ending(Reason.STALLED)
        yield

    monkeypatch.setattr(method, "restore", no_restoration)
    assert not steps_on(nlp)[0].success


def test_every_step_stays_strictly_inside_the_bounds(steps_on):
    """Equation (15)."""
    nlp = oscillator(30, -0.25)
    result, records = steps_on(nlp)
    nlp.assert_optimal(result)
    lower, upper = nlp.bounds
    assert min(record.length for record in records) < 1
    for record in records:
        assert ((lower < record.x) & (record.x < upper))[lower < upper].all()


def test_the_filter_forbids_a_cycle():
    """Section 2.3: each of two points improves on the other, in θ or in φ."""
    filter, first, second = Filter(1.0, 1e4), Reference(1.0, 0, 0, 0), Reference(0.5, 1, 0, 0)
    assert filter.accepts(first, 1, 0.5, 1) and filter.accepts(second, 1, 1.0, 0)
    filter.add(1.0, 0)
    assert not filter.accepts(second, 1, 1.0, 0)


def test_near_feasibility_a_descent_step_must_lower_the_objective():
    """Equations (19) and (20). A run could otherwise settle on any feasible point."""
    filter = Filter(1.0, 1e4)
    assert filter.accepts(Reference(0.1, 0, -1, 0), 1, 0.01, 1e-3)
    assert not filter.accepts(Reference(1e-6, 0, -1, 0), 1, 1e-7, 1e-3)


def test_no_fall_in_the_objective_excuses_a_violation_above_the_ceiling():
    """Equation (21)."""
    filter, origin = Filter(1.0, 1e4), Reference(1.0, 0, -1, 0)
    assert filter.accepts(origin, 1, 9e3, -1e9) and not filter.accepts(origin, 1, 2e4, -1e9)
