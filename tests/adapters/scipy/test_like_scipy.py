"""What callers of SciPy's own methods expect: Hessians, `hess_inv`, callbacks and shgo."""

import importlib
import pickle

import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import (
    BFGS,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeWarning,
    rosen,
    rosen_der,
    rosen_hess,
    rosen_hess_prod,
)
from scipy.sparse.linalg import aslinearoperator

import regqn

pytestmark = pytest.mark.filterwarnings("error")
POINT, DIRECTION = np.array([0.5, -1.0, 2.0]), np.array([1.0, 2.0, 3.0])
FORMS = [np.asarray, sparse.csr_matrix, aslinearoperator]


@pytest.fixture
def second_order_of(monkeypatch):
    """Solves Rosenbrock's problem, and returns what the backend was told of its Hessian."""
    module, seen = importlib.import_module("regqn.scipy.minimize"), []
    solve = module.solve

    def spy(problem, *arguments, **keywords):
        seen.append(problem.second_order)
        return solve(problem, *arguments, **keywords)

    def run(**keywords):
        result = optimize.minimize(
            rosen, np.zeros(3), jac=rosen_der, method=regqn.scipy_method, **keywords
        )
        assert result.x == pytest.approx(1, abs=1e-4)
        return seen[-1]

    monkeypatch.setattr(module, "solve", spy)
    return run


@pytest.mark.parametrize("row_form", FORMS)
@pytest.mark.parametrize("form", FORMS)
def test_hessians_are_summed_over_the_constraints(form, row_form, second_order_of):
    ball = NonlinearConstraint(
        lambda x: x @ x, 0, 9, lambda x: 2 * x, lambda x, v: row_form(2 * v[0] * np.eye(3))
    )
    rows = [LinearConstraint(np.ones(3), ub=9), ball]
    told = second_order_of(hess=lambda x: form(rosen_hess(x)), constraints=rows)
    expected, arguments = 0.5 * rosen_hess(POINT) + 14 * np.eye(3), (POINT, 0.5, np.array([5, 7.0]))
    assert told.product(*arguments, DIRECTION) == pytest.approx(expected @ DIRECTION)
    if aslinearoperator in (form, row_form):
        assert told.matrix is None
    else:
        assert told.matrix(*arguments) @ np.eye(3) == pytest.approx(expected)


def test_a_product_alone(second_order_of):
    told = second_order_of(hess=BFGS(), hessp=rosen_hess_prod)
    assert told.matrix is None
    expected = 2 * rosen_hess_prod(POINT, DIRECTION)
    assert told.product(POINT, 2.0, np.empty(0), DIRECTION) == pytest.approx(expected)


def test_a_constraint_without_a_hessian_warns(second_order_of):
    row = {"type": "ineq", "fun": lambda x: 9 - x @ x}
    with pytest.warns(RuntimeWarning, match=r"constraints\[0\] has no hess"):
        told = second_order_of(hess=rosen_hess, constraints=row)
    assert told.matrix is None and told.product is None


@pytest.mark.parametrize("form", [np.asarray, np.tril, sparse.dia_array])
def test_sparsity_becomes_a_pattern(form, second_order_of):
    told = second_order_of(options={"hess_sparsity": form(rosen_hess(POINT) != 0)})
    pattern = told.pattern(3)
    assert (pattern.rows.tolist(), pattern.columns.tolist()) == ([0, 0, 1, 1, 2], [0, 1, 1, 2, 2])
    assert told.pattern(1) is None


def test_hessians_get_the_arguments_inside_the_bounds_and_are_counted():
    calls = []

    def hess(x, centre):
        calls.append(x[0])
        return 2.0

    result = regqn.minimize(lambda x, c: (x[0] - c) ** 2, 0, 3.0, bounds=[(1, 2)], hess=hess)
    assert result.x == 2 and result.nhev == len(calls) and min(calls) >= 1


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"hess": "exact"}, "hess must be callable"),
        ({"hessp": 3}, "hessp must be callable"),
        ({"hess": lambda x: np.eye(3)}, r"hess has shape \(3, 3\), but \(2, 2\)"),
        ({"hess": lambda x: None}, "hess"),
        ({"hess_sparsity": np.ones(2)}, "hess_sparsity has shape"),
    ],
)
def test_bad_hessians_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        regqn.minimize(rosen, [0, 0], **keywords)


@pytest.mark.parametrize("options", [{}, {"obj_scaling_factor": 50}, {"method": "reg-lbfgs"}])
def test_inverse_hessian(options):
    hessian = np.array([[2.0, 1, 0], [1, 10, 3], [0, 3, 30]])
    result = regqn.minimize(
        lambda x: (x @ hessian @ x / 2, hessian @ x), [1, 1, 1], jac=True, options=options
    )
    inverse = result.hess_inv.todense()
    assert np.diag(inverse) == pytest.approx(np.diag(np.linalg.inv(hessian)), rel=0.2)
    assert inverse == pytest.approx(inverse.T)
    assert pickle.loads(pickle.dumps(result)).hess_inv.T.dot([1, 0, 0]) == pytest.approx(inverse[0])


