"""The Python half of the `nlpsol` plugin. Vectors cross from and to C++ as bytes of doubles."""

import textwrap
import threading
from collections.abc import Mapping
from typing import Any, NamedTuple

import casadi
import numpy as np

from regqn.casadi.conflicts import as_the_user_posed
from regqn.casadi.equalities import mark_equalities
from regqn.casadi.expansion import expanded_if_quicker
from regqn.casadi.model import SymbolicModel
from regqn.casadi.names import names_of
from regqn.casadi.observer import HISTORY, IterationCallback, Observer
from regqn.casadi.supplied import SuppliedModel, compiled_functions
from regqn_backend.methods import METHODS
from regqn_backend.methods.settings import describe_default, resolve_options
from regqn_backend.options.declarations import DECLARATIONS, Options
from regqn_backend.options.ipopt import as_ipopt_means_them, warn_of_ignored
from regqn_backend.problem import Mask, Problem, Vector
from regqn_backend.result import Conflict, Result
from regqn_backend.solve import solve
from regqn_backend.status import PROCESSOR_TIME_IS_UP, Status
from regqn_backend.warm_start import WarmStart

_DEFAULTS = {"print_level": 2}  # CasADi's solvers print unless told not to

# Ipopt's word, which users' code tests for, and CasADi's unified one.
RETURN_STATUSES = {
    Status.SOLVED: ("Solve_Succeeded", "SOLVER_RET_SUCCESS"),
    Status.ACCEPTABLE: ("Solved_To_Acceptable_Level", "SOLVER_RET_SUCCESS"),
    Status.ITERATION_LIMIT: ("Maximum_Iterations_Exceeded", "SOLVER_RET_LIMITED"),
    Status.EVALUATION_LIMIT: ("Maximum_Evaluations_Exceeded", "SOLVER_RET_LIMITED"),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", "SOLVER_RET_LIMITED"),
    Status.MEMORY_LIMIT: ("Insufficient_Memory", "SOLVER_RET_LIMITED"),
    Status.STALLED: ("Search_Direction_Becomes_Too_Small", "SOLVER_RET_UNKNOWN"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "SOLVER_RET_INFEASIBLE"),
    Status.UNBOUNDED: ("Diverging_Iterates", "SOLVER_RET_UNKNOWN"),
    Status.NOT_FINITE: ("Invalid_Number_Detected", "SOLVER_RET_NAN"),
    Status.WRONG_GRADIENT: ("Error_In_Step_Computation", "SOLVER_RET_UNKNOWN"),
    Status.STOPPED: ("User_Requested_Stop", "SOLVER_RET_UNKNOWN"),
}


class Answer(NamedTuple):
    """What plugin.cpp reads, by these names."""

    values: bytes  # x, then g
    multipliers: bytes  # lam_x, then lam_g
    parameter_multipliers: bytes
    objective: float
    return_status: str
    unified_return_status: str
    message: str
    iterations: int
    calls: list[tuple[str, int, float, float]]  # name, count, seconds, processor seconds
    history: bytes  # a row an iteration, in the order of `history_keys`
    conflicts: list[Conflict]


class Solver:
    """Owned by one C++ solver. To keep `function`, a handle on that owner, would leak both."""

    def __init__(self, function: casadi.Function) -> None:
        settings, oracle = function.info(), function.oracle()
        self._options = _options(settings)
        self._model = _model(oracle, settings, self._options)
        rows = np.delete(
            np.arange(function.numel_out("g")), np.flatnonzero(settings["rows_made_bounds"])
        )
        self._oracle, self._kept_constraints = oracle, rows
        self._names = names_of(oracle, rows)
        self._callback = None
        if "iteration_callback" in settings:
            self._callback = IterationCallback(
                settings["iteration_callback"],
                settings["iteration_callback_step"],
                settings["iteration_callback_ignore_errors"],
                rows,
            )
        self._calculates_lam_p = settings["calc_lam_p"]
        self._warm_starts: dict[int, WarmStart] = {}
        self._running: dict[int, Observer] = {}  # by thread

    def running_history(self) -> bytes:
        """For `stats()` inside a callback. Empty unless this thread is in a solve."""
        observer = self._running.get(threading.get_ident())
        return b"" if observer is None else observer.history.tobytes()

    def solve(self, memory: int, wants_lam_p: bool, origins: bytes, *vectors: bytes) -> Answer:
        """`memory` identifies CasADi's memory object. Each thread of a `map` has its own.

        `origins` tells where the variables' bounds come from: see `as_the_user_posed`.
        """
        start, parameters, lower, upper, multipliers = map(np.frombuffer, map(bytearray, vectors))
        size = start.size
        problem = self._model.problem(
            start=start,
            parameters=parameters,
            lower=lower[:size],
            upper=upper[:size],
            constraint_lower=lower[size:],
            constraint_upper=upper[size:],
            multipliers=multipliers if multipliers.any() else None,  # zeros are CasADi's default
            names=self._names,
        )
        observer = Observer(self._callback)
        problem = observer.timed(problem)
        warm_start = self._warm_starts.get(memory)
        self._running[thread := threading.get_ident()] = observer
        try:
            result = solve(
                problem,
                self._options,
                callback=observer.call_back if self._callback else None,
                record=observer.record,
                warm_start=warm_start,
            )
        finally:
            self._running.pop(thread, None)
        if self._options.warm_start and result.warm_start is not None:
            self._warm_starts[memory] = result.warm_start
        if parameters.size and wants_lam_p and self._calculates_lam_p:
            lam_p = self._model.parameter_multipliers(result.solution, parameters)
        else:
            lam_p = np.full(parameters.size, np.nan)
        conflicts = []
        if result.conflicts:
            kept = self._kept_constraints
            conflicts = as_the_user_posed(result.conflicts, self._oracle, kept, origins)
        return _answer(problem, result, lower == upper, lam_p, observer, conflicts)


