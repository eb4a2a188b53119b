"""Verdicts do not depend on the units of the objective, of the variables or of the rows."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize

from regqn import minimize
from regqn_backend.constrained.standard_form.form import StandardForm
from support.constrained import INF, Nlp, run
from support.pyomo_models import solve_optimally
from support.rescaled_constraints import RowUnits, SolvedWithRows, by_casadi, by_minimize


def successes(interface, seeds, **options):
    """How many rescaled problems are solved. Fails at a success that is no minimum."""
    count = 0
    for seed in seeds:
        solved = SolvedWithRows(seed)
        answer = interface(solved, RowUnits.draw(solved), **options)
        is_there = np.abs(answer.x - solved.solution).max() < 1e-4
        if answer.success:
            assert is_there or not solved.is_convex, seed
            assert solved.optimality_error(answer.x, answer.multipliers) < 1e-4, seed
        count += answer.success and is_there
    return count


@pytest.mark.parametrize("interface", [by_minimize, by_casadi])
def test_rescaled_problems_succeed_at_the_same_point(interface):
    assert successes(interface, range(40)) >= 38


def test_success_is_never_false_when_a_limit_cuts_the_run_short():
    assert 0 < successes(by_casadi, range(60, 100), max_iter=6) < 40


@pytest.mark.parametrize(("acidity", "sodium"), [(10**-7.2, 0.058), (10**-4.76, 0.03)])
@pytest.mark.parametrize("start", [0.01, 1e-7])
def test_the_tiny_rows_of_a_buffer_hold_in_relative_terms(acidity, sodium, start):
    water, total = 1e-14, 0.1
    model = pyo.ConcreteModel()
    model.amounts = pyo.Var(range(4), bounds=(0, None), initialize=start)
    protons, hydroxide, base, acid = model.amounts.values()
    model.general = pyo.ConstraintList()
    model.general.add(protons * hydroxide == water)
    model.general.add(protons * base == acidity * acid)
    model.general.add(base + acid == total)
    model.general.add(protons + sodium == hydroxide + base)
    solve_optimally(model)

    def charge(exponent):
        level = 10**exponent
        return level + sodium - water / level - total * acidity / (acidity + level)

    root = 10 ** optimize.brentq(charge, -14, 0, xtol=1e-13)
    assert [protons.value, hydroxide.value] == pytest.approx([root, water / root], rel=1e-4, abs=0)


def test_rows_in_joules_hold_to_their_rounding():
    cells, capacity, heating, flow = 20, 4.18e6, 2e6, 0.9
    model = pyo.ConcreteModel()
    model.flow = pyo.Var(range(cells + 1), initialize=1)
    model.energy = pyo.Var(range(cells + 1), initialize=1)
    model.kelvin = pyo.Var(range(cells + 1), initialize=298)
    model.flow[0].fix(flow)
    model.kelvin[0].fix(300)
    model.general = pyo.ConstraintList()
    for cell, energy in model.energy.items():
        model.general.add(energy == capacity * model.flow[cell] * (model.kelvin[cell] - 298.15))
        if cell:
            model.general.add(model.flow[cell] == model.flow[cell - 1])
            model.general.add(cells * (energy - model.energy[cell - 1]) == cells * heating)
    solve_optimally(model)
    expected = 300 + cells * heating / (flow * capacity)
    assert model.kelvin[cells].value == pytest.approx(expected, rel=1e-10)


def test_a_fit_of_large_data_with_an_exact_gradient_is_a_success():
    """The row is differenced, but inactive, so its error must not count."""
    design = 1e6 * np.column_stack([np.linspace(-4, 6, 12), np.ones(12)])
    data = design @ [2, 0.3] + 1e5 * np.random.default_rng(3).normal(size=12)
    result = minimize(
        lambda x: np.sum((design @ x - data) ** 2),
        [1, 0.1],
        jac=lambda x: 2 * design.T @ (design @ x - data),
        constraints={"type": "ineq", "fun": lambda x: x[0] - x[1]},
    )
    assert result.success, result.message
    assert result.x == pytest.approx(np.linalg.lstsq(design, data, rcond=None)[0])
    assert "exact gradient" not in result.message


def test_rounding_in_a_constraint_of_fixed_variables_is_not_magnified(monkeypatch):
    """In floating point, 0.1 + 0.2 is not 0.3."""
    level, upper = 0.1 + 0.2 - 0.3, [0, 0, INF, INF]
    nlp = Nlp(
        lambda x: (x[2] + x[3], [x[0] - x[1], x[2] * x[3]]),
        [0, 0, 5, 7],
        ([level, 1], [level, INF]),
        (0, upper),
    )
    factors, build = [], StandardForm.__init__

    def recorded(form, conditions, scales, scaling):
        factors.append(scaling.constraints.tolist())
        build(form, conditions, scales, scaling)

    monkeypatch.setattr(StandardForm, "__init__", recorded)
    nlp.assert_optimal(run(nlp.symbolic()))
    assert factors == [[1, 1]]
