"""The pieces of the structured step against dense linear algebra."""

import numpy as np
import pytest
from scipy import sparse

from regqn_backend.constrained.curvature import Curvature
from regqn_backend.constrained.interior import InteriorPoint
from regqn_backend.constrained.kkt import DenseSystem, SparseSystem
from regqn_backend.constrained.quadratic import ActiveSet, Quadratic
from regqn_backend.linear.ordering import affordable_ordering

SIZE, ROWS = 12, 8


def dense(hessian):
    return np.array([hessian.times(unit) for unit in np.eye(SIZE)])


def trained(generator, matrix, count=6):
    """A model that has seen steps on the quadratic with this matrix, and those pairs."""
    curvature, ones = Curvature(SIZE, memory=count), np.ones(SIZE)
    pairs = [(step, matrix @ step) for step in generator.normal(size=(count, SIZE))]
    for step, change in pairs:
        curvature.learn(step, change, curvature.hessian(ones), ones)
    return curvature.hessian(ones), pairs


def random_system(generator, kind):
    root = generator.normal(size=(SIZE, SIZE))
    hessian, _ = trained(generator, root @ root.T)
    jacobian = generator.normal(size=(ROWS, SIZE)) * (generator.random((ROWS, SIZE)) < 0.4)
    if kind == "dense":
        return DenseSystem(jacobian, hessian), jacobian
    return SparseSystem(jacobian, hessian, affordable_ordering(jacobian).order), jacobian


def test_the_model_is_bfgs_from_its_diagonal():
    generator = np.random.default_rng(0)
    root = generator.normal(size=(SIZE, SIZE))
    hessian, pairs = trained(generator, root @ root.T + 20 * np.eye(SIZE))
    matrix = np.diag(hessian.diagonal)
    for step, change in pairs:
        image = matrix @ step
        matrix += np.outer(change, change) / (step @ change)
        matrix -= np.outer(image, image) / (step @ image)
    np.testing.assert_allclose(dense(hessian), matrix, atol=1e-10)


def test_the_model_stays_positive_definite_on_a_saddle():
    hessian, _ = trained(np.random.default_rng(0), np.diag(np.resize([1.0, -1.0], SIZE)), 20)
    assert np.linalg.eigvalsh(dense(hessian)).min() > 0


def test_a_diagonal_hessian_is_learnt_in_fewer_steps_than_it_has_entries():
    matrix = np.diag(np.linspace(1, 10, SIZE))
    hessian, _ = trained(np.random.default_rng(0), matrix)
    np.testing.assert_allclose(dense(hessian), matrix, atol=1e-8)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("softness", [1.0, 1e-10])
def test_factors_solve_the_included_part(kind, softness):
    generator = np.random.default_rng(1)
    system, jacobian = random_system(generator, kind)
    shift, right = generator.random(SIZE), generator.normal(size=SIZE + ROWS)
    included = generator.random(SIZE + ROWS) < 0.8
    top = dense(system.hessian) + np.diag(shift)
    matrix = np.block([[top, jacobian.T], [jacobian, -softness * np.eye(ROWS)]])
    expected = np.zeros_like(right)
    expected[included] = np.linalg.solve(matrix[included][:, included], right[included])
    solution = system.factor(shift, np.full(ROWS, softness), included)(right)
    np.testing.assert_allclose(solution, expected, rtol=1e-8)


@pytest.mark.parametrize("kind", ["dense", "sparse"])
@pytest.mark.parametrize("seed", range(10))
def test_the_interior_point_method_finds_the_face_of_the_minimum(kind, seed):
    generator = np.random.default_rng(seed)
    system, jacobian = random_system(generator, kind)
    centres = np.append(np.zeros(SIZE), generator.normal(size=ROWS))
    lower, upper = (
        centres + side * generator.choice([0, 0.3, np.inf], SIZE + ROWS) for side in (-1, 1)
    )
    upper[SIZE:] = np.minimum(upper[SIZE:], 5)  # a general row has a limit
    gradient, weights = 10 * generator.normal(size=SIZE), np.full(ROWS, 1e3)
    quadratic = Quadratic(
        system, np.zeros(SIZE), gradient, weights, lower, upper, np.ones(SIZE + ROWS)
    )
    sides = InteriorPoint(quadratic).solve(check_time=lambda: None).sides
    step, multipliers, _ = ActiveSet().solve(quadratic, sides, attempts=1)
    rows = jacobian @ step
    excess = rows - np.clip(rows, lower[SIZE:], upper[SIZE:])
    np.testing.assert_allclose(multipliers, weights * excess, atol=1e-8)
    slope = gradient + dense(system.hessian) @ step + multipliers @ jacobian
    np.testing.assert_allclose(np.clip(step - slope, lower[:SIZE], upper[:SIZE]), step, atol=1e-8)


def test_dense_rows_and_columns_cause_no_fill():
    size = 5000
    band = sparse.eye_array(size) + sparse.eye_array(size, k=1)
    jacobian = sparse.block_array([[band, np.ones((size, 1))], [np.ones((1, size)), None]])
    assert affordable_ordering(jacobian).work < 50 * size


def test_a_pattern_that_fills_in_is_refused():
    generator, size = np.random.default_rng(0), 6000
    places = generator.integers(size, size=(2, 6 * size))
    assert affordable_ordering(sparse.csr_array((np.ones(6 * size), tuple(places)))) is None
