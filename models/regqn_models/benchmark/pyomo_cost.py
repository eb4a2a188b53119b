"""A whole solve through Pyomo, beside the time Pyomo needs just to write the model for Ipopt."""

import io
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import regqn  # noqa: F401  (registers the solver)
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker


def measure(size: int) -> tuple[float, float, float]:
    """Seconds to write the .nl file, to solve, and to solve again with another parameter."""
    import pyomo.environ as pyo
    from pyomo.repn.plugins.nl_writer import NLWriter

    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(size), initialize=2.0)
    pull = model.pull = pyo.Param(initialize=4.0, mutable=True)
    terms = ((x[i] ** 2 + x[i + 1] ** 2) ** 2 - pull * x[i] for i in range(size - 1))
    model.cost = pyo.Objective(expr=sum(terms))
    solver = pyo.SolverFactory("regqn")

    def solve(value: float) -> None:
        pull.set_value(value)
        pyo.assert_optimal_termination(solver.solve(model, options={"tol": 1e-4}))

    write = _seconds(NLWriter().write, model, io.StringIO(), io.StringIO(), io.StringIO())
    return write, _seconds(solve, 4.0), _seconds(solve, 5.0)


def _seconds(action: Callable[..., Any], *arguments: Any) -> float:
    began = time.perf_counter()
    action(*arguments)
    return time.perf_counter() - began


def compare_with_writer(sizes: Sequence[int]) -> str:
    """A table with a row for each size."""
    rows = []
    with closing(Worker()) as worker:
        for size in sizes:
            write, first, again = worker.call(measure, size, seconds=float("inf"))
            figures = write, first, again, first / write, again / first
            rows.append([str(size), *(f"{figure:.2f}" for figure in figures)])
    header = ["n", "write .nl (s)", "solve (s)", "re-solve (s)", "solve/write", "re-solve/solve"]
    return format_table(header, rows)
