"""Problems with rows, and a check of the optimality conditions that trusts no solver."""

from dataclasses import replace

import casadi
import numpy as np
import pytest
from scipy import sparse

from regqn.casadi.model import SymbolicModel
from regqn_backend.methods.settings import resolve_options
from regqn_backend.problem import Constraints, Names, Objective, Problem, SimpleConstraints
from regqn_backend.solve import solve

INF = np.inf
NAMES = Names("var{}".format, "row{}".format)


def run(problem, callback=None, warm_start=None, stream=None, **options):
    return solve(
        problem, resolve_options(options), callback=callback, warm_start=warm_start, stream=stream
    )


def _filled(values, size):
    return np.broadcast_to(values, size).astype(float)


class Nlp:
    """`model` maps a CasADi vector to an objective and rows."""

    def __init__(self, model, start, limits=(0, 0), bounds=(-INF, INF), simple=()):
        self.start = np.array(start, dtype=float)
        x = casadi.SX.sym("x", self.start.size)
        objective, rows = model(x)
        objective, rows = casadi.SX(objective), casadi.densify(casadi.vertcat(*rows))
        self.symbols = {"x": x, "f": objective, "g": rows}
        self.bounds = [_filled(side, x.numel()) for side in bounds]
        self.limits = [_filled(side, rows.numel()) for side in limits]
        self._simple = np.array(simple, dtype=np.intp)
        self._objective = casadi.Function("f", [x], [objective, casadi.gradient(objective, x)])
        self._rows = casadi.Function("g", [x], [rows])
        self._jacobian = casadi.Function("J", [x], [casadi.jacobian(rows, x)])

    def value(self, x):
        return float(self._objective(x)[0])

    def gradient(self, x):
        return self._objective(x)[1].full().ravel()

    def values(self, x):
        return self._rows(x).full().ravel()

    def jacobian(self, x):
        return sparse.csr_array(self._jacobian(x).sparse())

    def problem(self, derivatives="jacobian", **changes):
        """`derivatives` is jacobian, products or none. `changes` go to the constraints."""
        constraints = Constraints(
            *self.limits,
            self.values,
            (lambda x, v: v @ self.jacobian(x)) if derivatives == "products" else None,
            self.jacobian if derivatives == "jacobian" else None,
            self._simple_rows() if self._simple.size else None,
        )
        objective = Objective(self.value, None if derivatives == "none" else self.gradient)
        constraints = replace(constraints, **changes)
        return Problem(self.start.copy(), objective, *self.bounds, constraints, NAMES)

    def symbolic(self, multipliers=None):
        """As the CasADi and Pyomo adapters pose it, with the Hessian's pattern."""
        x, objective, rows = self.symbols.values()
        oracle = casadi.Function("nlp", [x, casadi.SX.sym("p", 0)], [objective, rows])
        return SymbolicModel(oracle).problem(
            start=self.start.copy(),
            parameters=np.empty(0),
            lower=self.bounds[0],
            upper=self.bounds[1],
            constraint_lower=self.limits[0],
            constraint_upper=self.limits[1],
            multipliers=multipliers,
            names=NAMES,
        )

    def _simple_rows(self):
        origin = np.zeros(self.start.size)
        matrix = self.jacobian(origin).toarray()[self._simple]
        columns = np.abs(matrix).argmax(axis=1)
        return SimpleConstraints(
            self._simple, columns, matrix.sum(axis=1), self.values(origin)[self._simple]
        )

    def ipopt(self):
        options = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0}
        solver = casadi.nlpsol("s", "ipopt", self.symbols, {"print_time": False, "ipopt": options})
        (lbx, ubx), (lbg, ubg) = self.bounds, self.limits
        answer = solver(x0=self.start, lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        assert solver.stats()["success"]
        return {key: value.full().ravel() for key, value in answer.items()}

    def assert_consistent(self, solution):
        """The point is in the box, and the values are its own."""
        assert (self.bounds[0] <= solution.x).all()
        assert (solution.x <= self.bounds[1]).all()
        values = self.values(solution.x)
        np.testing.assert_allclose(solution.objective, self.value(solution.x), rtol=1e-14)
        np.testing.assert_allclose(solution.constraint_values, values, rtol=1e-14, atol=1e-15)
        excess = np.maximum(self.limits[0] - values, values - self.limits[1])
        np.testing.assert_allclose(solution.violation, max(np.nanmax(excess), 0), atol=1e-14)

    def assert_optimal(self, result, tol=1e-6, violation=1e-8):
        assert result.success, result.message
        solution = result.solution
        self.assert_consistent(solution)
        assert solution.violation <= violation
        x, y, z = solution.x, solution.constraint_multipliers, solution.bound_multipliers
        residual = self.gradient(x) + y @ self.jacobian(x) + z
        assert np.abs(residual).max(initial=0) <= tol
        for multipliers, values, (lower, upper) in (
            (y, self.values(x), self.limits),
            (z, x, self.bounds),
        ):
            slack = np.where(multipliers > 0, upper - values, values - lower)
            assert (slack[multipliers != 0] <= max(tol, violation)).all()


both_curvatures = pytest.mark.parametrize(
    "pose", [Nlp.symbolic, Nlp.problem], ids=["measured", "pairs"]
)


def hs71():
    def model(x):
        objective = x[0] * x[3] * (x[0] + x[1] + x[2]) + x[2]
        return objective, [x[0] * x[1] * x[2] * x[3], casadi.sumsqr(x)]

    return Nlp(model, [1, 5, 5, 1], ([25, 40], [INF, 40]), (1, 5))


def oscillator(nodes, least_velocity=-INF):
    """Van der Pol's oscillator under a bounded force, by the trapezoidal rule."""
    step = 10 / (nodes - 1)

    def model(x):
        position, velocity, force = casadi.vertsplit(x, nodes)
        acceleration = (1 - position**2) * velocity - position + force
        rates = (position, velocity), (velocity, acceleration)
        rows = [y[1:] - y[:-1] - step * (rate[1:] + rate[:-1]) / 2 for y, rate in rates]
        return step * casadi.sumsqr(x), rows

    lower = np.repeat([-INF, least_velocity, -1.0], nodes)
    upper = np.repeat([INF, INF, 1.0], nodes)
    lower[[0, nodes]] = upper[[0, nodes]] = 1, 0
    return Nlp(model, np.zeros(3 * nodes), bounds=(lower, upper))


def random_convex(seed, size=None, curved=True):
    """Feasible and bounded, with every kind of row and bound, and often degenerate."""
    generator = np.random.default_rng(seed)
    size = size or int(generator.integers(2, 12))
    count = int(generator.integers(1, 2 * size))
    inside = generator.normal(size=size)

    def around(centres, shares):
        gaps = [generator.choice([0, 0.5, 2, INF], centres.size, p=shares) for _ in range(2)]
        return centres - gaps[0], centres + gaps[1]

    matrix = generator.normal(size=(count, size)) * (generator.random((count, size)) < 4 / size)
    matrix *= 10.0 ** generator.integers(-1, 2, (count, 1))
    matrix[-1] = matrix[0]
    lower, upper = around(matrix @ inside, [0.25, 0.25, 0.2, 0.3])
    root, cost = generator.normal(size=(2, size)), generator.normal(size=size)

    def model(x):
        objective, rows = casadi.dot(cost, x), [casadi.sparsify(casadi.DM(matrix)) @ x]
        if curved:
            objective += casadi.sumsqr(root @ x) + casadi.sum1(casadi.log(1 + casadi.exp(x)))
            rows.append(casadi.sumsqr(x - inside))
        return objective, rows

    bounds = around(inside, [0.15, 0.15, 0.2, 0.5] if curved else [0.2, 0.3, 0.5, 0])
    limits = (np.append(lower, -INF), np.append(upper, 3)) if curved else (lower, upper)
    simple = np.flatnonzero(np.count_nonzero(matrix, axis=1) <= 1)
    return Nlp(model, 3 * generator.normal(size=size), limits, bounds, simple)
