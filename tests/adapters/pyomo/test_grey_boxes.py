"""`ExternalGreyBoxBlock`, against the same models written as expressions."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.pynumero.exceptions import PyNumeroEvaluationError
from pyomo.contrib.pynumero.interfaces.external_grey_box import (
    ExternalGreyBoxBlock,
    ExternalGreyBoxModel,
)
from scipy.sparse import coo_matrix

from support.pyomo_models import solve, solve_optimally, translate, with_imports


class Tank(ExternalGreyBoxModel):
    """The equality a² + b² = c, and the outputs a b and exp(a) + c."""

    def __init__(self):
        self.points, self.hessians = [], 0

    def input_names(self):
        return ["a", "b", "c"]

    def equality_constraint_names(self):
        return ["circle"]

    def output_names(self):
        return ["area", "heat"]

    def set_input_values(self, values):
        self.a, self.b, self.c = values
        self.points.append(tuple(values))

    def evaluate_equality_constraints(self):
        return np.array([self.a**2 + self.b**2 - self.c])

    def evaluate_outputs(self):
        return np.array([self.a * self.b, math.exp(self.a) + self.c])

    def evaluate_jacobian_equality_constraints(self):
        return coo_matrix([[2 * self.a, 2 * self.b, -1]])  # its pattern omits what is 0 just now

    def evaluate_jacobian_outputs(self):
        return coo_matrix([[self.b, self.a, 0], [math.exp(self.a), 0, 1]])


class CurvedTank(Tank):
    def set_equality_constraint_multipliers(self, values):
        (self.circle,) = values

    def set_output_constraint_multipliers(self, values):
        self.area, self.heat = values

    def evaluate_hessian_equality_constraints(self):
        return coo_matrix(np.diag([2 * self.circle, 2 * self.circle, 0]))

    def evaluate_hessian_outputs(self):
        self.hessians += 1
        return coo_matrix([[self.heat * math.exp(self.a), 0, 0], [self.area, 0, 0], [0, 0, 0]])


def plant(*tanks):
    """A tank of None is written as expressions."""
    model = pyo.ConcreteModel()
    model.target = pyo.Param(initialize=2, mutable=True)
    model.tank = (pyo.Block if tanks[0] is None else ExternalGreyBoxBlock)(range(len(tanks)))
    terms = []
    for block, tank in zip(model.tank.values(), tanks, strict=True):
        if tank is None:
            block.inputs, block.outputs = pyo.Var(list("abc")), pyo.Var(["area", "heat"])
        else:
            block.set_external_model(tank)
        (a, b, c), (area, heat) = block.inputs.values(), block.outputs.values()
        a.value, b.value, c.bounds = 0, 1, (0, 3 + block.index())
        block.least = pyo.Constraint(expr=a + b >= 1)
        if tank is None:
            block.circle = pyo.Constraint(expr=a**2 + b**2 - c == 0)
            block.area = pyo.Constraint(expr=a * b - area == 0)
            block.heat = pyo.Constraint(expr=pyo.exp(a) + c - heat == 0)
        terms.append((area - model.target) ** 2 + 0.1 * heat + (a - b) ** 4)
    model.cost = pyo.Objective(expr=sum(terms))
    return with_imports(model)


def values(model):
    blocks = model.tank.values()
    return [each.value for b in blocks for each in (*b.inputs.values(), *b.outputs.values())]


def assert_same(model, written):
    solve_optimally(written, options={"tol": 1e-9})
    assert values(model) == pytest.approx(values(written), abs=1e-4)


@pytest.mark.parametrize(
    "tanks", [[Tank], [CurvedTank], [Tank, CurvedTank]], ids=["Jacobian", "Hessian", "mixed"]
)
def test_outputs_and_equalities(tanks):
    tanks = [kind() for kind in tanks]
    model, written = plant(*tanks), plant(*[None] * len(tanks))
    solve_optimally(model)
    assert_same(model, written)
    assert (tanks[-1].hessians > 0) == isinstance(tanks[-1], CurvedTank)
    assert list(tanks[0].points[-1]) == values(model)[:3]
    duals, block = model.dual[model.tank[0]], written.tank[0]
    assert [duals["tank[0].circle"], duals["tank[0].output_constraints[area]"]] == pytest.approx(
        [written.dual[block.circle], written.dual[block.area]], abs=1e-4
    )


def test_the_hessian_is_that_of_the_lagrangian():
    model = plant(Tank(), CurvedTank())
    model.tank[1].inputs["c"].fix(2)
    model.link = pyo.Constraint(expr=model.tank[0].inputs["a"] * model.tank[1].inputs["b"] <= 4)
    problem, _ = translate(model)
    generator, rows = np.random.default_rng(0), problem.constraints
    x, y = generator.uniform(0.5, 1, problem.start.size), generator.normal(size=len(rows.lower))

    def gradient(at):
        return 3 * problem.objective.value_and_gradient(at)[1] + rows.transpose_product(at, y)

    steps = 1e-6 * np.eye(x.size)
    slopes = [(rows.values(x + step) - rows.values(x - step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(rows.jacobian(x).toarray().T, slopes, atol=1e-7)
    curvature = [(gradient(x + step) - gradient(x - step)) / 2e-6 for step in steps]
    found = problem.second_order.matrix(x, 3.0, y).toarray()
    np.testing.assert_allclose(found, curvature, atol=1e-5)


def test_one_model_in_two_blocks_with_fixed_inputs_and_outputs():
    tank, solver = CurvedTank(), pyo.SolverFactory("regqn")
    model, written = plant(tank, tank), plant(None, None)
    for level in (2.5, 1.5):
        for each in model, written:
            each.tank[0].inputs["c"].fix(level)
            each.tank[1].outputs["area"].fix(level / 2)
        solve_optimally(model, solver)
        assert_same(model, written)


def test_a_box_is_given_no_point_twice_in_a_row():
    solve_optimally(plant(tank := Tank()))
    assert all(first != second for first, second in zip(tank.points, tank.points[1:], strict=False))


class Bowl(ExternalGreyBoxModel):
    def input_names(self):
        return ["a", "b"]

    def set_input_values(self, values):
        self.offsets = values - [1, 2]

    def has_objective(self):
        return True

    def evaluate_objective(self):
        return self.offsets @ self.offsets

    def evaluate_grad_objective(self):
        return 2 * self.offsets


class CurvedBowl(Bowl):
    def evaluate_hessian_objective(self):
        return coo_matrix(2 * np.eye(2))


@pytest.mark.parametrize("kind", [Bowl, CurvedBowl])
def test_a_box_may_be_the_objective_of_given_variables(kind):
    model = pyo.ConcreteModel()
    model.x, model.box = pyo.Var(), ExternalGreyBoxBlock()
    model.box.set_external_model(kind(), inputs=[model.x, model.x])
    solve_optimally(model)
    assert model.x.value == pytest.approx(1.5)
    model.cost = pyo.Objective(expr=model.x)
    with pytest.raises(ValueError, match="2 active objectives: 'cost', 'box'"):
        solve(model)


@pytest.mark.parametrize(
    "method", ["set_input_values", "evaluate_outputs", "evaluate_hessian_outputs"]
)
def test_an_exception_reaches_the_user_and_leaves_the_model(method):
    model = plant(tank := CurvedTank())
    works, before = getattr(tank, method), values(model)

    def fails_later(*arguments):
        if len(tank.points) > 2:
            raise KeyError("licence")
        return works(*arguments)

    setattr(tank, method, fails_later)
    with pytest.raises(KeyError, match="licence"):
        solve(model)
    assert values(model) == before
    assert model.tank.ctype is ExternalGreyBoxBlock


def test_pynumeros_error_rejects_the_step():
    class Fragile(Tank):
        def evaluate_outputs(self):
            if len(self.points) == 5:
                raise PyNumeroEvaluationError
            return super().evaluate_outputs()

    solve_optimally(model := plant(Fragile()))
    assert_same(model, plant(None))


@pytest.mark.parametrize(
    ("method", "returned", "message"),
    [
        ("evaluate_outputs", [1.0], "1 numbers, and not 2"),
        ("evaluate_equality_constraints", None, "None"),
        ("evaluate_outputs", "ab", "a str"),
        ("evaluate_jacobian_outputs", np.ones((3, 2)), r"a matrix of shape \(3, 2\)"),
        ("evaluate_hessian_outputs", coo_matrix(np.ones((3, 3))), "entries above the diagonal"),
    ],
)
def test_a_malformed_result_is_named(method, returned, message):
    setattr(tank := CurvedTank(), method, lambda: returned)
    with pytest.raises(ValueError, match=rf"'tank\[0\]', {method} gave {message}"):
        solve(plant(tank))


def test_a_box_without_a_model_is_named_unless_it_is_deactivated():
    model = plant(Tank())
    model.empty = ExternalGreyBoxBlock()
    with pytest.raises(ValueError, match="'empty' has no model"):
        solve(model)
    model.empty.deactivate()
    solve_optimally(model)


def test_a_conflict_lists_the_box():
    model = plant(CurvedTank())
    model.tank[0].inputs["c"].bounds = -2, -1
    conflicts = solve(model).solver.conflicts
    assert any(
        each.name == "tank[0].circle" and each.component is model.tank[0] for each in conflicts
    )


def test_a_boxs_scaling_factors_are_read():
    tank = Tank()
    tank.get_output_constraint_scaling_factors = lambda: np.array([2.0, 3.0])
    factors = translate(plant(tank))[0].scaling.constraints
    np.testing.assert_array_equal(factors, [np.nan, np.nan, 2, 3])


def test_sensitivities_pass_through_a_box():
    found = []
    for model in plant(Tank()), plant(None):
        solve_optimally(model, solver := pyo.SolverFactory("regqn"))
        slopes = solver.sensitivity().derivatives(model.target).variables
        found.append([slopes[each] for each in model.tank[0].outputs.values()])
    assert found[0] == pytest.approx(found[1], abs=1e-4)
