"""What the policy for measuring the Hessian counts before it spends anything."""

import math

import casadi
import numpy as np
import pytest

from regqn_backend.curvature.policy import MeasuringPolicy
from regqn_backend.problem import SecondOrder


def symbolic(size, cost):
    return MeasuringPolicy(SecondOrder(gradients=pytest.fail, gradient_cost=cost), size)


def test_a_large_mesh_is_searched_only_by_a_run_that_will_repay_it():
    policy = symbolic(150_000, lambda: 3e6)
    assert not policy.may_prepare(160, remaining=60, column=7)
    assert not policy.may_prepare(2000, remaining=60, column=7)
    assert not policy.may_prepare(40, remaining=math.inf, column=7)
    assert policy.may_prepare(160, remaining=5000, column=7)


def test_a_short_run_does_not_even_count_the_operations_of_a_pass():
    assert not symbolic(1000, pytest.fail).may_prepare(40, remaining=100, column=70)


def test_a_dense_quadratic_program_is_measured_once_pairs_have_paid_for_it():
    random, size = np.random.default_rng(0), 450
    basis = np.linalg.qr(random.normal(size=(size, size)))[0]
    hessian = basis * np.geomspace(1e-4, 1, size) @ basis.T
    x, centre = casadi.MX.sym("x", size), random.normal(size=size)
    value = 1e4 + casadi.dot(x - centre, casadi.DM(hessian) @ (x - centre))
    nlp = {"x": x, "f": value, "g": casadi.DM(random.normal(size=(33, size))) @ x}
    solver = casadi.nlpsol("s", "regqn", nlp, {"regqn": {"print_level": 0}})
    solver(lbx=-2, ubx=2, lbg=0, ubg=0)
    assert solver.stats()["success"]
    assert solver.stats()["iter_count"] < 100  # pairs alone take several hundred
    assert solver.stats()["n_call_nlp_grad_f"] < 2 * size
