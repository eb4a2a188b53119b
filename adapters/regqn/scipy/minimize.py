"""`regqn.minimize` and `regqn.scipy_method`, with SciPy's conventions."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from scipy.optimize import OptimizeResult

from regqn.scipy.arrays import bound_vectors, start_vector
from regqn.scipy.callback import adapt_callback, lagrangian_gradient
from regqn.scipy.constraints import ConstraintStack, constraint_list
from regqn.scipy.hessian import LagrangianHessian
from regqn.scipy.inverse import inverse_hessian
from regqn.scipy.objective import build_objective
from regqn.scipy.options import translate_options, without_unknown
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
    *,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    hess_sparsity: Any = None,
) -> OptimizeResult:
    """Minimizes `fun(x, *args)`, as `scipy.optimize.minimize` does.

    Parameters
    ----------
    fun : callable
        Returns the value, or (value, gradient) if `jac` is True.
    x0 : array_like
        The start. It is moved into the bounds, and never changed.
    args : tuple
        Passed on to `fun`, `jac`, `hess` and `hessp`.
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
    hess, hessp : callable
        `hess(x, *args)`, dense, sparse or a LinearOperator, or its product `hessp(x, p, *args)`.
    hess_sparsity : array_like or sparse
        Nonzero wherever the Hessian of the objective or of a constraint may be.

    Returns
    -------
    OptimizeResult
        SciPy's usual fields, and `optimality`, `constr_violation`, `warm_start`, `multipliers`
        and `bound_multipliers`, for which jac + Jᵀ multipliers + bound_multipliers = 0.
        `conflicts` lists the bounds of an infeasible problem that cannot hold together.
    """
    settings, warm_start = translate_options(method, tol, options)
    start, args = start_vector(x0), args if isinstance(args, tuple) else (args,)
    problem = Problem(start, build_objective(fun, jac, args), *bound_vectors(bounds, start.size))
    given, stack, hessian = constraint_list(constraints), None, None
    has_second_order = not (hess is None and hessp is None and hess_sparsity is None)
    if given or has_second_order:
        validate(problem, warm_start)  # before any function is called at the start
        box = Box(start.size, problem.lower, problem.upper)
    if given:
        stack = ConstraintStack(given, start, box)
        names = Names(constraint=stack.name)
        problem = replace(problem, constraints=stack.constraints(), names=names)
    if has_second_order:
        hessian = LagrangianHessian(hess, hessp, args, stack)
        second_order = hessian.second_order(box.project(start.copy()), hess_sparsity)
        problem = replace(problem, second_order=second_order)
    observer = adapt_callback(callback, stack)
    result = solve(problem, settings, callback=observer, warm_start=warm_start)
    answer = _translate(result, stack)
    answer.hess_inv = None if stack else inverse_hessian(result, settings.obj_scaling_factor)
    answer.method, answer.nhev = settings.method, 0 if hessian is None else hessian.calls
    return answer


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
    hess_sparsity: Any = None,
    **options: Any,
) -> OptimizeResult:
    """regqn as the `method` of `scipy.optimize.minimize`. The option "method" picks among ours."""
    # SciPy splits a function with jac=True in two. Joined again, each call is counted once.
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        fun, jac = vars(fun)["fun"], True
    second_order = {"hess": hess, "hessp": hessp, "hess_sparsity": hess_sparsity}
    options = without_unknown(options)
    return minimize(
        fun, x0, args, None, jac, bounds, constraints, tol, callback, options, **second_order
    )


# shgo looks a method up by `method.lower()`, in a table where this is the key for callables.
vars(scipy_method)["lower"] = lambda: "_custom"


def _translate(result: Result, stack: ConstraintStack | None) -> OptimizeResult:
    solution, count = result.solution, len(stack.blocks) if stack else 0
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
        conflicts=list(result.conflicts),
        # The names that trust-constr uses
        grad=solution.gradient,
        lagrangian_grad=lagrangian_gradient(solution),
        niter=result.iterations,
        execution_time=result.seconds,
        constr_nfev=[result.counts.constraints] * count,
        constr_njev=[result.counts.jacobian] * count,
    )
