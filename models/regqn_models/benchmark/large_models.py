"""Large black boxes with few constraints, beside SciPy's L-BFGS-B or Ipopt's L-BFGS."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import casadi
import numpy as np
import scipy.optimize

import regqn
from regqn_backend.problem import Vector
from regqn_models.benchmark.table import format_table
from regqn_models.benchmark.worker import Worker
from regqn_models.problems.black_boxes import BLACK_BOXES, BlackBox

TOLERANCE = 1e-6
MAX_ITERATIONS = 1000
IPOPTS_SECONDS = 20.0  # its iterations can take minutes in all, where constraints are dense


class _Counted:
    """Ipopt asks for the value and the gradient apart, so a point in a row counts once."""

    def __init__(self, function: Callable[[Vector], tuple[float, Vector]]) -> None:
        self.calls, self._function, self._x = 0, function, np.empty(0)

    def __call__(self, x: Vector) -> tuple[float, Vector]:
        if not np.array_equal(x, self._x):
            self.calls, self._x, self._output = self.calls + 1, x.copy(), self._function(x)
        return self._output


class _Callback(casadi.Callback):
    """Part 0 of the function is its value, and part 1 its gradient."""

    def __init__(self, function: _Counted, size: int, part: int) -> None:
        super().__init__()
        self._function, self._size, self._part = function, size, part
        self.construct(f"part_{part}", {})

    def get_sparsity_in(self, _: int) -> Any:
        return casadi.Sparsity.dense(self._size)

    def get_sparsity_out(self, _: int) -> Any:
        return casadi.Sparsity.dense(self._size if self._part else 1)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        np.frombuffer(results[0])[:] = self._function(np.frombuffer(arguments[0]))[self._part]
        return 0


def _by_regqn(function: _Counted, job: BlackBox) -> tuple[Vector, bool]:
    settings = job.bounds, job.constraint, TOLERANCE, None, {"max_iter": MAX_ITERATIONS}
    result = regqn.minimize(function, job.start, (), "auto", True, *settings)
    return result.x, result.success


def _by_scipy(function: _Counted, job: BlackBox) -> tuple[Vector, bool]:
    options = {"gtol": TOLERANCE, "ftol": 0, "maxiter": MAX_ITERATIONS}
    result = scipy.optimize.minimize(
        function, job.start, method="L-BFGS-B", jac=True, bounds=job.bounds, options=options
    )
    return result.x, result.success


def _by_ipopt(function: _Counted, job: BlackBox) -> tuple[Vector, bool]:
    rows, size = job.constraint, job.start.size
    assert rows is not None
    value, gradient = (_Callback(function, size, part) for part in (0, 1))
    x, nothing = casadi.MX.sym("x", size), casadi.MX.sym("p", 0)
    ipopt = {"hessian_approximation": "limited-memory", "limited_memory_max_history": 10}
    ipopt |= {"tol": TOLERANCE, "max_iter": MAX_ITERATIONS, "bound_relax_factor": 0}
    options = {
        "ipopt": ipopt | {"print_level": 0, "sb": "yes", "max_cpu_time": IPOPTS_SECONDS},
        "grad_f": casadi.Function("nlp_grad_f", [x, nothing], [value(x), gradient(x)]),
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
    }
    nlp = {"x": x, "f": value(x), "g": casadi.DM(rows.A) @ x}
    solver = casadi.nlpsol("solver", "ipopt", nlp, options)
    found = solver(x0=job.start, lbx=job.bounds.lb, ubx=job.bounds.ub, lbg=rows.lb, ubg=rows.ub)
    return found["x"].full().ravel(), solver.stats()["success"]


def measure(name: str, size: int, is_ours: bool) -> list[str]:
    """A row of the table. Seconds are processor time, with set-up."""
    job = BLACK_BOXES[name](size)
    label, solve = ("scipy", _by_scipy) if job.constraint is None else ("ipopt-lbfgs", _by_ipopt)
    if is_ours:
        label, solve = "auto", _by_regqn
    function, began = _Counted(job.value_and_gradient), time.process_time()
    x, success = solve(function, job)
    seconds, value = time.process_time() - began, job.value_and_gradient(x)[0]
    figures = "yes" if success else "no", f"{value:.8g}", str(function.calls), f"{seconds:.2f}"
    return [name, label, str(x.size), *figures]


def compare_large_models(names: Sequence[str], size: int) -> str:
    with closing(Worker()) as worker:
        rows = [
            worker.call(measure, name, size, is_ours, seconds=math.inf)
            for name in names
            for is_ours in (True, False)
        ]
    return format_table(["job", "solver", "n", "solved", "objective", "gradients", "seconds"], rows)
