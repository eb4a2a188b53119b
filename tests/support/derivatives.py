"""What a model gives the backend, as dense arrays, beside CasADi's own derivatives of it."""

import casadi as ca
import numpy as np

from regqn_backend.curvature.measured import HessianMeter


def problem_of(model, oracle, parameters=()):
    limits = np.zeros(oracle.numel_out(1))
    return model.problem(
        start=np.zeros(oracle.nnz_in(0)),
        parameters=np.array(parameters, dtype=float),
        lower=None,
        upper=None,
        constraint_lower=limits,
        constraint_upper=limits,
    )


def oracle_of(x, f, g, p=None):
    return ca.Function(
        "nlp", [x, type(x)(0, 1) if p is None else p], [f, g], ["x", "p"], ["f", "g"]
    )


def measured_hessian(problem, x, weight, multipliers):
    told = problem.second_order
    meter = HessianMeter(told.pattern(x.size + 1))
    moves = np.full(x.size, 2.0**-24)
    upper = meter.measure(lambda points: told.gradients(points, weight, multipliers), x, moves)
    return upper.toarray() + np.triu(upper.toarray(), 1).T


def offered(problem, x, weight, multipliers):
    """f, ∇f, g, J, Jᵀy and the Hessian of the Lagrangian."""
    rows = problem.constraints
    value, gradient = problem.objective.value_and_gradient(x)
    parts = [value, gradient.copy(), rows.values(x).copy(), rows.jacobian(x).toarray()]
    product = rows.transpose_product(x, multipliers).copy()
    return [*parts, product, measured_hessian(problem, x, weight, multipliers)]


def expected(oracle, point, parameters, weight, multipliers):
    """The same, and then the gradient of f + yᵀg in the parameters."""
    x, p = oracle.mx_in()
    f, g = oracle(x, p)
    rows = ca.dot(multipliers, g)
    outputs = [f, ca.gradient(f, x), g, ca.jacobian(g, x), ca.gradient(rows, x)]
    outputs += [ca.hessian(weight * f + rows, x)[0], ca.gradient(f + rows, p)]
    return [each.full() for each in ca.Function("all", [x, p], outputs)(point, parameters)]


def assert_agree(found, wanted, tolerance):
    for ours, theirs in zip(found, wanted, strict=False):
        size = max(1, np.abs(theirs).max(initial=0))
        np.testing.assert_allclose(np.ravel(ours), theirs.ravel(), rtol=0, atol=tolerance * size)
