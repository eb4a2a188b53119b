"""A test problem, and its translation to Pyomo and to CasADi."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi
import numpy as np

from regqn_backend.problem import Vector
from regqn_models.algebra import Formula, casadi_algebra, pyomo_algebra


class CasadiProblem(NamedTuple):
    """Solved by `casadi.nlpsol("solver", "regqn", nlp)(**arguments)`."""

    nlp: dict[str, Any]  # x, f, g
    arguments: dict[str, Vector]  # x0, lbx, ubx, lbg, ubg


@dataclass(frozen=True)
class Rows:
    """lower <= formula(x) <= upper, for `count` rows. The default is formula(x) = 0."""

    formula: Formula = field(repr=False)
    count: int
    lower: Vector | float = 0.0
    upper: Vector | float = 0.0

    def bounds(self) -> tuple[Vector, Vector]:
        """The lower and the upper bound of each row."""
        return np.full(self.count, self.lower, float), np.full(self.count, self.upper, float)


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimize `objective` from `start`, between `lower` and `upper`, subject to `rows`."""

    start: Vector
    objective: Formula = field(repr=False)
    lower: Vector | float = -np.inf
    upper: Vector | float = np.inf
    rows: Rows | None = None
    optimum: float | None = None  # the global minimum's value, where it is known
    minimizer: Vector | None = None  # a point that attains it, where one is known
    name: str = "problem"

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.start.size

    def bounds(self) -> tuple[Vector, Vector]:
        """The lower and the upper bound of each variable, infinite where there is none."""
        return np.full(self.size, self.lower, float), np.full(self.size, self.upper, float)

    def casadi(self, symbol: Any = casadi.SX) -> CasadiProblem:
        """A new NLP in `casadi.SX` or `casadi.MX` expressions, with the arguments to solve it."""
        x, algebra = symbol.sym("x", self.size), casadi_algebra()
        rows = self.rows or Rows(lambda *_: symbol(0, 1), count=0)
        (lower, upper), (row_lower, row_upper) = self.bounds(), rows.bounds()
        return CasadiProblem(
            {"x": x, "f": self.objective(x, algebra), "g": rows.formula(x, algebra)},
            {
                "x0": self.start.copy(),
                "lbx": lower,
                "ubx": upper,
                "lbg": row_lower,
                "ubg": row_upper,
            },
        )

    def pyomo(self) -> Any:
        """A new `ConcreteModel` with `x`, `objective` and, if there are any, `constraints`."""
        import pyomo.environ as pyo  # slow to import, and a CasADi user has no need of it

        algebra = pyomo_algebra()
        lower, upper = (side.tolist() for side in self.bounds())
        model = pyo.ConcreteModel(self.name)
        model.x = pyo.Var(range(self.size), bounds=lambda _, i: (lower[i], upper[i]))
        # Some classic starts lie outside the bounds, which Pyomo would warn of.
        model.x.set_values(dict(enumerate(self.start.tolist())), skip_validation=True)
        x = np.fromiter(model.x.values(), dtype=object)
        model.objective = pyo.Objective(expr=self.objective(x, algebra))
        if rows := self.rows:
            bodies = rows.formula(x, algebra)
            row_lower, row_upper = (side.tolist() for side in rows.bounds())

            def row(_: Any, i: int) -> Any:
                if row_lower[i] == row_upper[i]:
                    return bodies[i] == row_lower[i]
                return row_lower[i], bodies[i], row_upper[i]

            model.constraints = pyo.Constraint(range(rows.count), rule=row)
        return model
