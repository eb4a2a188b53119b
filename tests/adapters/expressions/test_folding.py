"""Parameters that switch a term off, or leave it undefined."""

import pyomo.environ as pyo
import pytest

from support.pyomo_models import model_of, solve, solve_optimally

pytestmark = pytest.mark.usefixtures("both_forms")


def with_fixed_w(term):
    model = model_of(start=-1)
    model.w = pyo.Var()
    model.w.fix(0)
    model.cost = pyo.Objective(expr=(model.x - 2) ** 2 + term(model.w, model.x))
    return model


@pytest.mark.parametrize(
    "term",
    [
        lambda w, x: w * pyo.log(w),
        lambda w, x: x / w,
        lambda w, x: pyo.exp(x * pyo.sqrt(w - 1)),
        lambda w, x: pyo.log(w * x),
        lambda w, x: pyo.Expr_if(w <= 1, 1 / w, x),
    ],
)
def test_an_undefined_constant_is_named_with_its_owner(term):
    model = with_fixed_w(term)
    with pytest.raises(ValueError, match=r"Objective 'cost' .* fixed variable 'w' = 0\b"):
        solve(model)
    assert model.x.value == -1


def test_a_constraint_and_a_param_are_named():
    model = model_of(lambda x, y: x**2 + y**2)
    model.rate = pyo.Param([1, 2], initialize={1: 1, 2: -1}, mutable=True)
    model.flow = pyo.Constraint([1, 2], rule=lambda m, i: pyo.log(m.rate[i]) * m.x + m.y >= 1)
    with pytest.raises(ValueError, match=r"Constraint 'flow\[2\]' .* parameter 'rate\[2\]' = -1"):
        solve(model)


@pytest.mark.parametrize(
    "term",
    [
        lambda w, x: pyo.sqrt(w * x),
        lambda w, x: w * pyo.log(x),
        lambda w, x: (w * x) ** 0.6 + w / (x + 1),
        lambda w, x: (x + 1) ** w,
        lambda w, x: pyo.sqrt(w) * x,
        lambda w, x: pyo.Expr_if(w >= 1, x * pyo.log(w), 0),
    ],
)
def test_a_term_that_zero_switches_off_does_no_harm(term):
    model = with_fixed_w(term)
    solve_optimally(model)
    assert model.x.value == pytest.approx(2, abs=1e-5)


def test_a_switched_off_term_comes_back():
    model, solver = with_fixed_w(lambda w, x: 2 * pyo.sqrt(w * x**2)), pyo.SolverFactory("regqn")
    solve_optimally(model, solver)
    model.w.fix(1)
    solve_optimally(model, solver)
    assert model.x.value == pytest.approx(1, abs=1e-5)


def test_a_solve_that_succeeds_examines_nothing(monkeypatch):
    monkeypatch.delattr("regqn.expressions.model._evaluate_start")
    solve_optimally(with_fixed_w(lambda w, x: w * x))


def test_only_the_first_solve_stumbles_over_a_switched_off_term(capsys):
    model, solver = with_fixed_w(lambda w, x: pyo.sqrt(w * x)), pyo.SolverFactory("regqn")
    solve_optimally(model, solver)
    solve_optimally(model, solver, tee=True)
    assert "NaN" not in capsys.readouterr().out
