import casadi
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import brentq

import regqn_models
from regqn_backend.errors import InputError

NAMES = regqn_models.names()
SIZE = 37  # odd, and no multiple of 3 or 4, so that rounding to a problem's structure is exercised


def evaluate(problem, x, symbol=casadi.SX):
    nlp, _ = problem.casadi(symbol)
    outputs = [nlp["f"], casadi.gradient(nlp["f"], nlp["x"]), nlp["g"]]
    f, gradient, g = casadi.Function("evaluate", [nlp["x"]], outputs)(x)
    return float(f), gradient.full().ravel(), g.full().ravel()


def solve_with_ipopt(problem):
    nlp, arguments = problem.casadi()
    options = {"print_level": 0, "sb": "yes", "tol": 1e-10, "acceptable_iter": 0}
    options["bound_relax_factor"] = 0
    solver = casadi.nlpsol("solver", "ipopt", nlp, {"ipopt": options, "print_time": False})
    answer = solver(**arguments)
    assert solver.stats()["success"]
    return float(answer["f"])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", NAMES)
def test_pyomo_and_casadi_state_the_same_problem(name):
    problem = regqn_models.load(name, SIZE)
    model, (_, arguments) = problem.pyomo(), problem.casadi()
    rows = list(model.constraints.values()) if problem.rows else []
    assert [v.value for v in model.x.values()] == arguments["x0"].tolist()
    for items, low, high in (list(model.x.values()), "lbx", "ubx"), (rows, "lbg", "ubg"):
        assert [-np.inf if i.lb is None else i.lb for i in items] == arguments[low].tolist()
        assert [np.inf if i.ub is None else i.ub for i in items] == arguments[high].tolist()

    x = np.random.default_rng(0).uniform(0.2, 1.2, problem.size)
    model.x.set_values(dict(enumerate(x.tolist())), skip_validation=True)
    for symbol in casadi.SX, casadi.MX:
        f, _, g = evaluate(problem, x, symbol)
        assert pyo.value(model.objective) == pytest.approx(f, rel=1e-12)
        assert [pyo.value(row.body) for row in rows] == pytest.approx(g, rel=1e-14, abs=1e-11)


@pytest.mark.parametrize("size", [SIZE, 200])
@pytest.mark.parametrize("name", [n for n in NAMES if regqn_models.load(n).minimizer is not None])
def test_the_stated_minimizer_attains_the_stated_optimum(name, size):
    problem = regqn_models.load(name, size)
    x, (lower, upper) = problem.minimizer, problem.bounds()
    f, gradient, g = evaluate(problem, x)
    assert f == pytest.approx(problem.optimum, rel=1e-12, abs=1e-12)
    if problem.rows:
        assert np.clip(g, problem.rows.lower, problem.rows.upper) == pytest.approx(g, abs=1e-12)
    else:
        assert np.abs(np.clip(gradient, x - upper, x - lower)).max() < 1e-9


@pytest.mark.parametrize("name", ["BIGGSB1", "BROYDN3DLS", "HAGER1", "ISOTONIC", "PENALTY1"])
def test_ipopt_finds_the_stated_optimum(name):
    problem = regqn_models.load(name, SIZE)
    assert solve_with_ipopt(problem) == pytest.approx(problem.optimum, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "size", "published"),
    [  # from the problems' CUTEst files
        ("CRAGGLVY", 50, 15.372),
        ("EDENSCH", 36, 219.28),
        ("TORSION1", 100, -0.49234185),
        ("HAGER1", 21, 0.88097222455),
    ],
)
def test_ipopt_finds_the_published_minimum(name, size, published):
    assert solve_with_ipopt(regqn_models.load(name, size)) == pytest.approx(published, rel=1e-4)


def test_the_chain_hangs_as_a_catenary():
    # The catenary a·cosh((t − b)/a) + c through the two ends, with length 4.
    a = brentq(lambda a: 2 * a * np.sinh(0.5 / a) - np.sqrt(4**2 - 2**2), 0.05, 1)
    t = np.linspace(0, 1, 100_001) - (0.5 - a * np.arctanh(2 / 4))
    height = a * np.cosh(t / a) - a * np.cosh(t[0] / a) + 1
    energy = np.mean(height * np.cosh(t / a))
    assert solve_with_ipopt(regqn_models.load("CHAIN", 200)) == pytest.approx(energy, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "size"),
    [("NCB20", 5010), ("CURLY30", 10_000), ("INDEFM", 100_000), ("VANDERPOL", 10_002)],
)
def test_large_sizes(name, size):
    problem = regqn_models.load(name, size)
    f, gradient, _ = evaluate(problem, problem.start, casadi.MX)
    assert gradient.size == size
    assert np.isfinite(f)


@pytest.mark.parametrize("name", NAMES)
def test_each_small_size_is_built_or_refused_clearly(name):
    for size in (*range(10), 30, 31):
        try:
            problem = regqn_models.load(name, size)
        except InputError as error:
            assert f"size of {name}" in str(error)
        else:
            assert 0 < problem.size <= size
            f, _, g = evaluate(problem, problem.start)
            assert np.isfinite(f)
            assert g.size == (problem.rows.count if problem.rows else 0)


def test_kinds_match_the_problems():
    for name in NAMES:
        problem = regqn_models.load(name, SIZE)
        simple = "bounded" if np.isfinite(problem.bounds()).any() else "unconstrained"
        assert name in regqn_models.names("constrained" if problem.rows else simple)


def test_a_misspelt_name_gets_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'CURLY10'"):
        regqn_models.load("curly10")
    with pytest.raises(InputError, match="Did you mean 'bounded'"):
        regqn_models.names("bounds")
