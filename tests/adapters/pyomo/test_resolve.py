"""A second solve reuses the translation, and never gives the old model's answer."""

import gc
import pickle
from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest

from regqn.pyomo import solver as solver_module
from support.pyomo_models import model_of, solve_optimally


@pytest.fixture
def translations(monkeypatch):
    made, translation = [], solver_module.Translation
    monkeypatch.setattr(
        solver_module, "Translation", lambda *parts: made.append(parts) or translation(*parts)
    )
    return made


def changeable_model():
    """The answer is x = 3: the mean of 2 + p + w and y = 4."""
    model = model_of(start=0)
    model.p = pyo.Param(initialize=0, mutable=True)
    model.cap = pyo.Param(initialize=9, mutable=True)
    model.floor = pyo.Param(initialize=-9, mutable=True)
    model.x.setlb(model.floor)
    model.w = pyo.Var()
    model.w.fix(0)
    model.target = pyo.Expression(expr=2 + model.p + model.w)
    model.cost = pyo.Objective(expr=(model.x - model.target) ** 2 + (model.x - model.y) ** 2)
    model.pin = pyo.Constraint(expr=model.y == 4)
    model.limit = pyo.Constraint(expr=model.x <= model.cap)
    model.part = pyo.Block()
    model.part.limit = pyo.Constraint(expr=model.x <= -1)
    model.part.deactivate()
    return model


def maximize_instead(model):
    model.cost.sense = pyo.maximize
    model.x.setlb(3.5)
    model.x.set_value(5)


def replace_objective(model):
    model.del_component(model.cost)
    model.cost = pyo.Objective(expr=(model.x - 7) ** 2)


CHANGES = {
    "param": (lambda m: m.p.set_value(2), 4, True),
    "fixed value": (lambda m: m.w.fix(4), 5, True),
    "bound": (lambda m: m.x.setub(1), 1, True),
    "param in a bound": (lambda m: m.floor.set_value(6), 6, True),
    "param in a row's bound": (lambda m: m.cap.set_value(2), 2, True),
    "domain": (lambda m: setattr(m.x, "domain", pyo.NonPositiveReals), 0, True),
    "fix": (lambda m: m.x.fix(8), 8, False),
    "unfix": (lambda m: m.w.unfix(), 4, False),
    "deactivate": (lambda m: m.pin.deactivate(), 2, False),
    "activate a block": (lambda m: m.part.activate(), -1, False),
    "add": (lambda m: m.add_component("more", pyo.Constraint(expr=m.x >= 5)), 5, False),
    "remove": (lambda m: m.del_component(m.pin), 2, False),
    "row expression": (lambda m: m.pin.set_value(m.y == 6), 4, False),
    "named expression": (lambda m: m.target.set_value(8), 6, False),
    "objective in place": (lambda m: setattr(m.cost, "expr", m.cost.expr + 4 * m.x), 2, False),
    "objective": (replace_objective, 7, False),
    "sense": (maximize_instead, 9, False),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_is_seen(name, translations):
    change, expected, reused = CHANGES[name]
    model, solver = changeable_model(), pyo.SolverFactory("regqn")
    solve_optimally(model, solver)
    assert model.x.value == pytest.approx(3, abs=1e-5)
    change(model)
    solve_optimally(model, solver)
    assert model.x.value == pytest.approx(expected, abs=1e-5)
    assert len(translations) == (1 if reused else 2)


def test_a_variable_made_integer_is_refused():
    model, solver = model_of(lambda x, y: (x - 0.5) ** 2), pyo.SolverFactory("regqn")
    solve_optimally(model, solver)
    model.x.domain = pyo.Integers
    with pytest.raises(ValueError, match="'x' is integer"):
        solver.solve(model)


def test_a_coefficient_that_was_zero_counts_later():
    model, solver = model_of(), pyo.SolverFactory("regqn")
    model.p = pyo.Param(initialize=0, mutable=True)
    model.cost = pyo.Objective(expr=model.x**2 + model.p * model.x)
    solve_optimally(model, solver)
    model.p.set_value(4)
    solve_optimally(model, solver)
    assert model.x.value == pytest.approx(-2)


def spread(size=60):
    model = pyo.ConcreteModel()
    model.p = pyo.Param(initialize=1, mutable=True)
    model.x = pyo.Var(range(size), initialize=0)
    model.cost = pyo.Objective(
        expr=sum(4 ** (i % 4) * (model.x[i] - model.p) ** 2 for i in model.x)
    )
    return model


def test_a_clone_and_a_pickled_solver_stand_alone():
    model, solver = spread(), pyo.SolverFactory("regqn", options={"tol": 1e-9})
    solve_optimally(model, solver)
    for other in (solver, pickle.loads(pickle.dumps(solver))):
        clone = model.clone()
        clone.p.set_value(5)
        solve_optimally(clone, other)
        assert (clone.x[0].value, model.x[0].value) == pytest.approx((5, 1), abs=1e-9)


def test_warm_start_carries_the_pairs_only_when_asked():
    def second_solve(**options):
        model, solver = spread(), pyo.SolverFactory("regqn", options=options)
        solve_optimally(model, solver)
        model.p.set_value(1.5)
        iterations = solve_optimally(model, solver).solver.iterations
        solve_optimally(spread(7), solver)  # pairs of another size are left out
        return iterations

    assert second_solve(warm_start=True) < second_solve()


@pytest.mark.parametrize("shared", [False, True])
def test_threads(shared):
    solver = pyo.SolverFactory("regqn")

    def answer(target):
        model = spread(400)
        model.p.set_value(target)
        solve_optimally(model, solver if shared else None)
        return model.x[0].value

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(answer, range(12))) == pytest.approx(range(12), abs=1e-5)


def test_repeated_solves_do_not_grow_memory():
    model, solver = spread(3), pyo.SolverFactory("regqn")

    def objects_after(count):
        for index in range(count):
            model.p.set_value(index)
            solve_optimally(model, solver if index % 2 else None)
        gc.collect()
        return len(gc.get_objects())

    before = objects_after(4)
    assert objects_after(40) - before < 10
