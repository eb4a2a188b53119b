"""SciPy's conventions in `minimize` and `scipy_method`."""

import pickle
import re

import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, OptimizeWarning, rosen, rosen_der

import regqn
from regqn import minimize
from regqn_backend.status import Status
from support.objectives import CENTRE, Recorder, bowl, bowl_gradient


def through_scipy(fun, x0, **keywords):
    return scipy.optimize.minimize(fun, x0, method=regqn.scipy_method, **keywords)


both_entries = pytest.mark.parametrize("solve", [minimize, through_scipy])


@both_entries
def test_the_result_is_complete_and_nothing_is_printed(solve, capsys):
    value, gradient = Recorder(bowl), Recorder(bowl_gradient)
    result = solve(value, [0, 0], jac=gradient, bounds=[(None, 1), (None, None)])
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success is True
    assert result.status == 0
    assert result.x == pytest.approx([1, -2])
    assert result.fun == bowl(result.x)
    assert result.jac.tolist() == bowl_gradient(result.x).tolist()
    assert (result.nfev, result.njev) == (len(value.points), len(gradient.points))
    assert result.bound_multipliers.tolist() == [4, 0]
    assert result.optimality == abs(result.jac[1]) <= 1e-6
    assert (result.constr_violation, result.multipliers.size) == (0, 0)
    assert "Solved" in repr(result)
    assert capsys.readouterr() == ("", "")


@both_entries
@pytest.mark.parametrize("jac", [None, False, "2-point", "3-point", "cs"])
def test_every_kind_of_differences(solve, jac):
    function = Recorder(rosen)
    result = solve(function, [-1.2, 1], jac=jac)
    assert result.success
    assert np.abs(rosen_der(result.x)).max() <= 1e-6
    assert result.nfev == len(function.points)


@pytest.mark.parametrize(("jac", "calls"), [("2-point", 3), ("3-point", 5), ("cs", 3)])
def test_the_chosen_differences_are_used(jac, calls):
    result = minimize(bowl, [0, 0], jac=jac, options={"maxiter": 0})
    assert result.nfev == calls
    assert result.jac == pytest.approx([-6, 200], rel=1e-14 if jac == "cs" else 1e-6)


@both_entries
def test_a_joint_function_is_called_once_a_point(solve):
    function = Recorder(lambda x: (rosen(x), rosen_der(x)))
    result = solve(function, [-1.2, 1], jac=True)
    assert result.success
    assert result.nfev == result.njev == len(function.points)


@both_entries
@pytest.mark.parametrize("args", [(CENTRE,), CENTRE, [3, -2]])
def test_args_reach_the_function_and_its_gradient(solve, args):
    result = solve(
        lambda x, c: np.sum((x - c) ** 2), [0, 0], args=args, jac=lambda x, c: 2 * (x - c)
    )
    assert result.x == pytest.approx(CENTRE)


@both_entries
def test_a_scalar_start_and_values_of_size_one(solve):
    result = solve(lambda x: (x - 3)[None] ** 2, 0, jac=lambda x: 2 * (x[0] - 3))
    assert result.x == pytest.approx([3])
    assert isinstance(result.fun, float)


@both_entries
@pytest.mark.parametrize(
    "bounds",
    [
        Bounds(-1, 1),
        Bounds([-np.inf, -1], [1, np.inf], keep_feasible=True),
        [(None, 1), (-1, None)],
        ((-np.inf, np.array([1])), [-1, 1]),
        np.array([[-1, 1], [-1, 1]]),
        np.array([[None, 1], [-1, None]]),
        [(-1, 1)],
    ],
)
def test_every_form_of_bounds(solve, bounds):
    assert solve(bowl, [0, 0], jac=bowl_gradient, bounds=bounds).x.tolist() == [1, -1]


@both_entries
def test_each_form_of_callback_sees_every_iteration(solve):
    points, results, states = [], [], []
    callbacks = (
        points.append,
        lambda intermediate_result: results.append(intermediate_result),
        lambda x, state: states.append(state.nit),
        lambda x: x.fill(np.nan) or True,
    )
    runs = [solve(rosen, [-1.2, 1], jac=rosen_der, callback=callback) for callback in callbacks]
    assert all(run.success for run in runs)
    assert states == list(range(1, runs[0].nit + 1))
    assert [rosen(x) for x in points] == [result.fun for result in results]
    assert points[-1].tolist() == runs[0].x.tolist()


@both_entries
def test_a_callback_stops_the_run(solve):
    seen = []

    def callback(intermediate_result):
        seen.append(intermediate_result.x)
        if len(seen) == 3:
            raise StopIteration

    for stopper in (callback, lambda x, state: state.nit == 3):
        result = solve(rosen, [-1.2, 1], jac=rosen_der, callback=stopper)
        assert (result.success, result.status, result.nit) == (False, Status.STOPPED.code, 3)
        assert result.x.tolist() == seen[-1].tolist()


