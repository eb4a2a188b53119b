"""The KKT system at points that are given, and the differences that it is measured by."""

from dataclasses import replace

import numpy as np
import pytest

from regqn_backend.evaluation.extrapolation import FIRST_STEP, extrapolate
from regqn_backend.problem import Constraints, Objective, Problem
from regqn_backend.result import Solution
from regqn_backend.sensitivity import Sensitivity


def at(problem, x, bound_multipliers, constraint_multipliers=()):
    value, gradient = problem.objective.value_and_gradient(x)
    values = problem.constraints.values(x) if problem.constraints else np.empty(0)
    multipliers = np.array(constraint_multipliers, float)
    return Sensitivity(
        problem, Solution(x, value, gradient, bound_multipliers, 0.0, 0.0, values, multipliers)
    )


def test_on_the_central_path_it_tells_active_from_inactive_from_weakly_active():
    def problem(shift):
        def objective(x):
            return (x - centre - shift) @ (x - centre - shift) / 2, x - centre - shift

        return Problem(np.ones(3), Objective(value_and_gradient=objective), lower=np.zeros(3))

    centre, barrier = np.array([-1.0, 1.0, 0.0]), 1e-7
    x = (centre + np.sqrt(centre**2 + 4 * barrier)) / 2
    system = at(problem(0.0), x, -barrier / x)
    assert system.is_weakly_active.tolist() == [False, False, True]
    assert system.is_active[:2].tolist() == [True, False]
    assert system.degrees_of_freedom() == 1
    change = system.change(system.perturbation(problem, 0.0)[0])
    assert change.x == pytest.approx([0, 1, 0.5], abs=1e-6)
    assert system.crossed(replace(change, above_lower=-2 * change.x))[:2].tolist() == [False, True]


@pytest.mark.parametrize("seed", range(5))
def test_against_the_dense_system_with_a_jacobian_known_by_products(seed):
    random = np.random.default_rng(seed)
    root, rows = random.normal(size=(6, 6)), random.normal(size=(2, 6))
    hessian, sides = root @ root.T - 9 * (seed == 0) * np.eye(6), random.normal(size=2)
    inverse = np.linalg.inv(np.block([[hessian, rows.T], [rows, np.zeros((2, 2))]]))
    x, y = np.split(inverse[:, 6:] @ sides, [6])
    problem = Problem(
        x,
        Objective(value_and_gradient=lambda x: (x @ hessian @ x / 2, hessian @ x)),
        constraints=Constraints(sides, sides, lambda x: rows @ x, lambda x, v: rows.T @ v),
    )
    system = at(problem, x, np.zeros(6), y)
    change = system.change(system.shift(np.array([1.0, 0.0])))
    assert [*change.x, *change.multipliers[:2]] == pytest.approx(inverse[:, 6], abs=1e-7)
    block, _ = system.inverse_reduced_hessian(np.arange(6))
    assert block == pytest.approx(inverse[:6, :6], abs=1e-7)
    assert system.is_minimum == (seed != 0)


def test_each_entry_gets_a_step_of_its_own():
    scales, offsets = np.array([1, 1e-6, 1e-12, 1e6]), np.array([0, 0, 0, 1e3])

    def quotients(share):
        step = share * FIRST_STEP
        return (offsets + np.tanh(0.5 + step / scales) - (offsets + np.tanh(0.5))) / step

    slopes = extrapolate(quotients, may_go_far=True).values
    assert slopes * scales == pytest.approx(np.cosh(0.5) ** -2, rel=1e-6)