def test_a_given_hessian_saves_iterations_and_becomes_the_inverse():
    size = 400
    order = np.random.default_rng(0).permutation(size)
    hessian = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    hessian = hessian[order][:, order]

    def chain(x):
        return x @ hessian @ x / 2 - x.sum() / size, hessian @ x - 1 / size

    plain = regqn.minimize(chain, np.zeros(size), jac=True)
    result = regqn.minimize(chain, np.zeros(size), jac=True, hess=lambda x: hessian)
    assert result.success and result.nit < plain.nit / 2
    column = result.hess_inv @ (hessian @ np.arange(size))
    assert column == pytest.approx(np.arange(size), abs=1)
    assert pickle.loads(pickle.dumps(result)).hess_inv @ column == pytest.approx(
        result.hess_inv @ column
    )


def test_inverse_hessian_without_curvature():
    assert regqn.minimize(rosen, [1, 1], jac=rosen_der).hess_inv.todense() == pytest.approx(
        np.eye(2)
    )
    assert (
        regqn.minimize(rosen, [0, 0], constraints=LinearConstraint([1, 1], ub=1)).hess_inv is None
    )


def test_only_scipy_method_tolerates_unknown_options():
    options = {"return_all": True, "eps": np.array([1e-8, 1e-7]), "maxiter": 2, "maxit": 2}
    with pytest.warns(OptimizeWarning) as caught:
        result = optimize.minimize(rosen, [0, 0], method=regqn.scipy_method, options=options)
    assert result.nit == 2
    assert [str(each.message)[:34] for each in caught] == [
        "Unknown solver options: return_all",
        "regqn ignores 'eps': it fits the s",
    ]
    with pytest.raises(ValueError, match="Unknown option 'return_all'"):
        regqn.minimize(rosen, [0, 0], options={"return_all": True})


@pytest.mark.parametrize("rows", [None, {"type": "ineq", "fun": lambda x: 1.1 - x[0] - x[1]}])
def test_shgo_passes_on_its_bounds_and_constraints(rows):
    result = optimize.shgo(
        lambda x: np.sum((x - [0.3, 2]) ** 2),
        [(-1, 1)] * 2,
        constraints=rows,
        minimizer_kwargs={"method": regqn.scipy_method},
        sampling_method="halton",
    )
    assert result.x == pytest.approx([0.1 if rows else 0.3, 1], abs=1e-5)


@pytest.mark.parametrize("args", [np.array([2, 1]), range(2, 0, -1), [2, 1], 2, np.array(2)])
def test_arguments_of_a_constraint(args):
    row = {"type": "eq", "fun": lambda x, a, b=1: a * x[0] - b, "args": args}
    assert regqn.minimize(rosen, [0, 0], constraints=row).x == pytest.approx([0.5, 0.25], abs=1e-4)


@pytest.mark.parametrize("shape", [(1,), (2,), (3,), (1, 2), (2, 2)])
def test_an_array_stays_whole_for_a_constraint_with_one_argument(shape):
    array, seen = np.ones(shape), []

    def row(x, weights):
        seen.append(weights)
        return x[0] - 0.5

    def slopes(x, weights):
        seen.append(weights)
        return [1, 0]

    constraint = {"type": "eq", "fun": row, "jac": slopes, "args": array}
    assert regqn.minimize(rosen, [0, 0], constraints=constraint).x[0] == pytest.approx(0.5)
    assert all(weights is array for weights in seen)


@pytest.mark.parametrize(
    ("row", "args"),
    [
        (lambda x, a, b: a * x[0] - b, [2, 1]),
        (lambda x, *both: both[0] * x[0] - both[1], [2, 1]),
        (lambda x, *one: x[0] - one[0] * np.isscalar(one[0]), [0.5]),
        (lambda x, terms, spare=0: x[0] - terms.mean() + spare, [0, 0.5, 1]),
        (lambda x: x[0] - 0.5, []),
    ],
)
def test_the_signature_decides_whether_an_array_is_unpacked(row, args):
    constraint = {"type": "eq", "fun": row, "args": np.array(args)}
    assert regqn.minimize(rosen, [0, 0], constraints=constraint).x[0] == pytest.approx(0.5)


def test_keep_feasible_warns_only_where_it_is_not_kept():
    kept = LinearConstraint([[2, 0], [1, 1]], [-1, 1], 1, keep_feasible=True)
    assert regqn.minimize(rosen, [0, 0], constraints=kept).success
    crossed = NonlinearConstraint(lambda x: x, -1, 2, keep_feasible=[False, True])
    with pytest.warns(OptimizeWarning, match=r"keep_feasible of constraints\[1\]"):
        regqn.minimize(rosen, [0, 0], constraints=[kept, crossed])


def test_callbacks_of_trust_constr():
    def ready(state):
        assert state.grad == pytest.approx(rosen_der(state.x)) and state.execution_time > 0
        assert state.constr[0] == pytest.approx(sum(state.x)) and len(state.v) == 1
        return state.niter == 2

    for callback in (
        lambda x, state: ready(state),
        lambda x, state=None: ready(state),
        lambda intermediate_result: ready(intermediate_result),
    ):
        row = LinearConstraint([1, 1], ub=1)
        result = regqn.minimize(rosen, [0, 0], jac=rosen_der, constraints=row, callback=callback)
        assert (result.nit, result.status) == (2, 10)


def test_a_callbacks_own_default_is_left_alone():
    seen = []
    regqn.minimize(rosen, [0, 0], callback=lambda x, axes=None: seen.append(axes))
    assert set(seen) == {None}