@both_entries
def test_scipys_option_names(solve):
    def run(**keywords):
        return solve(rosen, np.zeros(6), jac=rosen_der, **keywords)

    assert run(options={"maxiter": 4}).nit == 4
    assert run(options={"maxfun": 7}).nfev == 7
    assert run(options={"maxcor": 2}).x.tolist() == run(options={"memory": "2"}).x.tolist()
    assert run(tol=1).nit == run(tol=1e-9, options={"gtol": 1}).nit < run(tol=1e-9).nit
    assert run(options={"ftol": 0, "maxiter": None}).success


def test_scipy_passes_on_the_choice_of_method():
    chosen = through_scipy(rosen, [0, 0], jac=rosen_der, options={"method": "gcg"})
    assert chosen.x.tolist() == minimize(rosen, [0, 0], jac=rosen_der, method="gcg").x.tolist()


@pytest.mark.parametrize(
    ("options", "table", "summary"),
    [
        ({"disp": True}, True, True),
        ({"disp": False, "iprint": 1}, False, False),
        ({"iprint": -1}, False, False),
        ({"iprint": 0}, False, True),
        ({"iprint": 99}, True, True),
        ({"disp": True, "print_level": 1}, False, True),
    ],
)
def test_disp_and_iprint(options, table, summary, capsys):
    minimize(bowl, [0, 0], options=options)
    output = capsys.readouterr().out
    assert ("evals" in output, "Solved" in output) == (table, summary)


@pytest.mark.parametrize("name", ["ftol", "eps", "maxls"])
def test_an_option_without_a_counterpart_warns(name):
    with pytest.warns(OptimizeWarning, match=f"ignores '{name}'"):
        assert minimize(bowl, [0, 0], options={name: 1}).success


def test_basinhopping_finds_the_global_minimum():
    def function(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    np.random.seed(1)
    keywords = {"method": regqn.scipy_method, "bounds": [(-2, 2)]}
    result = scipy.optimize.basinhopping(function, [1.0], niter=60, minimizer_kwargs=keywords)
    assert result.x == pytest.approx([-0.1951], abs=1e-3)


@both_entries
@pytest.mark.parametrize("method", ["auto", "reg-lbfgs"])
def test_a_pickled_warm_start_saves_evaluations(solve, method):
    curvatures = np.logspace(1, 4, 8)

    def run(centre, start, warm_start):
        return solve(
            lambda x: (curvatures @ (x - centre) ** 2, 2 * curvatures * (x - centre)),
            start,
            jac=True,
            options={"warm_start": warm_start, "method": method, "memory": 20},
        )

    first = pickle.loads(pickle.dumps(run(1.0, np.zeros(8), True)))
    warm, again, cold = (run(1.5, first.x, given) for given in (first.warm_start,) * 2 + (None,))
    assert warm.x == pytest.approx([1.5] * 8)
    assert warm.nfev == again.nfev < cold.nfev


def test_a_warm_start_of_another_size_or_a_newer_format_is_refused():
    warm_start = minimize(bowl, [0, 0]).warm_start
    with pytest.raises(ValueError, match="for 2 variables, but there are 3"):
        minimize(rosen, [0, 0, 0], options={"warm_start": warm_start})
    with pytest.raises(ValueError, match="format 1000"):
        warm_start.__setstate__(warm_start.__getstate__() | {"version": 1000})


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": [0, np.nan]}, "start of variable x[1] is nan"),
        ({"x0": [[0, 0]]}, "shape is (1, 2)"),
        ({"x0": [1j, 0]}, "x0 must hold real numbers"),
        ({"x0": "12"}, "x0 must hold real numbers"),
        ({"bounds": [(0, 1), (2, 1)]}, "variable x[1] lies between its lower bound 2.0"),
        ({"bounds": [(0, 1)] * 3}, "has 3 entries, but 2 are needed"),
        ({"bounds": (0, 1)}, "(min, max) pairs"),
        ({"jac": lambda x: np.zeros(3)}, "shape (3,), but (2,) is needed"),
        ({"jac": lambda x: None}, "gradient must be 2 real numbers"),
        ({"jac": True}, "must return (value, gradient)"),
        ({"jac": "4-point"}, "one of 2-point, 3-point, cs"),
        ({"fun": lambda x: x}, "objective has shape (2,)"),
        ({"fun": lambda x: (1.0, x)}, "objective must be one real number"),
        ({"fun": 3}, "fun must be callable"),
        ({"callback": 3}, "callback must be callable"),
        ({"method": "reg-lbgfs"}, "Did you mean 'reg-lbfgs'?"),
        ({"tol": -1}, "'tol' must be a number in [0, inf)"),
        ({"options": {"maxitr": 3}}, "Did you mean 'max_iter'?"),
        ({"options": {"maxiter": 3, "max_iter": 4}}, "mean the same"),
        ({"options": {"maxcor": 10**9}}, "'memory' must be a whole number in [1, 1000]"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(ValueError, match=re.escape(message)):
        minimize(**{"fun": bowl, "x0": [0, 0]} | keywords)
