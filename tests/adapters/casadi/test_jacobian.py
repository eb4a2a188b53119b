"""No Jacobian is given up for its shape, and its passes stay few."""

import casadi as ca
import numpy as np
import pytest
from scipy import sparse

from regqn.casadi.counting import NonzeroCounts
from regqn.casadi.derived import DerivedFunctions
from regqn.casadi.jacobian import blocks_of
from regqn.casadi.model import SymbolicModel
from regqn.casadi.tape import Tape
from regqn.casadi.taped import TapedFunctions
from support.derivatives import measured_hessian, oracle_of, problem_of


def spans(random, size, count):
    """Rows that each sum a run of variables, of any width from 20 to all."""
    matrix = sparse.lil_array((count, size))
    for row, width in enumerate(
        np.exp(random.uniform(np.log(20), np.log(size), count)).astype(int)
    ):
        first = random.integers(size - width + 1)
        matrix[row, first : first + width] = 1
    return matrix


def with_shared_columns(matrix, count):
    return sparse.hstack([matrix, np.ones((matrix.shape[0], count))])


def band(size):
    return sparse.eye_array(size - 1, size) + sparse.eye_array(size - 1, size, k=1)


def arrowhead(random, size):
    budget = sparse.csr_array(np.arange(size + 1)[None] % 5 == 0)
    return sparse.vstack([with_shared_columns(band(size), 1), budget])


def partial_sums(random, size):
    return with_shared_columns(sparse.vstack([band(size), spans(random, size, 12)]), 1)


def shared_parameters(random, size):
    """The long rows share the parameters too, so neither mode suits them all."""
    width = int(size**0.5)
    groups = sparse.kron(sparse.eye_array(size // width), np.ones((1, width)), format="lil")
    groups.resize(size // width, size)
    rows = sparse.vstack([band(size), groups, np.ones((1, size))])
    return with_shared_columns(rows, random.integers(2, 6))


def model_of(shape, size, kind):
    """A sin(x), whose Jacobian is known."""
    random = np.random.default_rng(size)
    matrix = sparse.csc_matrix(shape(random, size), dtype=float)
    matrix.eliminate_zeros()
    matrix.data = random.uniform(1, 2, matrix.nnz)
    x = kind.sym("x", matrix.shape[1])
    return oracle_of(x, 0, ca.DM(matrix) @ ca.sin(x)), matrix, random.normal(size=x.numel())


def assert_is_the_jacobian(found, matrix, point):
    found = sparse.csc_matrix((found.values, (found.pattern.rows, found.pattern.columns)))
    assert abs(found - matrix.multiply(np.cos(point))).max() < 1e-14


SHAPES = [arrowhead, partial_sums, shared_parameters]


@pytest.mark.parametrize(("size", "kind"), [(1000, ca.SX), (1000, ca.MX), (10_000, ca.MX)])
@pytest.mark.parametrize("shape", SHAPES)
def test_long_rows_beside_long_columns_take_few_passes(shape, size, kind):
    oracle, matrix, point = model_of(shape, size, kind)
    rows = DerivedFunctions(oracle, {}).bind(np.empty(0), *np.zeros((2, matrix.shape[0])), None)[1]
    assert_is_the_jacobian(rows.jacobian(point), matrix, point)
    assert not rows.why_no_jacobian
    blocks = blocks_of(NonzeroCounts(oracle.slice("rows", [0, 1], [1])), point.size)
    parts = [matrix[block.rows][:, block.columns] for block in blocks]
    assert sum(min(part.getnnz(0).max(), part.getnnz(1).max()) for part in parts) <= 20


@pytest.mark.parametrize("shape", SHAPES)
def test_the_tape_takes_a_few_steps_for_each_nonzero(shape):
    oracle, matrix, point = model_of(shape, 10_000, ca.SX)
    functions = TapedFunctions(Tape.of(oracle), None)
    rows = functions.bind(np.empty(0), *np.zeros((2, matrix.shape[0])), None)[1]
    assert_is_the_jacobian(rows.jacobian(point), matrix, point)
    assert functions.elimination.steps <= 3 * matrix.nnz


def test_estimated_counts_are_within_a_factor_of_two():
    oracle, matrix, _ = model_of(partial_sums, 10_000, ca.MX)
    counts = NonzeroCounts(oracle.slice("rows", [0, 1], [1]))
    assert not counts.are_exact
    every = np.ones(matrix.shape[0], bool)
    for found, true in (
        (counts.of_rows, matrix.getnnz(1)),
        (counts.of_columns(every), matrix.getnnz(0)),
    ):
        assert found.sum() == pytest.approx(matrix.nnz, rel=0.2)
        assert np.abs(np.log2(found / true)[true > 10]).max() < 1


def test_a_hessian_with_a_row_over_a_fifth_of_the_variables_is_exact():
    x = ca.MX.sym("x", 2500)
    oracle = oracle_of(x, ca.sumsqr(x) + x[0] * ca.sum1(x[1::5]), x[0] + x[1])
    problem = problem_of(SymbolicModel(oracle), oracle)
    assert problem.second_order.pattern(40).rows.size == 2500 + 500
    hessian = measured_hessian(problem, np.ones(2500), 1.0, np.zeros(1))
    assert hessian[0] == pytest.approx(np.r_[2, np.arange(2499) % 5 == 0])


@pytest.mark.parametrize(
    ("size", "kind", "reason"),
    [(5000, ca.MX, "nonzeros"), (1500, ca.SX, "about 2,000,000 nonzeros"), (900, ca.MX, "passes")],
)
def test_a_jacobian_that_is_left_out_says_why(size, kind, reason):
    x = kind.sym("x", size)
    oracle = oracle_of(x, 0, x * ca.sum1(x))
    rows = problem_of(SymbolicModel(oracle), oracle).constraints
    assert rows.jacobian is None and reason in rows.why_no_jacobian
    assert rows.transpose_product(np.ones(size), np.ones(size)) == pytest.approx(2 * size)
