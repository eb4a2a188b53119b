"""Complementarity as it is written, after mpec.nl, and in .nl files."""

import itertools
import re

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.core.expr import RangedExpression
from pyomo.mpec import Complementarity, complements
from scipy.optimize import nnls

from regqn.command import main
from support.complementarity_models import MODELS, bard1, friction, program, scale5, two_sides
from support.nl_files import as_binary, read_sol, write_nl
from support.pyomo_models import solve, solve_optimally, with_imports


def in_nl_form(model):
    return pyo.TransformationFactory("mpec.nl").create_using(model)


def fill_or_drain():
    return two_sides(lambda x, y: (x - 2) ** 2 + (y - 1) ** 2, start=(1, 0.5))


def values(model):
    return [variable.value for variable in model.x.values()]


@pytest.mark.parametrize("build", MODELS)
def test_known_answers(build):
    model, answers = build()
    solve_optimally(model)
    for expression, answer in answers:
        assert pyo.value(expression) == pytest.approx(answer, abs=1e-4)


@pytest.mark.parametrize(
    ("condition", "answer"),
    [
        (lambda x, y: (x >= 0, y >= 0), (2, 0)),
        (lambda x, y: (x <= 2.5, y >= 0), (2.5, 1)),
        (lambda x, y: (x <= 4, y <= 1.5), (2, 1.5)),
        (lambda x, y: (x >= y, y >= -1), (1.5, 1.5)),
        (lambda x, y: (pyo.exp(x) >= 1, y >= 0), (2, 0)),
        (lambda x, y: (pyo.inequality(0, x, 1), y - 3), (1, 1)),
        (lambda x, y: (y + 3, pyo.inequality(2.5, x, 9)), (2.5, 1)),
        (lambda x, y: (pyo.inequality(0, x, 3), y - 0.75), (2, 0.75)),
        (lambda x, y: (x + y == 1, y), (1, 0)),
    ],
)
def test_every_form_of_condition(condition, answer):
    model = program(
        2, lambda x, y: (x - 2) ** 2 + (y - 1) ** 2, lambda *x: [condition(*x)], (1, 0.5)
    )
    has_range = any(isinstance(side, RangedExpression) for side in model.either[1]._args)
    for form in [model] if has_range else [model, in_nl_form(model)]:  # mpec.nl fails on a range
        solve_optimally(form)
        assert values(form) == pytest.approx(answer, abs=1e-5)


def test_the_end_is_exactly_on_a_branch():
    model = fill_or_drain()
    solve_optimally(model)
    assert model.x[1].value == 0


@pytest.mark.parametrize("seed", range(12))
def test_no_branch_through_the_answer_holds_a_better_point(seed):
    generator = np.random.default_rng(seed)
    matrix, target = generator.normal(size=(9, 6)), generator.normal(size=9)
    units, money = 10.0 ** generator.integers(-2, 4, 6), 10.0 ** generator.integers(-3, 5)
    model = program(
        6,
        lambda *x: (
            money
            * sum(
                (row @ (np.array(x) / units) - t) ** 2
                for row, t in zip(matrix, target, strict=True)
            )
        ),
        lambda *x: [(x[k] >= 0, x[k + 3] >= 0) for k in range(3)],
    )
    solve_optimally(model)
    x = np.array(values(model)) / units
    assert not (x[:3] * x[3:]).any()
    for sides in itertools.product((0, 3), repeat=3):
        free = np.arange(3) + sides
        if not np.delete(x, free).any():
            least = nnls(matrix[:, free], target)[1] ** 2
            assert pyo.value(model.cost) / money == pytest.approx(least, rel=1e-5)


def test_a_corner_is_left_along_the_other_branch(monkeypatch):
    monkeypatch.setattr("regqn.expressions.penalty.SMALL", np.inf)  # the first guess is taken
    model = two_sides(lambda x, y: (x - 0.1) ** 2 + (y + 1) ** 2 - 40 * x * y * pyo.exp(-x - y))
    solve_optimally(model)
    assert values(model) == pytest.approx([0.1, 0], abs=1e-5)


@pytest.mark.parametrize("by_option", [False, True])
def test_a_maximum(by_option):
    model = two_sides(lambda x, y: -((x - 2) ** 2) - (y - 1) ** 2, start=(1, 0.5))
    model.cost.sense = pyo.minimize if by_option else pyo.maximize
    solve_optimally(model, options={"obj_scaling_factor": -1 if by_option else 1})
    assert values(model) == pytest.approx([2, 0], abs=1e-5)


def test_changes_between_solves_are_seen():
    model, solver = fill_or_drain(), pyo.SolverFactory("regqn")
    model.least = pyo.Param(initialize=0, mutable=True)
    x, y = model.x.values()
    changes = [
        (lambda: model.either[1].set_value(complements(x >= 0, y >= model.least)), [2, 0]),
        (lambda: model.least.set_value(0.5), [2, 0.5]),
        (lambda: x.fix(0), [0, 1]),
        (lambda: (x.unfix(), model.either.deactivate()), [2, 1]),
    ]
    for change, answer in changes:
        change()
        solve_optimally(model, solver)
        assert values(model) == pytest.approx(answer, abs=1e-5)


def test_sides_that_cannot_reach_zero_are_named():
    model = fill_or_drain()
    model.x.setlb(1)
    results = SolverFactory("regqn").solve(model, raise_exception_on_nonoptimal_result=False)
    assert re.match(r"Stopped short.* either\[1\] does not hold", results.extra_info.message)
    assert results.incumbent_objective is None
    assert results.solver_log.endswith(f"{results.extra_info.message}\n")


