"""Runs a solver through its own interface, counting its work on the same terms as the others'.

Every solver evaluates the same CasADi expressions, with no conversion of arrays.
"""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np
import scipy.optimize

import regqn
from regqn_backend.problem import Vector
from regqn_models.benchmark.judge import Judge, Rules, buffered
from regqn_models.benchmark.solvers import PEERS, Solver
from regqn_models.problem import CasadiProblem

_UNLIMITED = 10**9
# Without constraints the benchmark ends a run. With them the solver does, and aims this much lower
# than the test so that its own scaling does not make it stop short.
_MARGIN = 0.01


@dataclass
class Work:
    """What a solver spent, and what it says of its result."""

    functions: int = 0
    gradients: int = 0
    hessians: int = 0
    claims_success: bool = False
    message: str = ""
    iterations: int = 0  # known only from `nlpsol`


def counted_work(stats: dict[str, Any], claims_success: bool) -> Work:
    """The work in the `stats()` of an `nlpsol`."""
    calls = (stats.get(f"n_call_nlp_{name}", 0) for name in ("f", "grad_f", "hess_l"))
    functions, gradients, hessians = calls
    status, iterations = stats["return_status"], max(0, stats.get("iter_count", 0))
    return Work(functions, gradients, hessians, claims_success, status, iterations)


def prepare(
    problem: CasadiProblem, solver: Solver, judge: Judge, rules: Rules
) -> Callable[[], Work]:
    """Does the set-up, such as building derivatives, and returns the solve."""
    if judge.constrained or solver.name.startswith("ipopt"):
        return _prepare_nlpsol(problem, solver, judge, rules)
    return _prepare_minimize(problem, solver, judge, rules)


class _Finished(BaseException):
    """Ends a run from inside the objective. No solver's `except Exception` can swallow it."""


class _Referee:
    """The objective as a solver sees it: counted, limited, and tested at each gradient."""

    def __init__(self, problem: CasadiProblem, judge: Judge, rules: Rules) -> None:
        x, f = problem.nlp["x"], problem.nlp["f"]
        self._value = buffered(problem, [x], [f])
        self._both = buffered(problem, [x], [f, casadi.gradient(f, x)])
        self._judge, self._rules = judge, rules
        self.work = Work()
        self.deadline = np.inf

    def value(self, x: Vector) -> float:
        self._check_limits(self.work.functions)
        self.work.functions += 1
        return float(self._value(x)[0][0])

    def gradient(self, x: Vector) -> Vector:
        self._check_limits(self.work.gradients)
        self.work.gradients += 1
        f, gradient = self._both(x)
        if self._judge.test_evaluated(x, f[0], gradient):
            raise _Finished
        return gradient.copy()

    def _check_limits(self, calls: int) -> None:
        if calls >= self._rules.evaluations or time.perf_counter() > self.deadline:
            raise _Finished


def _prepare_minimize(
    problem: CasadiProblem, solver: Solver, judge: Judge, rules: Rules
) -> Callable[[], Work]:
    referee = _Referee(problem, judge, rules)
    box = problem.arguments["lbx"], problem.arguments["ubx"]
    bounds = scipy.optimize.Bounds(*box) if np.isfinite(box).any() else None
    is_peer = solver.name in PEERS
    if is_peer:
        minimize, method = scipy.optimize.minimize, "L-BFGS-B"
        options: dict[str, Any] = {
            "ftol": 0,
            "gtol": 0,
            "maxfun": _UNLIMITED,
            "maxiter": _UNLIMITED,
        }
    else:
        minimize, method = regqn.minimize, solver.name
        options = {"tol": rules.tolerance, "max_iter": _UNLIMITED}

    def solve() -> Work:
        referee.deadline = time.perf_counter() + rules.seconds
        try:
            with warnings.catch_warnings():
                # SciPy only warns of an unknown option, and the run would be mislabelled.
                warnings.filterwarnings("error", "Unknown solver options")
                result = minimize(
                    referee.value,
                    judge.start.copy(),
                    jac=referee.gradient,
                    bounds=bounds,
                    method=method,
                    options=options | solver.options,
                )
        except _Finished:
            return referee.work
        # With its tests switched off, SciPy's "success" only says that f no longer changes.
        referee.work.claims_success = bool(result.success) and not is_peer
        referee.work.message = str(result.message)
        return referee.work

    return solve


class _IterateTest(casadi.Callback):
    """Stops Ipopt at the first iterate that passes. Its gradients are all at iterates."""

    def __init__(self, size: int, judge: Judge) -> None:
        super().__init__()
        self._size, self._judge = size, judge
        self.construct("iterate_test", {})

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, index: int) -> casadi.Sparsity:
        is_point = casadi.nlpsol_out(index) == "x"
        return casadi.Sparsity.dense(self._size) if is_point else casadi.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        x = np.frombuffer(arguments[casadi.nlpsol_out().index("x")])
        np.frombuffer(results[0])[0] = self._judge.test(x, np.empty(0))
        return 0


def _ipopt_options(solver: Solver, judge: Judge, rules: Rules) -> dict[str, Any]:
    options = {
        "print_level": 0,
        "sb": "yes",
        "hessian_approximation": "exact" if solver.name == "ipopt-exact" else "limited-memory",
        "max_iter": rules.evaluations,
        "max_wall_time": rules.seconds,
        "bound_relax_factor": 0,
        # The multipliers of fixed variables would cost a gradient an iteration, and are not used.
        "fixed_variable_treatment": "make_parameter_nodual",
        "tol": _MARGIN * rules.tolerance,
        "constr_viol_tol": _MARGIN * rules.tolerance,
        # Ipopt's unscaled tests, set so that together they imply the benchmark's.
        "dual_inf_tol": rules.tolerance / 2,
        "compl_inf_tol": (rules.tolerance / 2) ** 2,
    }
    return options if judge.constrained else options | {"acceptable_iter": 0}


def _regqn_options(solver: Solver, rules: Rules) -> dict[str, Any]:
    return {
        "method": solver.name,
        "print_level": 0,
        "max_iter": _UNLIMITED,
        "max_eval": rules.evaluations,
        "time_limit": rules.seconds,
        "tol": _MARGIN * rules.tolerance,
        "constr_viol_tol": _MARGIN * rules.tolerance,
    }


def _prepare_nlpsol(
    problem: CasadiProblem, solver: Solver, judge: Judge, rules: Rules
) -> Callable[[], Work]:
    if solver.name in PEERS:
        plugin, own = "ipopt", _ipopt_options(solver, judge, rules)
    else:
        plugin, own = "regqn", _regqn_options(solver, rules)
    options = {
        plugin: own | solver.options,
        "print_time": False,
        "show_eval_warnings": False,
        "calc_lam_p": False,
        "no_nlp_grad": True,
    }
    if not judge.constrained:
        options["iteration_callback"] = _IterateTest(judge.start.size, judge)
    function = casadi.nlpsol("solver", plugin, problem.nlp, options)

    def solve(_keep_alive: object = options) -> Work:
        answer = function(**problem.arguments | {"x0": judge.start})
        judge.test(answer["x"].full().ravel(), answer["lam_g"].full().ravel())
        stats = function.stats()
        return counted_work(stats, claims_success=stats["return_status"] == "Solve_Succeeded")

    return solve
