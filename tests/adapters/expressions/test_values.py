"""Both compiled forms against Pyomo's own values and derivatives."""

import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.core.expr import MaxExpression, MinExpression, NotEqualExpression
from pyomo.core.expr.calculus.derivatives import Modes, differentiate

from regqn.ampl.reader import read_nl
from regqn.expressions.external import ExternalCalls
from regqn.expressions.structure import Structure
from regqn.expressions.vector import VectorBuilder
from regqn.pyomo.walker import Walker
from support.nl_files import write_nl
from support.pyomo_models import model_of, random_model, translate, value_and_slopes


def at_start(model):
    problem, _ = translate(model)
    value, gradient = problem.objective.value_and_gradient(problem.start)
    return value, *gradient


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("seed", range(40))
def test_random_expressions(seed):
    model = random_model(seed)
    problem, variables = translate(model)
    start, rows = problem.start, problem.constraints
    bodies = [model.cost.expr, *(row.body for row in model.general.values())]
    values, slopes = zip(*(value_and_slopes(body, variables) for body in bodies), strict=True)
    value, gradient = problem.objective.value_and_gradient(start)
    close = {"rtol": 1e-6, "atol": 1e-7}

    np.testing.assert_allclose([value, *rows.values(start)], values, rtol=1e-11, atol=1e-12)
    np.testing.assert_allclose(gradient, slopes[0], **close)
    weights = np.arange(1.0, 5.0)
    np.testing.assert_allclose(
        rows.transpose_product(start, weights), weights @ slopes[1:], **close
    )
    if rows.jacobian:
        np.testing.assert_allclose(rows.jacobian(start).toarray(), slopes[1:], **close)


@pytest.mark.usefixtures("both_forms")
def test_gradient_equals_pyomos_differentiation():
    model = model_of(
        lambda x, y: pyo.log10(x) * pyo.atan(y) + x**y / pyo.sqrt(y) - pyo.exp(x * y) ** 3, 0.7
    )
    slopes = differentiate(model.cost.expr, wrt_list=[model.x, model.y], mode=Modes.reverse_numeric)
    assert at_start(model) == pytest.approx([pyo.value(model.cost), *slopes], rel=1e-13)


def root_in_two_branches(x, y):
    root = pyo.sqrt(x)
    return pyo.Expr_if(x >= 0, root, x) + pyo.Expr_if(y >= 0, root * y, 2 * y)


def condition_on_the_branch(x, y):
    root = pyo.sqrt(x)
    return pyo.Expr_if(x >= 0, pyo.Expr_if(root >= 1, root, 1), x) + y


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize(
    ("objective", "start", "expected"),
    [
        (root_in_two_branches, -1, (-3, 1, 2)),
        (root_in_two_branches, 4, (10, 1.25, 2)),
        (condition_on_the_branch, -1, (-2, 1, 1)),
        (condition_on_the_branch, 4, (6, 0.25, 1)),
        (lambda x, y: pyo.Expr_if(pyo.sqrt(x) >= 1, 0, x) + pyo.sqrt(y + 1), 0, (1, 1, 0.5)),
        (lambda x, y: pyo.Expr_if(x == 0, 1, pyo.sin(x) / x) + y, 0, (1, 0, 1)),
        (lambda x, y: pyo.Expr_if(x < 1, x, 3 * x) + pyo.Expr_if(y <= 1, y, 3 * y), 1, (4, 3, 1)),
        (lambda x, y: pyo.Expr_if(NotEqualExpression((x, 1)), x, y), 1, (1, 0, 1)),
        (lambda x, y: pyo.Expr_if(pyo.land(x >= 0, pyo.lnot(y >= 2)), x, y), 1, (1, 1, 0)),
        (lambda x, y: MaxExpression((x, 2 * y, 0)) + MinExpression((x, 3 * y)), 1, (3, 1, 2)),
        (lambda x, y: pyo.floor(pyo.sqrt(x)) + pyo.sqrt(pyo.floor(y)) + y, 0, (0, 0, 1)),
    ],
)
def test_what_is_not_taken_does_no_harm(objective, start, expected):
    assert at_start(model_of(objective, start)) == pytest.approx(expected)