def test_an_infinite_param_in_a_condition_is_named():
    model = fill_or_drain()
    model.most = pyo.Param(initialize=np.inf, mutable=True)
    model.either[1].set_value(complements(pyo.inequality(0, model.x[0], model.most), model.x[1]))
    with pytest.raises(ValueError, match=r"'either\[1\]' .* parameter 'most' = inf"):
        solve(model)


def test_a_conflict_lists_the_condition():
    model = fill_or_drain()
    model.debt = pyo.Constraint(expr=model.x[0] + model.x[1] <= -1)
    conflicts = solve(model).solver.conflicts
    assert {id(each.component) for each in conflicts} == {id(model.debt), id(model.either[1])}


def test_an_unbounded_branch():
    results = solve(two_sides(lambda x, y: (y - 1) ** 2 - x, start=1))
    assert results.solver.termination_condition == pyo.TerminationCondition.unbounded


@pytest.mark.parametrize(
    ("option", "count"), [("max_iter", "iteration_count"), ("max_eval", "evaluation_count")]
)
def test_all_solves_count_toward_a_limit(option, count):
    def run(**options):
        model = scale5()[0]
        results = SolverFactory("regqn").solve(
            model, solver_options=options, raise_exception_on_nonoptimal_result=False
        )
        if results.incumbent_objective is not None:
            assert results.incumbent_objective == pytest.approx(pyo.value(model.cost))
            assert min(values(model)) <= 1e-8
        return results

    whole = run()
    each = re.findall(r"^  iterations +(\d+)", whole.solver_log, re.MULTILINE)
    assert len(each) > 1
    assert sum(map(int, each)) == whole.extra_info.iteration_count
    for limit in range(1, whole.extra_info[count], 2):
        cut = run(**{option: limit}).extra_info
        assert cut[count] <= limit
        assert "limit" in cut.message or cut.message.startswith("Solved")


def test_a_block_with_indexed_conditions():
    model = pyo.ConcreteModel()
    model.unit = unit = pyo.Block()
    unit.x, unit.y = pyo.Var([1, 2], initialize=1), pyo.Var([1, 2], initialize=1)
    unit.either = Complementarity([1, 2], rule=lambda b, i: (b.x[i] >= 0, b.y[i] >= 0))
    unit.gap = pyo.Constraint([1, 2], rule=lambda b, i: b.x[i] - b.y[i] == 3 - 2 * i)
    solve_optimally(unit)
    assert [unit.x[1].value, unit.y[2].value] == pytest.approx([1, 1])


@pytest.mark.parametrize("encode", [str.encode, as_binary])
@pytest.mark.parametrize("upper", [False, True])
def test_an_nl_file_and_its_multipliers(tmp_path, encode, upper):
    sign = -1 if upper else 1
    model = in_nl_form(
        program(
            2,
            lambda x, y: (x - 1) ** 2 + (sign * y - 2) ** 2,
            lambda x, y: [(x >= 0, y <= 0 if upper else y >= 0)],
        )
    )
    model.either[1].c._vid = id(model.x[1])  # Pyomo's copy keeps the original's
    path, variables, rows = write_nl(with_imports(model), tmp_path)
    path.write_bytes(encode(path.read_text()))
    assert main([str(path), "-AMPL"]) == 0
    solution = read_sol(path.with_suffix(".sol")).solution(0)
    found = {each.name: solution.variable[f"v{k}"]["Value"] for k, each in enumerate(variables)}
    duals = {each.local_name: solution.constraint[f"c{k}"]["Dual"] for k, each in enumerate(rows)}
    assert [found["x[0]"], found["x[1]"]] == pytest.approx([0, 2 * sign], abs=1e-6)
    assert duals["c"] == pytest.approx(-2 * sign, abs=1e-5)


@pytest.mark.parametrize(
    ("line", "bounds", "answer"),
    [("5 3 1", "0 0 1", 1), ("5 3 1", "0 3 4", 3), ("5 3 1", "0 0 4", 2), ("5 0 1", "3", 2)],
)
def test_an_nl_file_with_two_bounds_or_none(tmp_path, line, bounds, answer):
    header = "g3 1 1 0,1 1 0 0 0,0 0 1 0 1 0,0 0,0 0 0,0 0 0 1,0 0 0 0 0,1 0,0 0,0 0 0 0 0"
    path = tmp_path / "model.nl"
    path.write_text(f"{header},C0,n-2,r,{line},b,{bounds},J0 1,0 1,".replace(",", "\n"))
    assert main([str(path), "-AMPL"]) == 0
    results = read_sol(path.with_suffix(".sol"))
    assert results.solver.id == 0
    assert results.solution(0).variable["v0"]["Value"] == pytest.approx(answer)


@pytest.mark.parametrize("build", [bard1, friction])
def test_the_model_gets_no_new_component(build):
    model = with_imports(build()[0])
    before = [each.name for each in model.component_objects(descend_into=True)]
    solve_optimally(model)
    assert [each.name for each in model.component_objects(descend_into=True)] == before
    assert len(model.rc) == len(list(model.component_data_objects(pyo.Var)))


def test_sensitivities_are_those_of_the_branch():
    model, solver = fill_or_drain(), pyo.SolverFactory("regqn")
    model.level = pyo.Param(initialize=2, mutable=True)
    x, y = model.x.values()
    model.cost.expr = (x - model.level) ** 2 + (y - model.level / 2) ** 2
    solve_optimally(model, solver)
    slopes = solver.sensitivity().derivatives(model.level).variables
    assert [slopes[x], slopes[y]] == pytest.approx([1, 0], abs=1e-6)
