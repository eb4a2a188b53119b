"""The adaptive barrier, and what it and the active set make of a start."""

import re

import casadi
import numpy as np
import pytest

from regqn_backend.constrained import attempts
from regqn_backend.constrained.interior_point import method
from regqn_backend.constrained.interior_point.barrier import Barrier
from regqn_backend.constrained.interior_point.iteration import Iteration
from support.constrained import INF, Nlp, oscillator, random_convex, run
from support.hard_models import quadrics, shallow_dome


def iterations(nlp, **options):
    result = run(nlp.symbolic(), **options)
    nlp.assert_optimal(result)
    return result.iterations


def test_the_adaptive_barrier_takes_fewer_iterations_than_the_monotone_one():
    models = [random_convex(seed) for seed in range(12)]
    adaptive = sum(iterations(nlp) for nlp in models)
    assert adaptive < 0.8 * sum(iterations(nlp, mu_strategy="monotone") for nlp in models)


def test_mehrotras_corrector_saves_iterations_on_linear_and_quadratic_programs(monkeypatch):
    def program(seed, curvature):
        random = np.random.default_rng(seed)
        matrix = random.normal(size=(15, 30))
        levels, cost = matrix @ random.uniform(0, 2, 30), random.uniform(0.1, 2, 30)

        def model(x):
            return casadi.dot(cost, x) + curvature * casadi.sumsqr(x), [matrix @ x]

        return Nlp(model, np.zeros(30), (levels, levels), (0, INF))

    models = [program(seed, curvature) for seed in range(6) for curvature in (0, 0.1)]
    corrected = sum(map(iterations, models))
    monkeypatch.setattr(Iteration, "_corrected_step", lambda *_: None)
    assert corrected < 0.92 * sum(map(iterations, models))


def test_without_progress_the_barrier_turns_monotone_and_is_then_freed_again(monkeypatch):
    """Section 5.2 of Nocedal, Wächter and Waltz. Meanwhile μ must not rise."""
    reviews, review = [], Barrier.review

    def recorded(self, *arguments, **keywords):
        was_free, before = self.is_free, self.value
        review(self, *arguments, **keywords)
        reviews.append((self, "free" if self.is_free else "monotone"))
        assert was_free or self.value <= before

    monkeypatch.setattr(Barrier, "review", recorded)
    returns = 0
    for nlp in quadrics(6), quadrics(17), random_convex(4), random_convex(23):
        reviews.clear()
        iterations(nlp)
        modes = " ".join(mode for barrier, mode in reviews if barrier is reviews[0][0])
        returns += bool(re.search("free (monotone )+free", modes))
    assert returns >= 2


@pytest.mark.parametrize("noise", [1e-4, 1e-2])
def test_a_nearly_feasible_start_without_multipliers_takes_few_iterations(noise, monkeypatch):
    nlp = oscillator(30, -0.25)
    cold = run(nlp.symbolic())
    errors = noise * np.random.default_rng(0).normal(size=nlp.start.size)
    is_inside = cold.solution.bound_multipliers == 0
    nlp.start = cold.solution.x * (1 + errors * is_inside)
    kept = iterations(nlp)
    assert kept <= 4
    monkeypatch.setattr(attempts, "is_promising", lambda *_: False)
    assert iterations(nlp) > kept


@pytest.mark.parametrize("rate", [0.3, 1, 3])
def test_a_tank_without_flow_needs_the_monotone_barrier_to_reach_its_target(rate, monkeypatch):
    """The balances hold with no flow too, and a free μ falls before the run leaves that corner."""

    def model(x):
        inflow, outflow, reactant, product = casadi.vertsplit(x)
        balances = [
            inflow - outflow,
            4 * inflow - (outflow + rate) * reactant,
            0.02 * inflow + rate * reactant - outflow * product,
        ]
        return (inflow - 0.5) ** 2, balances

    nlp, reactant = Nlp(model, np.zeros(4), bounds=(0, INF)), 2 / (0.5 + rate)
    steady = pytest.approx([0.5, 0.5, reactant, 0.02 + 2 * rate * reactant], abs=1e-5)
    result = run(nlp.symbolic())
    nlp.assert_optimal(result)
    assert result.solution.x == steady
    monkeypatch.setattr(method, "is_degenerate", lambda *_: False)
    assert run(nlp.symbolic()).solution.x != steady


@pytest.mark.parametrize("stages", [6, 12])
def test_a_start_on_a_saddle_is_left_for_good(stages):
    """A cart at rest faces across the way to its goal. Neither driving nor turning helps alone."""

    def model(x):
        offset, heading, speed, turn = casadi.vertsplit(x, stages)
        rows = [
            casadi.diff(casadi.vertcat(0, offset)) - speed * casadi.sin(heading) / 4,
            casadi.diff(casadi.vertcat(0, heading)) - turn / 4,
        ]
        return casadi.sumsqr(offset - 2) + casadi.sumsqr(x[stages:]) / 10, rows

    most = np.repeat([INF, INF, 1, 1], stages)
    nlp, objectives = Nlp(model, np.zeros(4 * stages), bounds=(-most, most)), []
    result = run(nlp.symbolic(), lambda progress: objectives.append(progress.objective))
    nlp.assert_optimal(result)
    assert not nlp.values(nlp.start).any()
    assert result.iterations <= 50
    is_below = np.array(objectives) < 0.99 * nlp.value(nlp.start)
    assert is_below[-1]
    assert is_below[is_below.argmax() :].all()


@pytest.mark.parametrize("seed", [1, 5, 7, 12, 22])
def test_an_escape_that_ends_on_another_saddle_is_followed_by_the_next(seed):
    nlp, least = shallow_dome(seed)
    result = run(nlp.symbolic())
    assert result.success
    assert result.solution.objective == pytest.approx(least, abs=1e-6)
