import numpy as np
import pytest

from regqn_backend.linear.lanczos import least_ritz_pair


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_as_many_products_as_rows_give_the_least_eigenpair(seed, is_preconditioned):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(7, 7))
    matrix += matrix.T
    weights = random.uniform(1, 2, 7)
    precondition = (lambda vector: weights * vector) if is_preconditioned else None
    values, vector = least_ritz_pair(matrix.dot, random.normal(size=7), 7, None, precondition)
    assert values == pytest.approx(np.linalg.eigvalsh(matrix))
    assert matrix @ vector == pytest.approx(values[0] * vector)


def test_a_product_that_is_not_finite_gives_no_pair():
    assert least_ritz_pair(lambda vector: vector * np.nan, np.ones(3), 3) is None
