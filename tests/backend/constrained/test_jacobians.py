"""Rows that depend on each other, or nearly so."""

import casadi
import numpy as np
import pytest

from regqn_backend.status import Status
from support.constrained import INF, Nlp, both_curvatures, oscillator, run


def projection(matrix, target, levels):
    def model(x):
        return casadi.sumsqr(x - target), [casadi.sparsify(casadi.DM(matrix)) @ x]

    return Nlp(model, np.zeros(target.size), (levels, levels))


def dependent_rows(size, count):
    """A third of the rows are independent, and each of the others mixes two of those."""
    random, rank = np.random.default_rng(size), count // 3
    basis = sum(random.normal(size=(rank, 1)) * np.eye(rank, size, shift) for shift in (0, 1))
    basis += 2 * np.eye(rank, size, size - rank)
    mixed = (
        random.uniform(0.5, 2, (count - rank, 2, 1))
        * basis[random.integers(rank, size=(count - rank, 2))]
    )
    matrix = np.vstack([basis, mixed.sum(axis=1)])
    return matrix, random.normal(size=size), matrix @ random.normal(size=size)


shapes = pytest.mark.parametrize(
    ("size", "count"), [(12, 9), (9, 9), (8, 15), (200, 150), (150, 150), (120, 240)]
)


@both_curvatures
@shapes
def test_dependent_rows_give_the_least_norm_correction(pose, size, count):
    matrix, target, levels = dependent_rows(size, count)
    nlp = projection(matrix, target, levels)
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    expected = target + np.linalg.lstsq(matrix, levels - matrix @ target, rcond=None)[0]
    assert result.solution.x == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(("size", "count"), [(12, 9), (9, 9), (200, 150)])
def test_dependent_rows_that_disagree_are_infeasible(size, count):
    matrix, target, levels = dependent_rows(size, count)
    levels[-1] += 1e-3
    assert run(projection(matrix, target, levels).symbolic()).status is Status.INFEASIBLE


@both_curvatures
@pytest.mark.parametrize("condition", [1e3, 1e5, 1e7])
def test_nearly_dependent_rows_all_count(pose, condition):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.normal(size=(size, 6)))[0] for size in (6, 15))
    matrix = left * np.geomspace(1, 1 / condition, 6) @ right.T
    target, inside = random.normal(size=(2, 15))
    result = run(pose(projection(matrix, target, matrix @ inside)))
    assert result.success, result.message
    expected = target + right @ right.T @ (inside - target)
    # A residual of 1e-10 moves x this far, whereas a lost row would move it by about 1.
    assert result.solution.x == pytest.approx(expected, abs=1e-6 + 1e-10 * condition)


@both_curvatures
def test_second_differences_on_a_fine_mesh(pose):
    """The rows' condition number is 4e6. The least force that lifts the middle is a tent."""
    nodes = 3001
    mesh, step = np.linspace(0, 1, nodes), 1 / (nodes - 1)

    def model(x):
        height, force = casadi.vertsplit(x, nodes)
        bending = casadi.diff(height, 2) + step**2 * force[1:-1]
        return step * casadi.sumsqr(force), [bending, height[[0, -1]], height[nodes // 2] - 1]

    result = run(pose(Nlp(model, np.zeros(2 * nodes))))
    assert result.success, result.message
    assert result.solution.x[nodes:] == pytest.approx(24 * np.minimum(mesh, 1 - mesh), abs=1e-3)


@both_curvatures
def test_curved_rows_given_twice_change_nothing(pose):
    once = oscillator(40, -0.25)

    def model(x):
        objective, rows = casadi.substitute(
            [once.symbols["f"], once.symbols["g"]], [once.symbols["x"]], [x]
        )
        return objective, [rows, -3 * rows]

    twice = Nlp(model, once.start, bounds=once.bounds)
    result = run(pose(twice))
    twice.assert_optimal(result)
    assert result.solution.x == pytest.approx(once.ipopt()["x"], abs=1e-4)


@both_curvatures
def test_a_jacobian_that_vanishes_at_the_start(pose):
    nlp = Nlp(lambda x: (x[0] + x[1], [casadi.sumsqr(x)]), [0, 0], (2, 2))
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx(-1, abs=1e-6)


@both_curvatures
def test_a_complementarity_row_whose_gradient_depends_on_the_bounds(pose):
    nlp = Nlp(lambda x: (casadi.sumsqr(x - [2, 1]), [x[0] * x[1]]), [1, 0.5], bounds=(0, INF))
    result = run(pose(nlp))
    nlp.assert_optimal(result)
    assert result.solution.x == pytest.approx([2, 0], abs=1e-6)
