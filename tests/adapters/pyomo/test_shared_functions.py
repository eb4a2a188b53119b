"""Models with the same expressions share their compiled functions, and nothing else."""

from concurrent.futures import ThreadPoolExecutor

import pyomo.environ as pyo
import pytest

from regqn.expressions import model as expressions
from regqn.expressions import recent
from regqn.pyomo import translation


@pytest.fixture
def compiled(monkeypatch):
    made, symbolic = [], expressions.SymbolicModel
    monkeypatch.setattr(translation, "_recent", recent.RecentModels())
    monkeypatch.setattr(expressions, "SymbolicModel", lambda f: made.append(f) or symbolic(f))
    return made


def block(total=2.0, constant=3.0, weight=1.0, sense=pyo.minimize, function=pyo.exp):
    model = pyo.ConcreteModel()
    model.x, model.total = pyo.Var(range(3), bounds=(0, 9)), pyo.Var(initialize=total)
    model.total.fix()
    x = model.x
    model.cost = pyo.Objective(expr=(x[0] - constant) ** 2 + function(x[1] - x[2]), sense=sense)
    model.balance = pyo.Constraint(expr=x[0] + weight * x[1] + 2 * x[2] == model.total)
    return model


def answer(model):
    results = pyo.SolverFactory("regqn").solve(model)
    return [each.value for each in model.x.values()], results.solver.iterations


def test_sharing_changes_no_digit(compiled, monkeypatch):
    totals = 2.0, 20.0, 5.0, 2.0
    shared = [answer(block(total)) for total in totals]
    assert len(compiled) == 1
    monkeypatch.setattr(translation, "_recent", None)
    assert shared == [answer(block(total)) for total in totals]


@pytest.mark.parametrize(
    "change", [{"constant": 4.0}, {"weight": 3.0}, {"sense": pyo.maximize}, {"function": pyo.cosh}]
)
def test_any_other_expression_is_compiled(compiled, change):
    answer(block(weight=1.5))
    answer(block(**{"weight": 1.5} | change))
    assert len(compiled) == 2


def test_messages_use_each_models_own_names(compiled):
    for name in ("first", "second"):
        model = pyo.ConcreteModel()
        model.add_component(name, variable := pyo.Var())
        model.cost = pyo.Objective(expr=2 * variable)
        assert name in pyo.SolverFactory("regqn").solve(model).solver.message
    assert len(compiled) == 1


def test_external_functions_are_not_shared(compiled):
    for target in (1, 2):
        model = pyo.ConcreteModel()
        model.x = pyo.Var()
        model.shift = pyo.ExternalFunction(lambda x, target=target: x - target)
        model.cost = pyo.Objective(expr=model.shift(model.x) ** 2)
        pyo.SolverFactory("regqn").solve(model)
        assert model.x.value == pytest.approx(target)


def test_threads_share_nothing(compiled):
    answer(block())
    with ThreadPoolExecutor(1) as pool:
        pool.submit(answer, block()).result()
    assert len(compiled) == 2


@pytest.mark.parametrize(("limit", "value"), [("MAX_MODELS", 2), ("MAX_NODES", 30)])
def test_the_least_recently_used_model_is_dropped(compiled, monkeypatch, limit, value):
    monkeypatch.setattr(recent, limit, value)
    counts = []
    for constant in (1, 2, 1, 3, 1, 2):
        answer(block(constant=constant))
        counts.append(len(compiled))
    assert counts == [1, 2, 2, 3, 3, 4]