@pytest.mark.usefixtures("both_forms")
def test_an_undefined_row_leaves_the_objective_alone():
    model = model_of(lambda x, y: pyo.sqrt(x + 1) + y, 0)
    model.row = pyo.Constraint(expr=pyo.sqrt(model.y) + model.x <= 1)
    assert at_start(model) == pytest.approx((1, 0.5, 1))


def vector_operations(size, term):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(size))
    expression, walker = sum(term(model.x, i) for i in range(size - 1)), Walker()
    root = walker.node(expression)
    x, p = casadi.MX.sym("x", len(walker.variables)), casadi.MX.sym("p", 0)
    builder = VectorBuilder(Structure(walker.graph, [root]), x, p, ExternalCalls())
    return casadi.Function("f", [x], [builder.expression([root])]).n_instructions()


@pytest.mark.parametrize(
    "term",
    [
        lambda x, i: (i + 2) * pyo.sin(x[i] - x[i + 1] ** 2) ** 2,
        lambda x, i: (i + 2) * x[i],
        lambda x, i: sum(k * x[i - k] for k in range(min(i, 40) + 1)) ** 2,
    ],
    ids=["one shape", "linear", "sums of many lengths"],
)
def test_the_number_of_operations_does_not_grow_with_the_terms(term):
    assert vector_operations(500, term) == vector_operations(100, term) < 40


def test_a_thousand_shapes_share_their_operations():
    def term(x, i):
        expression = x[i]
        for digit in f"{i:010b}":
            expression = pyo.sin(expression) if digit == "1" else pyo.cos(expression)
        return expression

    assert vector_operations(1025, term) < 200


@pytest.mark.usefixtures("both_forms")
def test_rows_that_are_bounds_are_recognized_among_others():
    model = model_of(lambda x, y: x * y, 1)
    model.p = pyo.Param(initialize=3, mutable=True)
    model.general = pyo.ConstraintList()
    for body in (model.x * model.x, model.p * model.y, model.x + model.y, 2 * model.x + 1):
        model.general.add(body <= 5)
    simple = translate(model)[0].constraints.simple
    found = simple.rows, simple.columns, simple.slopes, simple.offsets
    np.testing.assert_array_equal(found, [[1, 3], [1, 0], [3, 2], [0, 1]])


def else_ifs(x, length):
    """Each value is undefined outside its own interval. Returns the chain from every link on."""
    tails = [x]
    for k in reversed(range(length)):
        tails.append(pyo.Expr_if(x <= k + 1, k * pyo.sqrt(x - k) + pyo.asin(x - k), tails[-1]))
    return tails[::-1]


@pytest.mark.usefixtures("both_forms")
@pytest.mark.parametrize("length", [2, 3, 6, 13])
def test_every_case_of_an_else_if_chain(length, tmp_path):
    model = model_of(lambda x, y: else_ifs(x * y, length)[0], 1)
    model.y.fix()
    file = read_nl(write_nl(model, tmp_path)[0])
    for problem in translate(model)[0], file.model.problem(file.data):
        for k in range(length + 1):
            value, gradient = problem.objective.value_and_gradient(np.array([k + 0.25]))
            inside = k / 2 + np.arcsin(0.25), k + (1 - 0.25**2) ** -0.5
            assert (value, *gradient) == pytest.approx(inside if k < length else (k + 0.25, 1))


def test_a_long_else_if_chain_takes_few_vector_operations():
    def operations(length):
        return vector_operations(2, lambda x, i: else_ifs(x[0], length)[0])

    assert operations(2048) < 2 * operations(128)


def test_chains_that_share_their_links_grow_with_their_length():
    model, walker = model_of(), Walker()
    for tail in (tails := else_ifs(model.x, 300)):
        walker.node(tail)
    assert len(walker.graph) < 30 * len(tails)
