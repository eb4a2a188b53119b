"""An attempt stays in the table only if some model is lost, or far slower, without it.

Rounding can change which path a hard model takes. So each test has several, of which more must
come out right with the attempt than without it.
"""

import pytest

from regqn_backend.constrained.attempts import ATTEMPTS
from regqn_backend.constrained.search import ConstrainedSearch
from support.constrained import oscillator, run
from support.convex_programs import convex_program
from support.hard_models import cubic_system, junction, quadrics, turning_points


@pytest.fixture
def remove(monkeypatch):
    def remove_attempt(name):
        others = [each for each in ATTEMPTS if each.name != name]
        assert len(others) == len(ATTEMPTS) - 1
        monkeypatch.setattr(ConstrainedSearch, "attempts", others)

    return remove_attempt


def total_iterations(models):
    total = 0
    for nlp in models:
        result = run(nlp.symbolic())
        nlp.assert_optimal(result, violation=1e-6)
        total += result.iterations
    return total


def is_solved(nlp, **options):
    result = run(nlp.symbolic(), **options)
    if result.success:
        nlp.assert_optimal(result, violation=1e-6)
    return result.success


def test_damping_by_the_residual_is_quick_on_steep_exponentials(remove):
    models = [junction(size) for size in (10, 20, 30)]
    iterations = total_iterations(models)
    remove("Newton's method, damped by the residual")
    assert total_iterations(models) > 1.5 * iterations


def test_deuflhards_damping_finds_roots_that_damping_by_the_residual_misses(remove):
    models = [turning_points(size) for size in (50, 60, 80)]
    assert all(is_solved(nlp, max_iter=100) for nlp in models)
    remove("Newton's method, damped by Deuflhard's test")
    assert not all(is_solved(nlp, max_iter=100) for nlp in models)


def test_undamped_steps_cross_a_ridge_of_the_residual(remove):
    models = [cubic_system(seed) for seed in (7, 11, 72, 108, 137)]
    assert all(map(is_solved, models))
    remove("Newton's method, undamped")
    assert not all(map(is_solved, models))


def test_the_active_set_of_a_good_start_saves_iterations(remove):
    solution, models = run(oscillator(20, -0.25).symbolic()).solution, []
    for position in 1.01, 1.05, 1.1:
        models.append(nlp := oscillator(20, -0.25))
        nlp.start = solution.x
        nlp.bounds[0][0] = nlp.bounds[1][0] = position
    iterations = total_iterations(models)
    remove("active set of the start")
    assert total_iterations(models) > 1.5 * iterations


def test_the_interior_point_method_is_quicker_than_those_after_it(remove):
    models = [oscillator(nodes, -0.25) for nodes in (10, 20, 30)]
    iterations = total_iterations(models)
    remove("interior point")
    assert total_iterations(models) > 1.2 * iterations


CONVEX_CASES = {
    "feasibility, beside the start": [("wide", 17), ("wide", 85), ("wide", 307), ("money", 149)],
    "l1 penalty": [("money", 40), ("money", 100), ("money", 274)],
    "rescaled interior point": [("money", 430), ("trace", 414), ("trace", 454), ("wide", 209)],
}


@pytest.mark.parametrize("name", CONVEX_CASES)
def test_a_convex_model_in_odd_units_needs_it_for_its_verdict(remove, name):
    programs = [convex_program(seed, family) for family, seed in CONVEX_CASES[name]]
    outcomes = [each.outcome(max_iter=500)[0] for each in programs]
    assert "wrong" not in outcomes
    remove(name)
    without = [each.outcome(max_iter=500)[0] for each in programs]
    assert without.count("right") < outcomes.count("right")


QUADRICS = {
    "monotone interior point": [3232, 3865, 6037, 6216],
    "from a feasible point": [127, 496, 954, 1000],
}


@pytest.mark.parametrize("name", QUADRICS)
def test_a_model_with_local_minima_of_the_violation_needs_it(remove, name):
    models = [quadrics(seed) for seed in QUADRICS[name]]
    solved = sum(map(is_solved, models))
    remove(name)
    assert sum(map(is_solved, models)) < solved