def _options(settings: Mapping[str, Any]) -> Options:
    """A solver saved in format 1 has none of the settings that concern Ipopt."""
    own, redirected = settings["options"], settings.get("instead_of_ipopt", False)
    ignored = dict.fromkeys(() if redirected else settings.get("ignored", ()))
    ipopts: dict[str, Any] = {}
    if redirected or "ipopt" in settings:
        given = settings.get("ipopt", {})
        ipopts, unused = as_ipopt_means_them(given, file_wins=False, redirected=redirected)
        ignored |= unused
        if "tol" in own:
            ipopts.pop("tol_is_scaled", None)
    options = resolve_options(_DEFAULTS | ipopts | own)
    warn_of_ignored(ignored, options)
    return options


def _model(
    oracle: casadi.Function, settings: Mapping[str, Any], options: Options
) -> SymbolicModel | SuppliedModel:
    functions = compiled_functions(oracle) | settings.get("supplied", {})
    if functions:
        return SuppliedModel(oracle, functions, settings["function_options"])
    if settings["function_options"]:  # a longer graph would take longer to compile
        return SymbolicModel(oracle, settings["function_options"])
    model = SymbolicModel(expanded_if_quicker(oracle))
    if options.method == "auto":  # a controller can wait now, and not at its first step
        model.prepare(with_hessian=options.probes)
    return model


def _answer(
    problem: Problem,
    result: Result,
    is_equality: Mask,
    lam_p: Vector,
    observer: Observer,
    conflicts: list[Conflict],
) -> Answer:
    solution = result.solution
    multipliers = np.concatenate((solution.bound_multipliers, solution.constraint_multipliers))
    mark_equalities(multipliers, is_equality, problem, result)
    return_status, unified_return_status = RETURN_STATUSES[result.status]
    if result.status is Status.TIME_LIMIT and PROCESSOR_TIME_IS_UP in result.message:
        return_status = "Maximum_CpuTime_Exceeded"
    return Answer(
        values=np.concatenate((solution.x, solution.constraint_values)).tobytes(),
        multipliers=multipliers.tobytes(),
        parameter_multipliers=lam_p.tobytes(),
        objective=float(solution.objective),
        return_status=return_status,
        unified_return_status=unified_return_status,
        message=result.message,
        iterations=result.iterations,
        calls=observer.statistics(result),
        history=observer.history.tobytes(),
        conflicts=conflicts,
    )


def history_keys() -> list[str]:
    return list(HISTORY)


def documentation() -> str:
    """The text of `casadi.doc_nlpsol("regqn")`."""
    lines = [
        "regqn: a nonlinear solver that needs first derivatives only. With constraints it",
        "runs Waechter and Biegler's interior-point method. With bounds alone, or few",
        "constraints on many variables, it runs regularized L-BFGS after Kanzow and Steck.",
        "The other methods below run only when the option method names one.",
        "",
        'Options go in the dictionary "regqn", or in the third argument of Opti.solver.',
        "",
    ]
    for name, option in DECLARATIONS.items():
        default = _DEFAULTS.get(name, describe_default(name))
        facts = option.kind.__name__, option.range, f"default {default}"
        lines += [f"{name} ({'; '.join(filter(None, facts))})", _paragraph(option.help)]
    lines += ["", "Methods:", ""]
    for name, method in METHODS.items():
        lines += [name, _paragraph(method.summary)]
    return "\n".join(lines)


def _paragraph(text: str) -> str:
    return textwrap.indent(textwrap.fill(text, 76), "    ")
