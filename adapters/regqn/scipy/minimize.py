"""`regqn.minimize` and `regqn.scipy_method`, with SciPy's conventions."""

import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from scipy.optimize import OptimizeResult

from regqn.scipy.arrays import bound_vectors, start_vector
from regqn.scipy.callback import adapt_callback
from regqn.scipy.constraints import ConstraintStack, constraint_list
from regqn.scipy.objective import build_objective
from regqn.scipy.options import translate_options
from regqn_backend.evaluation.box import Box
from regqn_backend.problem import Names, Problem
from regqn_backend.result import Result
from regqn_backend.run.validation import validate
from regqn_backend.solve import solve


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str | None = "auto",
    jac: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimizes `fun(x, *args)`, as `scipy.optimize.minimize` does.

    Parameters
    ----------
    fun : callable
        Returns the value, or (value, gradient) if `jac` is True.
    x0 : array_like
        The start. It is moved into the bounds, and never changed.
    args : tuple
        Passed on to `fun` and `jac`.
    method : str
        "auto", or a published method such as "reg-lbfgs".
    jac : callable, bool, "2-point", "3-point" or "cs"
        The gradient, or how to get it. By default, from finite differences.
    bounds : Bounds, or a sequence of (min, max) with None for no bound
        No function is called outside them.
    constraints : LinearConstraint, NonlinearConstraint, dict, or a list of them
    tol : float
        Success needs every entry of the projected gradient of the Lagrangian to be at most this.
    callback : callable
        `callback(xk)` or `callback(intermediate_result)`. It may raise `StopIteration`.
    options : dict
        regqn's options, and SciPy's `maxiter`, `maxfun`, `maxcor`, `gtol`, `disp` and `iprint`.
        `{"warm_start": previous.warm_start}` starts from an earlier result's curvature.

    Returns
    -------
    OptimizeResult
        SciPy's usual fields, and `optimality`, `constr_violation`, `warm_start`, `multipliers`
        and `bound_multipliers`, for which jac + Jᵀ multipliers + bound_multipliers = 0.
    """
    settings, warm_start = translate_options(method, tol, options)
    start = start_vector(x0)
    problem = Problem(start, build_objective(fun, jac, args), *bound_vectors(bounds, start.size))
    observer, stack = adapt_callback(callback), None
    if given := constraint_list(constraints):
        validate(problem, warm_start)  # before the constraints are called at the start
        stack = ConstraintStack(given, start, Box(start.size, problem.lower, problem.upper))
        names = Names(constraint=stack.name)
        problem = replace(problem, constraints=stack.constraints(), names=names)
    return _translate(solve(problem, settings, callback=observer, warm_start=warm_start), stack)


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    **options: Any,
) -> OptimizeResult:
    """regqn as the `method` of `scipy.optimize.minimize`. The option "method" picks among ours."""
    if hess is not None or hessp is not None:
        warnings.warn("regqn does not use hess or hessp.", RuntimeWarning, stacklevel=3)
    # SciPy splits a function with jac=True in two. Joined again, each call is counted once.
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        fun, jac = vars(fun)["fun"], True
    return minimize(fun, x0, args, None, jac, bounds, constraints, tol, callback, options)


def _translate(result: Result, stack: ConstraintStack | None) -> OptimizeResult:
    solution = result.solution
    return OptimizeResult(
        x=solution.x,
        fun=solution.objective,
        jac=solution.gradient,
        success=result.success,
        status=result.status.code,
        message=result.message,
        nit=result.iterations,
        nfev=result.counts.objective,
        njev=result.counts.gradient,
        optimality=solution.optimality,
        constr_violation=solution.violation,
        maxcv=solution.violation,
        constr=stack.split(solution.constraint_values) if stack else [],
        v=stack.split(solution.constraint_multipliers) if stack else [],
        multipliers=solution.constraint_multipliers,
        bound_multipliers=solution.bound_multipliers,
        warm_start=result.warm_start,
    )
